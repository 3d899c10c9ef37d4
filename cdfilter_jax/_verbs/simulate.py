"""Drawing a record from a model."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._methods.base import as_solver
from .._methods.stability import is_stable
from .._methods.time_update import propagate, solver_cause
from .._numerics.linalg import Vector, all_finite
from .._numerics.sampling import Seed, as_seed, draw_normal, next_seed
from .._problem.checks import as_key, is_traced
from .._problem.data import Data
from .._problem.model import Model
from .._problem.status import (
    Cause,
    Status,
    first_cause,
    passed,
    raise_on_failure,
    record,
    success,
    void_rows,
)
from .._problem.system import System, verify
from .._problem.time import Interval, Time
from .._solvers.base import Solver
from . import reports
from .calls import Row, check_model, first_row, row_span, rows_of
from .compiled import compiled
from .limits import MAX_BYTES, as_limit, check_memory
from .results import Simulation
from .steps import interval_cause

_Carry = tuple[Time, Vector, Seed, Status]


def simulate(
    model: Model,
    ts: Any,
    us: PyTree = None,
    *,
    key: Any,
    solver: Solver | None = None,
    hold: Literal["zero", "linear"] = "zero",
    max_bytes: float = MAX_BYTES,
) -> Simulation:
    """Draw a first state from the prior, a path from there, and a measurement at every time.

    Args:
        model: the system.
        ts, us, hold: the `N` times and the inputs, as in `Data`.
        key: a random key.
        solver: `Euler`, `RK4` or `Adaptive`. With none named, the error is controlled.
        max_bytes: a request that needs more memory than this is refused.

    Returns:
        A `Simulation`, with states `(N, n)` and measurements `(N, ny)`.

    Raises:
        FilterError: on a numerical failure in a plain call, as in `filter`.
    """
    check_model(model)
    if model.measurement_log_density is not None:
        raise ValueError(
            "`simulate` cannot draw from a `measurement_log_density`. Simulate the model without "
            "it, and draw your own measurements from the states `xs`."
        )
    blank = Data(ts, None, us, hold=hold)
    key, limit = as_key(key, "`simulate`"), as_limit(max_bytes)
    run = _simulate(model, as_solver(solver), blank, key, limit, verify(model))

    def scene(row: int) -> tuple[float, float, str]:
        details = reports.last_state(model.state_names, run.xs[row - 1]) if row else ""
        return *row_span(blank, row), details

    if not is_traced(run):
        raise_on_failure(run.status, scene)
    return run


@compiled
def _simulate(
    model: Model, solver: Solver, blank: Data, key: PRNGKeyArray, limit: float, verified: bool
) -> Simulation:
    system, first, count = System(model, verified), first_row(blank), len(blank.ts)
    mean, cov, prior_code = system.prior()
    observed = jnp.ones(system.channel_count(first.time.rounded, mean, first.u), bool)
    check_memory(limit, len(mean), solver.least_paths, 0, count, len(mean) + len(observed))

    def step(carry: _Carry, inputs: tuple[Row, Int[Array, ""]]) -> tuple[_Carry, PyTree]:
        (time, x, path_seed, status), (row, index) = carry, inputs
        sensor_seed = next_seed(path_seed)
        interval = Interval.between(time, row.time, row.u_before, row.u_end)
        starts = jnp.tile(x, (solver.least_paths, 1))
        ends, accurate = propagate(system, solver, starts, interval, path_seed)
        exact = jnp.zeros_like(x)
        stable = is_stable(system, solver, 1, interval, (x, exact), (ends[0], exact))
        t, x = row.time.rounded, jnp.where(interval.duration == 0, x, ends[0])
        value = system.measurement(t, x, row.u)
        noise, noise_code = system.measurement_cov(t, x, row.u, observed)
        code = first_cause(
            passed(interval_cause(system, interval, solver_cause(accurate, x))),
            (stable, Cause.UNSTABLE),
            (all_finite(value), Cause.MEASUREMENT),
            passed(noise_code),
        )
        y = draw_normal(sensor_seed, value, noise, 1)[0]
        return (row.time, x, next_seed(sensor_seed), record(status, code, index)), (x, y)

    seed = ~as_seed(key)  # a filter that is given the same key must not draw the same noise
    indices = jnp.arange(count, dtype=np.int32)
    x = system.bounds.clip(draw_normal(seed, mean, cov, 1)[0])
    start = first.time, x, next_seed(seed), record(success(), prior_code, indices[0])
    (*_, status), results = lax.scan(step, start, (rows_of(blank), indices))
    xs, ys = void_rows(status, results)
    data = Data(jnp.zeros(count), ys, blank.us, hold=blank.hold, channel_names=model.channel_names)
    return Simulation(xs, eqx.tree_at(lambda data: data._times, data, blank._times), status)

"""Drawing a record from a model."""

from typing import Any, Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._compiler import Seed
from .._methods.stability import is_stable
from .._methods.time_update import propagate, solver_cause
from .._numerics.arrays import Vector, all_finite
from .._numerics.random import as_seed, draw_normal, next_seed
from .._problem.checks import as_key, is_traced
from .._problem.data import Data
from .._problem.model import Model
from .._problem.status import (
    Cause,
    Status,
    first_cause,
    nan_from_failure,
    passed,
    raise_on_failure,
    success,
    with_cause,
)
from .._problem.system import System, check_known_values
from .._problem.time import Interval, Time
from .._solvers.base import Solver
from .._solvers.default import as_solver
from . import reports
from .calls import Row, check_model, first_row, row_span, rows_of
from .compiled import compiled
from .limits import MAX_BYTES, as_limit, check_memory
from .steps import interval_cause

_Carry = tuple[Time, Vector, Seed, Status]


@final
class Simulation(eqx.Module):
    """The result of `simulate`: a path of the states, and a record of it.

    Attributes:
        xs: the true states `(N, n)`.
        data: the times, measurements and inputs, ready for `filter`.
        status: whether the run succeeded, and if not, where it failed.

    Examples:
        >>> truth = cdf.simulate(model, [0, 1, 2], key=jax.random.key(0), solver=cdf.Euler(1))
        >>> errors = cdf.filter(model, cdf.EKF(), truth.data).mean - truth.xs
    """

    xs: Float[Array, "N n"]
    data: Data
    status: Status

    @property
    def ys(self) -> Float[Array, "N ny"]:
        """The noisy measurements `(N, ny)`."""
        return self.data.ys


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
        ts: the times `(N,)`, not decreasing.
        us: the inputs, as in `Data`.
        key: a random key.
        solver: `Euler`, `RK4` or `Adaptive`. With none named, the error is controlled.
        hold: as in `Data`.
        max_bytes: as in `filter`.

    Returns:
        A `Simulation`, with states `(N, n)` and measurements `(N, ny)`.

    Raises:
        FilterError: as in `filter`.

    Examples:
        >>> truth = cdf.simulate(model, [0, 1, 2], key=jax.random.key(0), solver=cdf.Euler(1))
        >>> truth.xs.shape, truth.ys.shape
        ((3, 1), (3, 1))
    """
    check_model(model)
    if model.measurement_log_density is not None:
        raise ValueError(
            "`simulate` cannot draw from a `measurement_log_density`. Simulate the model without "
            "it, and draw your own measurements from the states `xs`."
        )
    blank = Data(ts, None, us, hold=hold)
    key, limit = as_key(key, "`simulate`"), as_limit(max_bytes)
    run = _simulate(model, as_solver(solver), blank, key, limit, check_known_values(model))

    def context(row: int) -> tuple[float, float, str]:
        details = reports.last_state(model.state_names, run.xs[row - 1]) if row else ""
        return *row_span(blank, row), details

    if not is_traced(run):
        raise_on_failure(run.status, context)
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
        return (row.time, x, next_seed(sensor_seed), with_cause(status, code, index)), (x, y)

    seed = ~as_seed(key)  # a filter that is given the same key must not draw the same noise
    indices = jnp.arange(count, dtype=np.int32)
    x = system.bounds.clip(draw_normal(seed, mean, cov, 1)[0])
    start = first.time, x, next_seed(seed), with_cause(success(), prior_code, indices[0])
    (*_, status), results = lax.scan(step, start, (rows_of(blank), indices))
    xs, ys = nan_from_failure(status, results)
    data = Data(jnp.zeros(count), ys, blank.us, hold=blank.hold, channel_names=model.channel_names)
    return Simulation(xs, eqx.tree_at(lambda data: data._times, data, blank._times), status)

"""Drawing a record from a model."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._methods.base import as_solver, propagate, solver_cause
from .._numerics.linalg import Vector, all_finite
from .._numerics.sampling import Seed, as_seed, draw_normal, next_seed
from .._problem.checks import as_key, as_numbers
from .._problem.data import Data
from .._problem.model import Model
from .._problem.status import Cause, Status, first_cause, passed, record, success, void_rows
from .._problem.system import System
from .._problem.time import Interval, Time
from .._solvers.base import Solver
from .calls import Row, check_model, checked, first_row, row_span, rows_of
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
) -> Simulation:
    """Draw a first state from the prior, a path from there, and a measurement at every time.

    Args:
        model: the system.
        ts, us, hold: the `N` times and the inputs, as in `Data`.
        key: a random key.
        solver: `Euler(steps)` or `RK4(steps)`. With none named, the error is controlled.

    Returns:
        A `Simulation`, with states `(N, n)` and measurements `(N, ny)`.

    Raises:
        FilterError: on a numerical failure in a plain call, as in `filter`.
    """
    check_model(model)
    blank = Data(ts, np.full(as_numbers("ts", ts).shape, np.nan), us, hold=hold)
    simulation = _simulate(model, as_solver(solver), blank, as_key(key, "`simulate`"))
    return checked(simulation, simulation.status, row_span(blank))


@eqx.filter_jit
def _simulate(model: Model, solver: Solver, blank: Data, key: PRNGKeyArray) -> Simulation:
    system, first, count = System(model), first_row(blank), len(blank.ts)
    mean, cov, prior_code = system.prior()
    observed = jnp.ones(system.channel_count(first.time.rounded, mean, first.u), bool)

    def step(carry: _Carry, inputs: tuple[Row, Int[Array, ""]]) -> tuple[_Carry, PyTree]:
        (time, x, path_seed, status), (row, index) = carry, inputs
        sensor_seed = next_seed(path_seed)
        interval = Interval(time.rounded, row.time.since(time), row.u_before, row.u_end)
        starts = jnp.tile(x, (solver.least_paths, 1))
        ends, accurate = propagate(system, solver, starts, interval, path_seed)
        t, x = row.time.rounded, jnp.where(interval.duration == 0, x, ends[0])
        value = system.measurement(t, x, row.u)
        noise, noise_code = system.measurement_cov(t, x, row.u, observed)
        code = first_cause(
            passed(interval_cause(interval, solver_cause(accurate, x))),
            (all_finite(value), Cause.MEASUREMENT),
            passed(noise_code),
        )
        y = draw_normal(sensor_seed, value, noise, 1)[0]
        return (row.time, x, next_seed(sensor_seed), record(status, code, index)), (x, y)

    seed = ~as_seed(key)  # a filter that is given the same key must not draw the same noise
    indices = jnp.arange(count, dtype=np.int32)
    x = draw_normal(seed, mean, cov, 1)[0]
    start = first.time, x, next_seed(seed), record(success(), prior_code, indices[0])
    (*_, status), results = lax.scan(step, start, (rows_of(blank), indices))
    xs, ys = void_rows(status, results)
    return Simulation(xs, eqx.tree_at(lambda data: data.ys, blank, ys), status)

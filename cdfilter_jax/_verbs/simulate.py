"""Drawing a record from a model."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._methods.base import as_solver, propagate
from .._numerics.linalg import Vector, all_finite
from .._numerics.sampling import draw_normal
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

_Carry = tuple[Time, Vector, Status]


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

    def step(
        carry: _Carry, inputs: tuple[Row, Int[Array, ""], PRNGKeyArray]
    ) -> tuple[_Carry, PyTree]:
        (time, x, status), (row, index, keys) = carry, inputs
        interval = Interval(time.rounded, row.time.since(time), row.u_before, row.u_end)
        starts = jnp.tile(x, (solver.least_paths, 1))
        ends, code = propagate(system, solver, starts, interval, keys[0])
        t, x = row.time.rounded, jnp.where(interval.duration == 0, x, ends[0])
        value = system.measurement(t, x, row.u)
        noise, valid = system.measurement_cov(t, x, row.u, observed)
        code = first_cause(
            passed(interval_cause(interval, code)),
            (all_finite(value), Cause.MEASUREMENT),
            (valid, Cause.MEASUREMENT_COV),
        )
        y = draw_normal(keys[1], value, noise, 1)[0]
        return (row.time, x, record(status, code, index)), (x, y)

    start_key, key = jax.random.split(key)
    indices = jnp.arange(count, dtype=np.int32)
    x = draw_normal(start_key, mean, cov, 1)[0]
    start = first.time, x, record(success(), prior_code, indices[0])
    inputs = rows_of(blank), indices, jax.random.split(key, (count, 2))
    (*_, status), results = lax.scan(step, start, inputs)
    xs, ys = void_rows(status, results)
    return Simulation(xs, eqx.tree_at(lambda data: data.ys, blank, ys), status)

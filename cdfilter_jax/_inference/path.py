"""Draws one path of a model's states, and its measurements. For traced code."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._compiler import Seed
from .._methods.linear import Solved, with_exact_solution
from .._methods.stability import is_stable
from .._methods.time_update import propagate, solver_cause
from .._numerics.arrays import Channels, Observed, Vector, all_finite
from .._numerics.channels import restrict
from .._numerics.random import as_seed, draw_normal, next_seed
from .._problem.algebraic import blame_root, consistent, differential_chart, root_cause
from .._problem.charts import chart_about
from .._problem.data import Data
from .._problem.status import (
    Cause,
    Code,
    Status,
    first_cause,
    nan_from_failure,
    passed,
    success,
    with_cause,
)
from .._problem.system import System
from .._problem.time import Time
from .._solvers.base import Solver
from .calls import Row, first_row, in_working_type, rows_of, unsolved
from .jumps import jumped_state
from .limits import check_memory
from .steps import interval_cause

_Carry = tuple[Time, Vector, Seed, Status, Solved | None]


def draw_path(
    system: System, solver: Solver, design: Data, key: PRNGKeyArray, limit: float
) -> tuple[PyTree, Status]:
    """Give each row's state, its state after any jump, and its measurement; and the status.

    What is missing in the design stays missing. A design without channels is measured throughout.
    """
    design = in_working_type(design)
    first, (count, given) = first_row(design), design.ys.shape
    mean, cov, prior_code = system.prior()
    ny = system.channel_count(first.time.rounded, mean, first.u)
    if given not in (0, ny):
        raise ValueError(f"`measurement` returns {ny} channel(s), but the design has {given}.")
    check_memory(limit, len(mean), solver.least_paths, 0, count, len(mean) + ny)

    def step(carry: _Carry, inputs: tuple[Row, Observed, Int[Array, ""]]) -> tuple[_Carry, PyTree]:
        (time, x, path_seed, status, solved), (row, observed, index) = carry, inputs
        sensor_seed = next_seed(path_seed)
        interval, solved = with_exact_solution(system, row.interval_from(time), solved)
        chart = differential_chart(system, time.rounded, x, row.u)
        z = chart.coordinates(x)
        starts = jnp.tile(z, (solver.least_paths if solved is None else 1, 1))
        ends, accurate = propagate(chart.system, solver, starts, interval, path_seed)
        exact = jnp.zeros_like(z)
        stable = is_stable(chart.system, solver, 1, interval, (z, exact), (ends[0], exact))
        guess = chart.state(jnp.where(interval.duration == 0, z, ends[0]))
        x = consistent(system, row.time.rounded, guess, row.u)
        y, measurement_code = _measure(system, row, x, observed, sensor_seed)
        after, jump_code = jumped_state(system, x, row.time.rounded, row.u, row.event)
        code = first_cause(
            passed(
                interval_cause(system, interval, blame_root(system, solver_cause(accurate, guess)))
            ),
            (stable, Cause.UNSTABLE),
            passed(root_cause(system, row.time.rounded, guess, row.u, x)),
            passed(measurement_code),
            passed(jump_code),
        )
        carry = row.time, after, next_seed(sensor_seed), with_cause(status, code, index), solved
        return carry, (x, None if row.event is None else after, y)

    seed = ~as_seed(key)  # a filter that is given the same key must not draw the same noise
    indices = jnp.arange(count, dtype=np.int32)
    observed = ~jnp.isnan(design.ys) if given else jnp.ones((count, ny), bool)
    chart = chart_about(system, mean)
    z = draw_normal(seed, chart.centre, chart.coordinate_cov(mean, cov), 1)[0]
    x = chart.state(chart.system.bounds.clip(z))
    differential = differential_chart(system, first.time.rounded, mean, first.u)
    x = differential.state(differential.coordinates(x))  # a guess is not drawn
    solved = unsolved(system, solver, first, sampled=True)
    start = first.time, x, next_seed(seed), with_cause(success(), prior_code, indices[0]), solved
    (*_, status, _), results = lax.scan(step, start, (rows_of(design), observed, indices))
    return nan_from_failure(status, results), status


def _measure(
    system: System, row: Row, x: Vector, observed: Observed, seed: Seed
) -> tuple[Channels, Code]:
    """Draw y, with NaN where it is not observed, and give the cause of any failure."""
    t = row.time.rounded
    if system.has_sample:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        y = system.measurement_sample(t, x, row.u, key)
        code = first_cause((all_finite(jnp.where(observed, y, 0)), Cause.MEASUREMENT_SAMPLE))
    else:
        value = jnp.where(observed, system.measurement(t, x, row.u), 0)
        R, code = system.measurement_cov(t, x, row.u, observed)
        y = draw_normal(seed, value, restrict(R, observed), 1)[0]
        code = first_cause((all_finite(value), Cause.MEASUREMENT), passed(code))
    return jnp.where(observed, y, jnp.nan), code

"""A loop over rows that stops working on a linear model's covariance while that has settled."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compiler import if_any, is_unperturbed
from .._data.checks import working_dtype
from .._data.rows import Row
from .._dynamics.base import Dynamics
from .._dynamics.linear import is_same_gap
from .._methods.filter import Filter
from .._methods.gaussian.settled import SettledFilter, SteadyState, can_settle, steady_state
from .._numerics.arrays import Channels, Flag, Matrix, Observed, Scalar, take
from .._numerics.kalman import Gain
from .._numerics.rounding import least_unexplained_fraction
from .._numerics.transition import standard_deviations
from .state import State

FilterRow = Callable[[Filter, State, Dynamics, tuple[Row, Channels]], tuple[State, PyTree]]

_LEAST_STATES = 12  # for fewer, the branch costs about what it saves
_LEAST_ROWS = 64
_ROUNDING_ERRORS = 8
_NARROWEST = 1e-4  # the fraction of a state's variance that the others must leave unexplained


class _LastFullRow(NamedTuple):
    """The last row that the plain filter took, and whether it left the covariance as it was."""

    gap: Scalar
    observed: Observed
    settled: Flag
    steady: SteadyState


def may_settle(filter: Filter, dynamics: Dynamics, rows: Row) -> bool:
    """Test that the covariance can settle, and that it would pay to look for that.

    In float32, what is rounding in one row can add up to a real change over a long record.
    """
    large = dynamics.system.size >= _LEAST_STATES and len(rows.time.rounded) >= _LEAST_ROWS
    return large and working_dtype() == np.float64 and can_settle(filter, dynamics, take(rows, 0))


def scan_while_settling(
    filter: Filter,
    dynamics: Dynamics,
    step: FilterRow,
    start: State,
    rows: Row,
    ys: Float[Array, "N ny"],
) -> tuple[State, PyTree]:
    """Take each row by `step(filter, state, dynamics, (row, y))`, and stack the results."""
    system, ny = dynamics.system, ys.shape[1]

    def row_step(carry: tuple[State, _LastFullRow], dynamics: Dynamics, inputs: PyTree) -> PyTree:
        (state, last), gap, observed = carry, dynamics.interval.duration, ~jnp.isnan(inputs[1])
        before = state._belief.cov

        def in_full() -> PyTree:
            after, results = step(filter, state, dynamics, inputs)
            settled = _has_settled(after._belief.cov, before) & (gap > 0)
            found = partial(steady_state, filter, dynamics, state._belief, inputs[0].u, observed)
            steady = if_any(settled, found, lambda: last.steady)
            return (after, _LastFullRow(gap, observed, settled, steady)), results

        def mean_alone() -> PyTree:
            after, results = step(
                SettledFilter(filter, last.steady, before), state, dynamics, inputs
            )
            return (after, last), results

        repeats = last.settled & is_same_gap(gap, last.gap) & jnp.all(observed == last.observed)
        # A covariance's derivative settles later than its value, or never.
        return if_any(~(repeats & is_unperturbed(before)), in_full, mean_alone)

    P, zero = start._belief.cov, jnp.zeros_like(start.t)
    K, S = jnp.zeros((system.size, ny), P.dtype), jnp.zeros((ny, ny), P.dtype)
    blank = SteadyState(jnp.zeros_like(P), S, Gain(K, S, S[0] + 1))
    first = start, _LastFullRow(zero, jnp.zeros(ny, bool), jnp.array(False), blank)
    (end, _), results = dynamics.scan(row_step, first, rows.interval, (rows, ys))
    return end, results


def _has_settled(cov: Matrix, before: Matrix) -> Flag:
    """Test that a row has changed nothing but rounding, in which no narrow direction could hide."""
    std, eps = standard_deviations(before), float(jnp.finfo(cov.dtype).eps)
    same = jnp.all(jnp.abs(cov - before) <= _ROUNDING_ERRORS * eps * jnp.outer(std, std))
    same &= is_unperturbed(cov)

    def is_wide() -> Flag:
        return least_unexplained_fraction(lax.stop_gradient(cov)) > _NARROWEST

    return same & if_any(same, is_wide, lambda: same)

"""A loop over rows that stops working on a linear model's covariance while that has settled.

The rows are taken in chunks. A chunk either takes the plain filter's steps, or repeats the gain of
the last row that did. It then carries the mean alone, and so does a gradient's backward pass.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compiler import if_any, is_unperturbed, matmul, with_derivative_if
from .._data.checks import working_dtype
from .._data.rows import Row
from .._dynamics.affine import AffineDynamics
from .._dynamics.base import Dynamics
from .._dynamics.linear import is_same_gap
from .._methods.filter import Filter
from .._methods.gaussian.settled import SettledFilter, SteadyState, can_settle, steady_state
from .._model.status import Status
from .._numerics.arrays import Channels, Flag, Matrix, Observed, Scalar, dense, take
from .._numerics.kalman import Gain
from .._numerics.moments import Belief, Moments
from .._numerics.rounding import least_unexplained_fraction
from .._numerics.transition import standard_deviations
from .state import State

FilterRow = Callable[[Filter, State, Dynamics, tuple[Row, Channels]], tuple[State, PyTree]]

_LEAST_STATES = 12  # for fewer, the branch costs about what it saves
_LEAST_ROWS = 64
_SQUARINGS = 4
_CHUNK = 2**_SQUARINGS
_ROUNDING_ERRORS = 8
_NARROWEST = 1e-4  # the fraction of a state's variance that the others must leave unexplained
_FORGOTTEN = 1e-6  # its square is what a derivative of the covariance may still change by


class _LastFullRow(NamedTuple):
    """The last row that the plain filter took, and whether the rows like it can repeat it.

    `memory` is the transition of the filter's errors since the covariance has settled.
    """

    gap: Scalar
    observed: Observed
    settled: Flag
    steady: SteadyState
    memory: Matrix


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
    assert isinstance(dynamics, AffineDynamics)

    def take_chunk(carry: tuple[State, Any, _LastFullRow], chunk: PyTree) -> PyTree:
        (state, cache, last), (rows, ys) = carry, chunk
        gaps, observed, cov = rows.interval.duration, ~jnp.isnan(ys), state._belief.cov
        alike = jnp.all(is_same_gap(gaps, last.gap)) & jnp.all(observed == last.observed[None])

        def over(row: Row, cache: Any) -> AffineDynamics:
            return replace(dynamics, interval=row.interval).from_cache(cache)

        def full_row(carry: tuple[State, Any], inputs: tuple[Row, Channels]) -> PyTree:
            before, cache = carry[0], over(inputs[0], None).refreshed_cache(carry[1])
            after, results = step(filter, before, over(inputs[0], cache), inputs)
            return (after, cache), (results, _is_unchanged(after._belief.cov, before._belief.cov))

        def in_full() -> PyTree:
            (after, new_cache), (results, unchanged) = lax.scan(full_row, (state, cache), chunk)
            repeated = last._replace(settled=last.settled & alike)
            end = over(take(rows, -1), new_cache), after._belief, take(rows.u, -1), observed[-1]
            return (after, new_cache, _noted(repeated, unchanged[-1], filter, *end)), results

        def settled_row(bare: State, inputs: tuple[Row, Channels]) -> PyTree:
            settled = SettledFilter(filter, last.steady, cov)
            after, results = step(settled, _with_cov(bare, cov), over(inputs[0], cache), inputs)
            return _with_cov(after, None), results

        def mean_alone() -> PyTree:
            bare, results = lax.scan(settled_row, _with_cov(state, None), chunk)
            return (_with_cov(bare, cov), cache, last), results

        repeats = last.settled & alike & (is_unperturbed(cov) | _is_forgotten(last.memory, cov))
        # Without checkpoints, a gradient would make room for both ways' results in every chunk.
        return if_any(
            ~repeats, *(jax.checkpoint(x, prevent_cse=False) for x in (in_full, mean_alone))
        )

    # Copies of the first row fill the first chunk. They take no time, and measure nothing.
    spare = -len(ys) % _CHUNK
    rows = jax.tree.map(lambda x: jnp.concatenate([jnp.repeat(x[:1], spare, 0), x]), rows)
    padded = rows, jnp.pad(ys, ((spare, 0), (0, 0)), constant_values=jnp.nan)
    chunks = jax.tree.map(lambda x: x.reshape(len(x) // _CHUNK, _CHUNK, *x.shape[1:]), padded)
    first = replace(start, _row=start._row - spare), dynamics.empty_cache(), _no_row(start, ys[0])
    (end, *_), results = dynamics.system.fast_path.scan(take_chunk, first, chunks)
    status = Status(end.status._code, jnp.where(end.status.ok, -1, jnp.maximum(end.status.row, 0)))
    return replace(end, status=status), jax.tree.map(
        lambda x: lax.collapse(x, 0, 2)[spare:], results
    )


def _with_cov(state: State, cov: Any) -> State:
    return replace(state, _belief=Moments(state.mean, cov))


def _no_row(state: State, y: Channels) -> _LastFullRow:
    P, S = jnp.zeros_like(state._belief.cov), jnp.zeros((len(y), len(y)), y.dtype)
    blank = SteadyState(P, P, S, Gain(jnp.zeros((len(P), len(y)), y.dtype), S, S[0] + 1))
    return _LastFullRow(jnp.zeros_like(state.t), jnp.isnan(y), jnp.array(False), blank, P)


def _noted(
    last: _LastFullRow,
    unchanged: Flag,
    filter: Filter,
    dynamics: AffineDynamics,
    belief: Belief,
    u: PyTree,
    observed: Observed,
) -> _LastFullRow:
    """Note a chunk's last row. `last.settled` says whether all its rows repeated the `last` one."""
    gap, cov = dynamics.interval.duration, lax.stop_gradient(belief.cov)
    identity = dense(jnp.ones_like(belief.mean))

    def is_wide() -> Flag:
        """A real change could hide in a narrow direction."""
        return least_unexplained_fraction(cov) > _NARROWEST

    def repeatable() -> tuple[SteadyState, Matrix]:
        found = partial(steady_state, filter, dynamics, belief, u, observed)
        steady, closed_loop = with_derivative_if(settled, found)

        def remembered() -> Matrix:
            power = lax.stop_gradient(closed_loop)
            power = lax.fori_loop(0, _SQUARINGS, lambda _, x: matmul(x, x), power)
            return jnp.where(last.settled, matmul(power, last.memory), identity)

        return steady, if_any(last.settled, remembered, lambda: identity)

    settled = unchanged & (gap > 0) & if_any(unchanged, is_wide, lambda: unchanged)
    kept = if_any(settled, repeatable, lambda: (last.steady, identity))
    return _LastFullRow(gap, observed, settled, *kept)


def _is_unchanged(cov: Matrix, before: Matrix) -> Flag:
    """Test that a row has changed nothing but rounding."""
    std, eps = standard_deviations(before), float(jnp.finfo(cov.dtype).eps)
    return jnp.all(jnp.abs(cov - before) <= _ROUNDING_ERRORS * eps * jnp.outer(std, std))


def _is_forgotten(memory: Matrix, cov: Matrix) -> Flag:
    """Test that the covariance's derivatives have settled too, which may be later, or never.

    What a derivative dP lacks of its limit becomes M (dP - limit) Mᵀ, where M is the `memory`.
    """
    std = standard_deviations(cov)
    return jnp.all(jnp.abs(memory) * std[None] < _FORGOTTEN * std[:, None])

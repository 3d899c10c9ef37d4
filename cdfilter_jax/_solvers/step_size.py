"""Step-size control. A step's size is given as a fraction of the interval."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import (
    any_in_batch,
    largest,
    without_derivative,
)
from .._numerics.arrays import Flag, Scalar, all_finite
from .._numerics.rounding import underflow

_FEW_STEPS = 16
_HOPELESS = 1e30  # a ratio of errors that is still finite, as the errors themselves are
_SAFETY = 0.9

Values = Float[Array, "*shape"]
Magnitudes = Float[Array, " judged"]
Outcome = tuple[Flag, Flag, Int[Array, ""]]
"""Whether a search has arrived, whether it has met a NaN, and how many steps it has taken."""


class Position(NamedTuple):
    """The number of steps taken, the fraction of the interval that they cover, and the state."""

    taken: Int[Array, ""]
    fraction: Scalar
    y: Values


class Attempt(NamedTuple):
    """The state one step on, the magnitudes of its errors, and any stages for a gradient."""

    y: Values
    errors: Magnitudes
    stages: Any = None


class Budget(NamedTuple):
    """The most attempts in an interval, and the most where it may be differentiated in reverse.

    Errors add up, so after many steps the tolerance falls, by a factor of `tightening` at most.
    """

    most_attempts: int
    most_reversed: int
    tightening: float = 1


class Probe(NamedTuple):
    """A sensitivity that takes each step along with the solution, to show a derivative's error.

    `attempt(position, size, end, memory)` gives its next memory, and its relative error.
    """

    first_memory: Array
    attempt: Callable[[Position, Scalar, Values, Array], tuple[Array, Scalar]]


class Scheme(NamedTuple):
    """An embedded pair of methods, with its tolerance and its limits on the step size.

    The errors of `attempt(position, size)` grow as size ** `order`. Each must stay below
    `tolerance` times its entry of `scale(y, steps taken)`. No step exceeds `max_size`. Where
    derivatives are taken, the `probe`'s error stays below `tolerance` too, and no step exceeds
    `derivative_size()`. If an attempt has stages, a gradient takes its end from
    `retrace(position, size, stages)`.
    """

    attempt: Callable[[Position, Scalar], Attempt]
    scale: Callable[[Values, Int[Array, ""]], Magnitudes]
    tolerance: Scalar | float
    order: float
    first_size: float
    max_size: Scalar
    budget: Budget
    derivative_size: Callable[[], Scalar | float] = lambda: math.inf
    retrace: Callable[[Position, Scalar, Any], Values] | None = None
    probe: Probe | None = None

    def for_derivatives(self) -> "Scheme":
        """Limit the scheme to steps that suit its derivatives too."""
        return self._replace(max_size=jnp.minimum(self.max_size, self.derivative_size()))


class Search(NamedTuple):
    """All that step-size control remembers between two attempts."""

    position: Position
    size: Scalar  # zero once the search has ended
    scale: Magnitudes
    peak: Magnitudes
    undefined: Flag  # the last attempt was not finite
    attempts: Int[Array, ""]
    probe_memory: Array | None


def above_rounding(errors: Values, y: Values) -> Values:
    """Give the magnitudes of the errors in y, less what no smaller step could remove.

    They are not finite where y is not.
    """
    rounding = float(jnp.finfo(y.dtype).eps) * jnp.abs(y) + underflow(y.dtype)
    return jnp.abs(errors) - jnp.minimum(jnp.abs(errors), rounding) + 0 * y


def origin(y: Values) -> Position:
    """Give the position before the first step."""
    return Position(jnp.zeros((), np.int32), jnp.zeros((), y.dtype), y)


def advanced(position: Position, size: Scalar, y: Values) -> Position:
    """Move on to y by a step, unless its size is zero."""
    count, fraction, old = position
    moves = size > 0
    return Position(count + moves.astype(np.int32), fraction + size, jnp.where(moves, y, old))


def first_search(scheme: Scheme, start: Values, needed: Flag) -> Search:
    """Stand at the interval's start. Unless a step is `needed`, the search has ended there."""
    position, undefined = origin(start), ~all_finite(start)
    scale = lax.stop_gradient(scheme.scale(lax.stop_gradient(start), position.taken))
    first_size = jnp.minimum(scheme.first_size, scheme.max_size)
    size = jnp.where(needed & ~undefined, first_size, 0).astype(start.dtype)
    memory = scheme.probe and lax.stop_gradient(scheme.probe.first_memory)
    return Search(position, size, scale, scale, undefined, position.taken, memory)


def try_step(scheme: Scheme, search: Search) -> tuple[Search, Any]:
    """Attempt a step, and choose the size of the next. The attempt's stages come second."""
    eps = float(jnp.finfo(search.size.dtype).eps)
    position, size, before, peak, undefined, attempts, memory = search
    y, errors, stages = scheme.attempt(position, size)
    errors, after = lax.stop_gradient((errors, scheme.scale(lax.stop_gradient(y), position.taken)))
    # Growth from zero has the same relative error at any step size, so it is judged against
    # the growth over the whole interval. A variance's decay is followed until its root is lost
    # in the rounding of its peak, unless that takes steps that the clock can barely count.
    scale = jnp.where(before == 0, after / size, jnp.maximum(before, after))
    negligible = jnp.clip((eps / size) ** 3, eps**2, scheme.tolerance) * peak
    steps = position.taken.astype(y.dtype)
    strictness = jnp.clip(steps / _FEW_STEPS, 1, scheme.budget.tightening)
    allowed = scheme.tolerance / strictness * jnp.maximum(scale, negligible)
    # An entry at the end of a chain has no scale until a later step has reached it.
    ratios = jnp.where((errors == 0) | (allowed == 0), 0, jnp.minimum(errors / allowed, _HOPELESS))
    # A bad attempt can stay finite while its scale overflows, which would excuse any error.
    ratio = largest(jnp.where(jnp.isfinite(errors + after), ratios, jnp.inf))
    if scheme.probe is not None:
        probed, error = without_derivative(scheme.probe.attempt, position, size, y, memory)
        # No step resolves an infinite slope, so the probe gives way where steps become tiny.
        ratio = jnp.maximum(
            ratio, jnp.where(size > eps**0.5, error, 0) * strictness / scheme.tolerance
        )
    finite, active = ratio < jnp.inf, size > 0
    accepted = active & finite & (ratio <= 1)
    position = advanced(position, jnp.where(accepted, size, 0), y)
    growth = jnp.clip(_SAFETY * ratio ** (-1 / scheme.order), 0.1, 5)
    size = size * growth
    # After a success the safety factor is given up, if that spares a tiny last step.
    size = jnp.where(accepted & (size >= _SAFETY * (1 - position.fraction)), 1, size)
    size = jnp.minimum(size, scheme.max_size)
    moves_time = size > eps * jnp.maximum(position.fraction, eps)
    return Search(
        position,
        jnp.where(moves_time, jnp.minimum(size, 1 - position.fraction), 0),
        jnp.where(accepted, after, before),
        jnp.where(accepted, jnp.maximum(peak, after), peak),
        jnp.where(active, ~finite, undefined),
        attempts + 1,
        None if memory is None else jnp.where(accepted, probed, memory),
    ), stages


def find_steps(scheme: Scheme, start: Values, needed: Flag, most: int) -> tuple[Values, Outcome]:
    """Cross the interval in at `most` so many attempts, and give the state at its end."""

    def goes_on(search: Search) -> Flag:
        return any_in_batch(search.size > 0) & (search.attempts < most)

    first = first_search(scheme, start, needed)
    end = lax.while_loop(goes_on, lambda search: try_step(scheme, search)[0], first)
    return end.position.y, outcome(end, needed)


def outcome(end: Search, needed: Flag) -> Outcome:
    """Say how a search has ended."""
    arrived = ~needed | (end.position.fraction >= 1 - float(jnp.finfo(end.size.dtype).eps))
    return arrived, end.undefined, end.position.taken

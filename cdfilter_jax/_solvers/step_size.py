"""Step-size control: which steps are accepted, and how long the next one is.

A step's size h is a fraction of the interval. The controller is the elementary one of Hairer,
Nørsett and Wanner (Solving Ordinary Differential Equations I, section II.4):

    ratio = maxᵢ errorᵢ / (tolerance · scaleᵢ)
    the step is accepted if ratio ≤ 1
    h ← h · clip(0.9 · ratio^(-1 / order), 0.1, 5)

By default the scale has no absolute part, so that a change of units changes nothing. `_error_ratio`
has the rules that take its place, which are this library's own. Two more rules raise the ratio: the
tolerance tightens after many steps, and under a derivative the error of `probe.py` counts too.
"""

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

_FEW_STEPS = 16  # in which the errors may add up before the tolerance tightens
_LARGEST_RATIO = 1e30  # a cap, so that only an attempt that is not finite has an infinite ratio
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 0.1, 5

Values = Float[Array, "*shape"]
Magnitudes = Float[Array, " judged"]
Outcome = tuple[Flag, Flag, Int[Array, ""]]
"""Whether the solver has reached the end, whether it has met a NaN, and its number of steps."""


class Position(NamedTuple):
    """The number of steps taken, the fraction of the interval that they cover, and the state."""

    taken: Int[Array, ""]
    fraction: Scalar
    y: Values


class TrialStep(NamedTuple):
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

    attempt: Callable[[Position, Scalar], TrialStep]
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


class ControllerState(NamedTuple):
    """All that step-size control remembers between two attempts.

    Attributes:
        size: that of the next attempt, or zero once the solver has stopped.
        scale: each entry's error scale at this position.
        peak: the largest that each scale has been in this interval.
        undefined: whether the last attempt was not finite.
    """

    position: Position
    size: Scalar
    scale: Magnitudes
    peak: Magnitudes
    undefined: Flag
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


def first_state(scheme: Scheme, start: Values, needed: Flag) -> ControllerState:
    """Stand at the interval's start. Unless a step is `needed`, the solver has stopped there."""
    position, undefined = origin(start), ~all_finite(start)
    scale = lax.stop_gradient(scheme.scale(lax.stop_gradient(start), position.taken))
    first_size = jnp.minimum(scheme.first_size, scheme.max_size)
    size = jnp.where(needed & ~undefined, first_size, 0).astype(start.dtype)
    memory = scheme.probe and lax.stop_gradient(scheme.probe.first_memory)
    return ControllerState(position, size, scale, scale, undefined, position.taken, memory)


def try_step(scheme: Scheme, state: ControllerState) -> tuple[ControllerState, Any]:
    """Attempt a step, accept or reject it, and choose the size of the next.

    A rejected step leaves the position as it was. The attempt's stages are the second result.
    """
    position, size, scale, peak, undefined, attempts, memory = state
    y, errors, stages = scheme.attempt(position, size)
    # No derivative passes through the choice of steps.
    errors, new_scale = lax.stop_gradient(
        (errors, scheme.scale(lax.stop_gradient(y), position.taken))
    )
    # The errors of k steps add up, so the tolerance is divided by k / 16, up to a limit.
    strictness = jnp.clip(position.taken.astype(y.dtype) / _FEW_STEPS, 1, scheme.budget.tightening)
    ratio = _error_ratio(scheme, state, errors, new_scale, strictness)
    if scheme.probe is not None:
        new_memory, error = without_derivative(scheme.probe.attempt, position, size, y, memory)
        # No step resolves an infinite slope, so the probe is ignored where h < √ε.
        error = jnp.where(size > _eps(size) ** 0.5, error, 0)
        ratio = jnp.maximum(ratio, error * strictness / scheme.tolerance)
    finite, active = ratio < jnp.inf, size > 0
    accepted = active & finite & (ratio <= 1)
    position = advanced(position, jnp.where(accepted, size, 0), y)
    return ControllerState(
        position=position,
        size=_next_size(scheme, size, ratio, accepted, position.fraction),
        scale=jnp.where(accepted, new_scale, scale),
        peak=jnp.where(accepted, jnp.maximum(peak, new_scale), peak),
        undefined=jnp.where(active, ~finite, undefined),
        attempts=attempts + 1,
        probe_memory=None if memory is None else jnp.where(accepted, new_memory, memory),
    ), stages


def _error_ratio(
    scheme: Scheme,
    state: ControllerState,
    errors: Magnitudes,
    new_scale: Magnitudes,
    strictness: Scalar,
) -> Scalar:
    """Give the largest ratio of an error to what is allowed, or infinity if any is not finite."""
    size, eps = state.size, _eps(state.size)
    # Growth from zero has the same relative error at any h, so no step would pass. Such an entry is
    # judged against its growth over the whole interval, which is about new_scale / h.
    scale = jnp.where(state.scale == 0, new_scale / size, jnp.maximum(state.scale, new_scale))
    # A decaying variance is followed down to ε² of its peak, where its root is lost in rounding.
    # That floor rises as (ε / h)³, or a collapse would ask for steps that the clock cannot count.
    floor = jnp.clip((eps / size) ** 3, eps**2, scheme.tolerance) * state.peak
    allowed = scheme.tolerance / strictness * jnp.maximum(scale, floor)
    # An entry at the end of a chain of states has no scale until a later step has reached it.
    is_exempt = (errors == 0) | (allowed == 0)
    ratios = jnp.where(is_exempt, 0, jnp.minimum(errors / allowed, _LARGEST_RATIO))
    # A bad attempt can stay finite while its scale overflows, which would excuse any error.
    return largest(jnp.where(jnp.isfinite(errors + new_scale), ratios, jnp.inf))


def _next_size(
    scheme: Scheme, size: Scalar, ratio: Scalar, accepted: Flag, fraction: Scalar
) -> Scalar:
    """Give the size of the attempt from `fraction` on, or zero if the solver must stop there."""
    growth = jnp.clip(_SAFETY * ratio ** (-1 / scheme.order), _LEAST_GROWTH, _MOST_GROWTH)
    size, eps = size * growth, _eps(size)
    # After a success the safety factor is given up, if that spares a tiny last step.
    size = jnp.where(accepted & (size >= _SAFETY * (1 - fraction)), 1, size)
    size = jnp.minimum(size, scheme.max_size)
    moves_time = size > eps * jnp.maximum(fraction, eps)
    return jnp.where(moves_time, jnp.minimum(size, 1 - fraction), 0)


def find_steps(scheme: Scheme, start: Values, needed: Flag, most: int) -> tuple[Values, Outcome]:
    """Cross the interval in at `most` so many attempts, and give the state at its end."""

    def goes_on(state: ControllerState) -> Flag:
        return any_in_batch(state.size > 0) & (state.attempts < most)

    first = first_state(scheme, start, needed)
    end = lax.while_loop(goes_on, lambda state: try_step(scheme, state)[0], first)
    return end.position.y, outcome(end, needed)


def outcome(end: ControllerState, needed: Flag) -> Outcome:
    """Say how the solver has stopped."""
    arrived = ~needed | (end.position.fraction >= 1 - _eps(end.size))
    return arrived, end.undefined, end.position.taken


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)

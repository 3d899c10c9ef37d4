"""Step-size control in a bounded loop that every JAX transformation passes through.

A `while_loop` finds the steps, and gives the result. It has no reverse mode, so for that the
accepted steps are taken again in a scan of fixed length. That also keeps the NaN of a rejected
attempt out of the gradient. A step's size is given as a fraction of the interval.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import (
    any_in_batch,
    as_pytree,
    checkpointed,
    if_any,
    largest,
    with_surrogate_derivative,
)
from .._numerics.arrays import Flag, Scalar, all_finite
from .._numerics.rounding import underflow

_FEW_STEPS = 16
_HOPELESS = 1e30  # a ratio of errors that is still finite, as the errors themselves are
_SAFETY = 0.9

Values = Float[Array, "*shape"]
Magnitudes = Float[Array, " judged"]
StepSizes = Float[Array, " attempts"]


class Position(NamedTuple):
    """The number of steps taken, the fraction of the interval that they cover, and the state."""

    taken: Int[Array, ""]
    fraction: Scalar
    y: Values


class Budget(NamedTuple):
    """The most attempts in an interval, and the most in reverse mode, which stores each step size.

    Errors add up, so after many steps the tolerance falls, by a factor of `tightening` at most.
    """

    most_attempts: int
    most_replayed: int
    tightening: float = 1


class Scheme(NamedTuple):
    """An embedded pair of methods, with its tolerance and its limits on the step size.

    `attempt(position, size)` gives the state one step on, and the magnitudes of its errors, which
    grow as size ** `order`. Each must stay below `tolerance` times its entry of
    `scale(y, steps taken)`. No step exceeds `max_size`. Where derivatives are taken, none exceeds
    `stable_size()` either: a mode that has decayed to 0 shows no error, but its derivative would
    blow up.
    """

    attempt: Callable[[Position, Scalar], tuple[Values, Magnitudes]]
    scale: Callable[[Values, Int[Array, ""]], Magnitudes]
    tolerance: Scalar | float
    order: float
    first_size: float
    max_size: Scalar
    budget: Budget
    stable_size: Callable[[], Scalar | float] = lambda: math.inf

    def for_derivatives(self) -> "Scheme":
        """Limit the scheme to stable steps."""
        return self._replace(max_size=jnp.minimum(self.max_size, self.stable_size()))


class _Search(NamedTuple):
    position: Position
    size: Scalar  # zero once the search has ended
    scale: Magnitudes
    peak: Magnitudes
    undefined: Flag  # the last attempt was not finite
    attempts: Int[Array, ""]
    sizes: StepSizes | None  # of each attempt, and zero if it was rejected


def above_rounding(errors: Values, y: Values) -> Values:
    """Give the magnitudes of the errors in y, less what no smaller step could remove.

    They are not finite where y is not.
    """
    rounding = float(jnp.finfo(y.dtype).eps) * jnp.abs(y) + underflow(y.dtype)
    return jnp.abs(errors) - jnp.minimum(jnp.abs(errors), rounding) + 0 * y


def _origin(y: Values) -> Position:
    return Position(jnp.zeros((), np.int32), jnp.zeros((), y.dtype), y)


def _advanced(position: Position, size: Scalar, y: Values) -> Position:
    count, fraction, old = position
    moves = size > 0
    return Position(count + moves.astype(np.int32), fraction + size, jnp.where(moves, y, old))


def _search(
    scheme: Scheme, start: Values, needed: Flag, *, keep: bool
) -> tuple[Values, tuple[Flag, Flag], Any]:
    """Return the end state, whether it arrived or met a NaN, and if asked the step sizes."""
    eps = float(jnp.finfo(start.dtype).eps)
    most = scheme.budget.most_replayed if keep else scheme.budget.most_attempts

    def try_step(search: _Search) -> _Search:
        position, size, before, peak, undefined, attempts, sizes = search
        y, errors = scheme.attempt(position, size)
        errors, after = lax.stop_gradient(
            (errors, scheme.scale(lax.stop_gradient(y), position.taken))
        )
        # Growth from zero has the same relative error at any step size, so it is judged against
        # the growth over the whole interval. A variance's decay is followed until its root is lost
        # in the rounding of its peak, unless that takes steps that the clock can barely count.
        scale = jnp.where(before == 0, after / size, jnp.maximum(before, after))
        negligible = jnp.clip((eps / size) ** 3, eps**2, scheme.tolerance) * peak
        steps = position.taken.astype(y.dtype)
        strictness = jnp.clip(steps / _FEW_STEPS, 1, scheme.budget.tightening)
        allowed = scheme.tolerance / strictness * jnp.maximum(scale, negligible)
        ratios = jnp.where(errors == 0, 0, jnp.minimum(errors / allowed, _HOPELESS))
        # A bad attempt can stay finite while its scale overflows, which would excuse any error.
        ratio = largest(jnp.where(jnp.isfinite(errors + after), ratios, jnp.inf))
        finite, active = ratio < jnp.inf, size > 0
        accepted = active & finite & (ratio <= 1)
        taken = jnp.where(accepted, size, 0)
        position = _advanced(position, taken, y)
        growth = jnp.clip(_SAFETY * ratio ** (-1 / scheme.order), 0.1, 5)
        size = size * growth
        # After a success the safety factor is given up, if that spares a tiny last step.
        size = jnp.where(accepted & (size >= _SAFETY * (1 - position.fraction)), 1, size)
        size = jnp.minimum(size, scheme.max_size)
        moves_time = size > eps * jnp.maximum(position.fraction, eps)
        if sizes is not None:
            sizes = lax.dynamic_update_index_in_dim(sizes, taken, attempts, 0)
        return _Search(
            position,
            jnp.where(moves_time, jnp.minimum(size, 1 - position.fraction), 0),
            jnp.where(accepted, after, before),
            jnp.where(accepted, jnp.maximum(peak, after), peak),
            jnp.where(active, ~finite, undefined),
            attempts + 1,
            sizes,
        )

    def goes_on(search: _Search) -> Flag:
        return any_in_batch(search.size > 0) & (search.attempts < most)

    origin, undefined = _origin(start), ~all_finite(start)
    scale = lax.stop_gradient(scheme.scale(lax.stop_gradient(start), origin.taken))
    first_size = jnp.minimum(scheme.first_size, scheme.max_size)
    size = jnp.where(needed & ~undefined, first_size, 0).astype(start.dtype)
    sizes = jnp.zeros(most, start.dtype) if keep else None
    search = _Search(origin, size, scale, scale, undefined, origin.taken, sizes)
    search = lax.while_loop(goes_on, try_step, search)
    arrived = ~needed | (search.position.fraction >= 1 - eps)
    return search.position.y, (arrived, search.undefined), search.sizes


def _replay(
    attempt: Callable[..., tuple[Values, Magnitudes]], start: Values, sizes: StepSizes
) -> Values:
    """Take the given steps. Blocks without any are skipped, and checkpoints bound the memory."""

    @checkpointed
    def take(position: Position, sizes: Float[Array, "..."]) -> tuple[Position, None]:
        def proceed() -> Position:
            if sizes.ndim:
                return lax.scan(take, position, sizes)[0]
            return _advanced(position, sizes, attempt(position, sizes)[0])

        return if_any(jnp.any(sizes > 0), proceed, lambda: position), None

    block = math.isqrt(len(sizes) - 1) + 1
    blocks = jnp.pad(sizes, (0, block**2 - len(sizes))).reshape(block, block)
    return take(_origin(start), blocks)[0].y


def solve_with_error_control(
    scheme: Scheme, start: Values, needed: Flag, *, reverse: bool
) -> tuple[Values, Flag]:
    """Find the state at the end of the interval, or return `start` if that is not `needed`.

    A failure gives NaN. The flag is false if the cause was the accuracy, not a NaN in the model.
    Without `reverse`, forward derivatives go through the search itself.
    """
    if reverse:
        end, (arrived, undefined) = _reversible(scheme, start, needed)
    else:
        end, (arrived, undefined), _ = _search(scheme.for_derivatives(), start, needed, keep=False)
    # A product, so that the derivative of a failure is NaN as well.
    return end * jnp.where(arrived, 1, jnp.nan), arrived | undefined


def _reversible(scheme: Scheme, start: Values, needed: Flag) -> tuple[Values, tuple[Flag, ...]]:
    """Run the search, and take its derivative from a replay of the steps that it accepted."""
    traced_fields = {
        "attempt": as_pytree(scheme.attempt, _origin(start), jnp.zeros((), start.dtype)),
        "scale": as_pytree(scheme.scale, start, _origin(start).taken),
        "stable_size": as_pytree(lambda: jnp.asarray(scheme.stable_size(), start.dtype)),
        "max_size": scheme.max_size,
    }

    def search(arguments: PyTree) -> tuple[Values, tuple[Flag, ...]]:
        start, needed, fields = arguments
        return _search(scheme._replace(**fields), start, needed, keep=False)[:2]

    def make_replay(arguments: PyTree) -> tuple[Callable[[PyTree], Values], tuple[Flag, ...]]:
        start, needed, fields = arguments
        stable = scheme._replace(**fields).for_derivatives()
        _, flags, sizes = _search(stable, start, needed, keep=True)

        def replay(arguments: PyTree) -> Values:
            start, _, fields = arguments
            return _replay(fields["attempt"], start, sizes)

        return replay, flags

    return with_surrogate_derivative(search, make_replay, (start, needed, traced_fields))

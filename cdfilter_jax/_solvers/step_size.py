"""Step-size control in a bounded loop that every JAX transformation passes through.

A `while_loop` finds the steps, and gives the result. It has no reverse mode, so for that the
accepted steps are taken again in a scan of fixed length. That also keeps the NaN of a rejected
attempt out of the gradient.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from .._numerics.linalg import Flag, Scalar, all_finite, underflow
from .._numerics.once import once
from .._numerics.tracing import chosen, merged, trace

_FEW_STEPS = 16
_HOPELESS = 1e30  # a ratio of errors that is still finite, as the errors themselves are
_LANES = 16
_SAFETY = 0.9

Values = Float[Array, "*shape"]
Sizes = Float[Array, " judged"]
Strides = Float[Array, " attempts"]


class Position(NamedTuple):
    """The number of steps taken, the share of the interval that they cover, and the state."""

    taken: Int[Array, ""]
    share: Scalar
    y: Values


class Effort(NamedTuple):
    """The most attempts in an interval, and the most in reverse mode, which keeps each stride.

    Errors add up, so after many steps the tolerance falls, by a factor of `tightening` at most.
    """

    most_attempts: int
    most_retraced: int
    tightening: float = 1


class Scheme(NamedTuple):
    """An embedded pair.

    `attempt(position, stride)` gives the state a further `stride` of the interval on, and the
    sizes of its errors, which grow as stride ** `order`. Each must stay below `tolerance` times
    its entry of `scale(y, steps taken)`. No stride exceeds `longest_stride`. Where derivatives are
    taken, none exceeds `stable_stride()` either: a mode that has decayed to 0 shows no error, but
    its derivative would blow up.
    """

    attempt: Callable[[Position, Scalar], tuple[Values, Sizes]]
    scale: Callable[[Values, Int[Array, ""]], Sizes]
    tolerance: Scalar | float
    order: float
    first_stride: float
    longest_stride: Scalar
    effort: Effort
    stable_stride: Callable[[], Scalar | float] = lambda: math.inf

    def for_derivatives(self) -> "Scheme":
        """The scheme with stable strides alone."""
        return self._replace(longest_stride=jnp.minimum(self.longest_stride, self.stable_stride()))


class _Search(NamedTuple):
    position: Position
    stride: Scalar  # zero once the search has ended
    scale: Sizes
    peak: Sizes
    undefined: Flag  # the last attempt was not finite
    attempts: Int[Array, ""]
    strides: Strides | None  # of each attempt, and zero if it was rejected


def above_rounding(errors: Values, y: Values) -> Values:
    """The sizes of the errors in y, less what no smaller step could remove.

    They are not finite where y is not.
    """
    rounding = float(jnp.finfo(y.dtype).eps) * jnp.abs(y) + underflow(y.dtype)
    return jnp.abs(errors) - jnp.minimum(jnp.abs(errors), rounding) + 0 * y


def _largest(sizes: Sizes) -> Scalar:
    """The maximum. XLA takes that of one long axis in windows, which it does not vectorise."""
    lanes = jnp.pad(sizes, (0, -len(sizes) % _LANES)).reshape(-1, _LANES)
    return jnp.max(once(jnp.max(once(lanes), axis=0)))


def _origin(y: Values) -> Position:
    return Position(jnp.zeros((), np.int32), jnp.zeros((), y.dtype), y)


def _moved(position: Position, stride: Scalar, y: Values) -> Position:
    count, share, old = position
    moves = stride > 0
    return Position(count + moves.astype(np.int32), share + stride, jnp.where(moves, y, old))


def _search(scheme: Scheme, start: Values, needed: Flag, *, keep: bool) -> tuple[Any, Any]:
    eps = float(jnp.finfo(start.dtype).eps)
    most = scheme.effort.most_retraced if keep else scheme.effort.most_attempts

    def try_step(search: _Search) -> _Search:
        position, stride, before, peak, undefined, attempts, strides = search
        y, errors = scheme.attempt(position, stride)
        errors, after = lax.stop_gradient(
            (errors, scheme.scale(lax.stop_gradient(y), position.taken))
        )
        # Growth from zero has the same relative error at any stride, so it is judged against the
        # growth over the whole interval. A variance's decay is followed until its root is lost
        # in the rounding of its peak, unless that takes strides that the clock can barely count.
        scale = jnp.where(before == 0, after / stride, jnp.maximum(before, after))
        negligible = jnp.clip((eps / stride) ** 3, eps**2, scheme.tolerance) * peak
        steps = position.taken.astype(y.dtype)
        strictness = jnp.clip(steps / _FEW_STEPS, 1, scheme.effort.tightening)
        allowed = scheme.tolerance / strictness * jnp.maximum(scale, negligible)
        ratios = jnp.where(errors == 0, 0, jnp.minimum(errors / allowed, _HOPELESS))
        # A wild attempt can stay finite while its scale overflows, which would excuse any error.
        ratio = _largest(jnp.where(jnp.isfinite(errors + after), ratios, jnp.inf))
        finite, active = ratio < jnp.inf, stride > 0
        accepted = active & finite & (ratio <= 1)
        taken = jnp.where(accepted, stride, 0)
        position = _moved(position, taken, y)
        growth = jnp.clip(_SAFETY * ratio ** (-1 / scheme.order), 0.1, 5)
        stride = stride * growth
        # After a success the safety factor is given up, if that spares a last sliver of a step.
        stride = jnp.where(accepted & (stride >= _SAFETY * (1 - position.share)), 1, stride)
        stride = jnp.minimum(stride, scheme.longest_stride)
        moves_time = stride > eps * jnp.maximum(position.share, eps)
        if strides is not None:
            strides = lax.dynamic_update_index_in_dim(strides, taken, attempts, 0)
        return _Search(
            position,
            jnp.where(moves_time, jnp.minimum(stride, 1 - position.share), 0),
            jnp.where(accepted, after, before),
            jnp.where(accepted, jnp.maximum(peak, after), peak),
            jnp.where(active, ~finite, undefined),
            attempts + 1,
            strides,
        )

    def goes_on(search: _Search) -> Flag:
        return unvmap_any(search.stride > 0) & (search.attempts < most)

    origin, undefined = _origin(start), ~all_finite(start)
    scale = lax.stop_gradient(scheme.scale(lax.stop_gradient(start), origin.taken))
    first_stride = jnp.minimum(scheme.first_stride, scheme.longest_stride)
    stride = jnp.where(needed & ~undefined, first_stride, 0).astype(start.dtype)
    strides = jnp.zeros(most, start.dtype) if keep else None
    search = _Search(origin, stride, scale, scale, undefined, origin.taken, strides)
    search = lax.while_loop(goes_on, try_step, search)
    arrived = ~needed | (search.position.share >= 1 - eps)
    return (search.position.y, arrived, search.undefined), search.strides


def _retrace(
    attempt: Callable[..., tuple[Values, Sizes]], start: Values, strides: Strides
) -> Values:
    """Take the given steps. Blocks without any are skipped, and checkpoints bound the memory."""

    @partial(jax.checkpoint, prevent_cse=False)
    def take(position: Position, strides: Float[Array, "..."]) -> tuple[Position, None]:
        def proceed(position: Position) -> Position:
            if strides.ndim:
                return lax.scan(take, position, strides)[0]
            return _moved(position, strides, attempt(position, strides)[0])

        return lax.cond(unvmap_any(jnp.any(strides > 0)), proceed, lambda x: x, position), None

    block = math.isqrt(len(strides) - 1) + 1
    blocks = jnp.pad(strides, (0, block**2 - len(strides))).reshape(block, block)
    return take(_origin(start), blocks)[0].y


def controlled(
    scheme: Scheme, start: Values, needed: Flag, *, reverse: bool
) -> tuple[Values, Flag]:
    """The state at the end of the interval, or `start` if that is not `needed`.

    A failure gives NaN. The flag is false if the cause was the accuracy, not a NaN in the model.
    Without `reverse`, forward derivatives go through the search itself.
    """
    if reverse:
        end, arrived, undefined = _reversible(scheme, start, needed)
    else:
        end, arrived, undefined = _search(scheme.for_derivatives(), start, needed, keep=False)[0]
    # A product, so that the derivative of a failure is NaN as well.
    return end * jnp.where(arrived, 1, jnp.nan), arrived | undefined


def _reversible(scheme: Scheme, start: Values, needed: Flag) -> tuple[Values, Flag, Flag]:
    attempt, attempt_closure = trace(scheme.attempt, _origin(start), jnp.zeros((), start.dtype))
    scale, scale_closure = trace(scheme.scale, start, _origin(start).taken)
    stable, stable_closure = trace(lambda: jnp.asarray(scheme.stable_stride(), start.dtype))
    first, second = len(attempt_closure), len(attempt_closure) + len(scale_closure)

    def unpack(arrays: Sequence[Array]) -> tuple[Scheme, Values, Flag]:
        start, needed, longest_stride, *closure = arrays
        bound = scheme._replace(
            attempt=partial(attempt, closure[:first]),
            scale=partial(scale, closure[first:second]),
            longest_stride=longest_stride,
            stable_stride=partial(stable, closure[second:]),
        )
        return bound, start, needed

    @jax.custom_jvp
    def run(*arrays: Array) -> tuple[Values, Flag, Flag]:
        return _search(*unpack(arrays), keep=False)[0]

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        bound, start, needed = unpack(lax.stop_gradient(primals))
        (_, *flags), strides = _search(bound.for_derivatives(), start, needed, keep=True)
        moving = [not isinstance(x, SymbolicZero) for x in tangents]

        def retrace(*arrays: Array) -> Values:
            bound, start, _ = unpack(merged(primals, moving, arrays))
            return _retrace(bound.attempt, start, strides)

        end, slope = jax.jvp(retrace, chosen(primals, moving), chosen(tangents, moving))
        still = np.zeros((), jax.dtypes.float0)
        return (end, *flags), (slope, still, still)

    closure = *attempt_closure, *scale_closure, *stable_closure
    return run(start, needed, scheme.longest_stride, *closure)

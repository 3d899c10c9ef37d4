"""Cuts an interval at the model's breakpoints, so that no step of a solver crosses one."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import checkpointed, if_any
from .._data.time import Interval
from .._model.fields import as_array, evaluate_field
from .._model.status import Cause
from .._model.system import System
from .._numerics.arrays import Flag, Scalar, reciprocal, select

SolvePiece = Callable[[Interval, PyTree, Int[Array, ""], Flag], tuple[PyTree, Flag]]
"""Carries a state over a piece, given the piece's number and whether it takes any time."""

_CLEARANCE = 4  # rounding errors, so that a test such as t / 24 > p / 24 falls on the right side


def breakpoints_of(system: System, u: PyTree) -> Float[Array, " k"] | None:
    """Give the times at which the dynamics are discontinuous, or None if there are none."""
    if (field := system.model.breakpoints) is None:
        return None
    times = evaluate_field(field, partial(as_array, "breakpoints"), u, system.params)
    return times.ravel() if times.size else None


def breakpoint_checks(system: System, interval: Interval) -> list[tuple[Flag, Cause]]:
    """Make the check that no breakpoint is NaN, if there are any."""
    times = breakpoints_of(system, interval.u)
    return [] if times is None else [(~jnp.isnan(times).any(), Cause.BREAKPOINTS)]


class _OpenInterval(Interval):
    """An interval in which the model sees only times that lie strictly between the ends."""

    def at(self, fraction: Scalar) -> tuple[Scalar, PyTree]:
        """Keep t a few rounding errors clear of the ends, or else just before the end."""
        t, u = super().at(fraction)
        size = jnp.maximum(jnp.abs(self.start), jnp.abs(self.end)) + self.duration
        margin = _CLEARANCE * float(jnp.finfo(t.dtype).eps) * size
        inside = jnp.minimum(jnp.maximum(t, self.start + margin), self.end - margin)
        return t + lax.stop_gradient(inside - t), u


def in_pieces(
    solve: SolvePiece, start: PyTree, interval: Interval, breakpoints: Float[Array, " k"]
) -> tuple[PyTree, Flag]:
    """Find the state at the interval's end, and whether the solver was accurate in every piece.

    A breakpoint on a row belongs to the interval that starts there. The piece before it lasts no
    time, but still carries the derivative with respect to the breakpoint.
    """
    inside = (breakpoints >= interval.start) & (breakpoints < interval.end)
    cuts, count = jnp.sort(jnp.where(inside, breakpoints, interval.end)), jnp.sum(inside)
    numbers = lax.iota(count.dtype, len(cuts) + 1)
    times = jnp.concatenate([interval.start[None], cuts, interval.end[None]])
    offsets = jnp.where(numbers < count, times[1:] - interval.start, interval.duration)
    offsets = jnp.concatenate([jnp.zeros_like(offsets[:1]), offsets])
    instant = float(jnp.finfo(offsets.dtype).eps) * interval.duration

    per_time = reciprocal(interval.duration, interval.duration > 0)

    def cross(carry: tuple[PyTree, Flag], inputs: tuple[Array, ...]) -> tuple[PyTree, None]:
        number, first, last, opening, closing = inputs
        length, exists = closing - opening, number <= count
        duration = length + lax.stop_gradient(jnp.maximum(instant - length, 0))
        u, u_end = interval.at(opening * per_time)[1], interval.ramps_at(closing * per_time)
        piece = _OpenInterval(first, last, duration, u, u_end)

        def proceed() -> tuple[PyTree, Flag]:
            end, accurate = solve(piece, carry[0], number.astype(np.int32), length > instant)
            return select(exists, (end, carry[1] & accurate), carry)

        return if_any(exists, proceed, lambda: carry), None

    pieces = numbers, times[:-1], times[1:], offsets[:-1], offsets[1:]
    return lax.scan(checkpointed(cross), (start, jnp.array(True)), pieces)[0]

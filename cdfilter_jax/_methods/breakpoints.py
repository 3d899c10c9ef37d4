"""Cuts an interval at the model's breakpoints, so that no step of a solver crosses one."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import checkpointed, if_any
from .._numerics.arrays import Flag, reciprocal, select
from .._problem.time import Interval

SolvePiece = Callable[[Interval, Int[Array, ""], Flag, PyTree], tuple[PyTree, Flag]]
"""Carries a state over a piece, given its number and whether it takes any time."""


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

    def input_at(offset: Array) -> PyTree:
        return interval.at(offset * reciprocal(interval.duration, interval.duration > 0))[1]

    def cross(carry: tuple[PyTree, Flag], inputs: tuple[Array, ...]) -> tuple[PyTree, None]:
        number, first, last, opening, closing = inputs
        length, exists = closing - opening, number <= count
        duration = length + lax.stop_gradient(jnp.maximum(instant - length, 0))
        u_end = None if interval.u_end is None else input_at(closing)
        piece = Interval(first, last, duration, input_at(opening), u_end, open=True)

        def proceed() -> tuple[PyTree, Flag]:
            end, accurate = solve(piece, number.astype(np.int32), length > instant, carry[0])
            return select(exists, (end, carry[1] & accurate), carry)

        return if_any(exists, proceed, lambda: carry), None

    pieces = numbers, times[:-1], times[1:], offsets[:-1], offsets[1:]
    return lax.scan(checkpointed(cross), (start, jnp.array(True)), pieces)[0]

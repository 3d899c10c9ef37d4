"""Splits a sample of paths into blocks: one for each device, and small ones for a CPU's cache.

The GPU form takes the small ones side by side again.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, UInt32

from .devices import in_parts

Block = tuple[UInt32[Array, ""] | np.uint32, np.uint32]
"""The index at which a block of points starts in its sample, and the size of the whole sample."""

_Points = Float[Array, "count n"]

_BLOCK = 2048  # paths whose states stay in the cache from one step to the next
_MOST_AT_ONCE = 2 * _BLOCK


def in_blocks(
    function: Callable[[_Points, Block], _Points], starts: _Points, sharding: NamedSharding | None
) -> _Points:
    """Apply a function to all the points. It is told each block's place, for its random draws."""
    total = np.uint32(len(starts))

    def on_device(points: _Points, first: UInt32[Array, ""]) -> _Points:
        count, n = points.shape
        if count <= _MOST_AT_ONCE:
            return function(points, (first, total))
        number = -(-count // _BLOCK)
        size = -(-count // number)
        blocks = jnp.pad(points, ((0, number * size - count), (0, 0)), "edge")
        inputs = blocks.reshape(number, size, n), first + size * lax.iota(np.uint32, number)
        return lax.map(lambda x: function(x[0], (x[1], total)), inputs).reshape(-1, n)[:count]

    if sharding is None:
        return on_device(starts, jnp.zeros((), np.uint32))
    places = lax.iota(np.uint32, len(starts))
    return in_parts(lambda part: on_device(part[0], part[1][0]), (starts, places), sharding)

"""Moves independent paths in parts: one on each device, and on a CPU one block at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, UInt32

from .._numerics.sampling import Part, Points

_BLOCK = 2048  # paths whose states stay in the cache from one step to the next
_MOST_AT_ONCE = 2 * _BLOCK


def in_parts(
    move: Callable[[Points, Part], Points], starts: Points, sharding: NamedSharding | None
) -> Points:
    """`move` on all the starts. It is told each part's place, so as to draw as on the whole."""
    total = np.uint32(len(starts))

    def on_device(points: Points, first: UInt32[Array, ""]) -> Points:
        count, n = points.shape

        def at_once() -> Points:
            return move(points, (first, total))

        def in_blocks() -> Points:
            number = -(-count // _BLOCK)
            size = -(-count // number)
            blocks = jnp.pad(points, ((0, number * size - count), (0, 0)), "edge")
            inputs = blocks.reshape(number, size, n), first + size * lax.iota(np.uint32, number)
            return lax.map(lambda x: move(x[0], (x[1], total)), inputs).reshape(-1, n)[:count]

        if count <= _MOST_AT_ONCE:
            return at_once()
        return lax.platform_dependent(cpu=in_blocks, default=at_once)

    if sharding is None:
        return on_device(starts, jnp.zeros((), np.uint32))
    split = PartitionSpec(*tuple(sharding.spec)[:1])
    return jax.shard_map(
        lambda points, places: on_device(points, places[0]),
        mesh=sharding.mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )(starts, lax.iota(np.uint32, len(starts)))

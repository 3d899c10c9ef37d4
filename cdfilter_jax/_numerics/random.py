"""Random draws from a seed, which is a pair of 32-bit words that keys a counter-based generator."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._compiler import (
    Block,
    Seed,
    Words,
    fusion_barrier,
    fusion_barrier_on_pair,
    map_over_chunks,
    sine,
    threefry,
    vectorised_length,
)
from .arrays import FullOrDiagonal, Points, Vector, row_at
from .cholesky import colour

_INCREMENT = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)
_CHUNK = 128  # draws, whose loop ends as soon as they are all found


class Streams(NamedTuple):
    """A sequence of random bits for each entry of an array, named by a seed and a counter."""

    seed: tuple[Words, Words]
    counters: Words

    @staticmethod
    def of(seed: Seed, counters: Words) -> "Streams":
        """Give all the counters one seed."""
        first, second = (jnp.broadcast_to(word, counters.shape) for word in seed)
        return Streams((first, second), counters)

    def bits(self, number: Words | np.uint32) -> tuple[Words, Words]:
        """Give the two words that stand at this place in each sequence."""
        return threefry(self.seed, number, self.counters)


def in_chunks(draw: Callable[..., Array], streams: Streams, parameters: PyTree) -> Array:
    """Call `draw(streams, parameters)` on a few entries at a time, which it takes as vectors."""
    entries = jax.tree.map(jnp.ravel, (streams, parameters))
    return map_over_chunks(lambda x: draw(*x), entries, _CHUNK).reshape(streams.counters.shape)


def as_seed(key: PRNGKeyArray) -> Seed:
    """Turn a JAX key of any kind into a seed."""
    if jax.random.key_impl(key) == "threefry2x32":
        return next_seed(jax.random.key_data(key))
    return jax.random.bits(key, (2,), np.uint32)


def next_seed(seed: Seed) -> Seed:
    """Add 2⁶⁴ / φ to the seed, as a 64-bit number. Threefry's streams differ for any two seeds.

    The large increment keeps the sequences of neighbouring keys, such as 0 and 1, apart.
    """
    carries = (seed[1] + _INCREMENT[1] < _INCREMENT[1]) & np.array([True, False])
    return seed + _INCREMENT + carries.astype(np.uint32)


def split_seed(seed: Seed, count: int) -> UInt32[Array, "count 2"]:
    """Make `count` seeds that are unrelated to each other."""
    return jnp.stack(threefry(seed, np.uint32(0), lax.iota(np.uint32, count)), axis=1)


def numbered_seed(seed: Seed, number: Int[Array, ""]) -> Seed:
    """Make the one of `split_seed`'s seeds that has this number."""
    return jnp.stack(threefry(seed, np.uint32(0), number.astype(np.uint32)))


def split_keys(seed: Seed, index: Int[Array, ""] | int, count: int) -> PRNGKeyArray:
    """Make `count` JAX keys for a function of the user's, which differ for each `index`."""
    words = threefry(seed, jnp.asarray(index).astype(np.uint32), lax.iota(np.uint32, count))
    return jax.random.wrap_key_data(jnp.stack(words, axis=1), impl="threefry2x32")


def uniform(bits: Words) -> Float[Array, "..."]:
    """Turn the upper 31 of some random bits into float32 numbers that are uniform on (0, 1]."""
    return ((bits >> 1).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31


def draw_counters(rows: int, count: int, block: Block) -> Words:
    """Number the draws in a way that does not depend on how the sample is split into blocks."""
    first, sample_size = block
    row, column = (lax.broadcasted_iota(np.uint32, (rows, count), axis) for axis in (0, 1))
    return row * sample_size + column + first


@partial(jax.jit, static_argnames=("rows", "count", "dtype"), inline=True)  # traced once
def standard_normal(
    seed: Seed,
    index: Int[Array, ""] | int,
    rows: int,
    count: int,
    dtype: np.dtype,
    block: Block | None = None,
) -> Float[Array, "rows count"]:
    """Draw standard normal numbers by Box and Muller's method, independently for each `index`.

    They are drawn in float32 whatever `dtype`, which is faster, and so end at ±6.7.
    """
    width = vectorised_length(count)
    counters = draw_counters((rows + 1) // 2, width, block or (np.uint32(0), np.uint32(count)))
    along, across = box_muller(*threefry(seed, jnp.asarray(index).astype(np.uint32), counters))
    # Without a barrier, each kernel that reads the numbers would draw them again.
    halves = fusion_barrier_on_pair(along, across) if rows > 1 else [fusion_barrier(along)]
    return jnp.concatenate(halves)[:rows, :count].astype(dtype)


def box_muller(first: Words, second: Words) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Turn two random words into two independent standard normal numbers, in float32."""
    radius = jnp.sqrt(-2 * jnp.log(uniform(first)))
    angle = (uniform(second) - 0.5) * math.pi  # half a turn; the spare bit picks which half
    across = jnp.where(second & 1 == 1, radius, -radius) * sine(math.pi / 2 - jnp.abs(angle))
    return radius * sine(angle), across


def random_signs(
    seed: Seed, steps: int, rows: int, count: int, dtype: np.dtype, block: Block
) -> Callable[[Int[Array, ""]], Float[Array, "rows count"]]:
    """Draw independent values of ±1, as a function of the step. All are drawn at once, as bits."""
    shape = (steps + 31) // 32, rows, count
    counters = lax.broadcast(draw_counters(rows, count, block), shape[:1])
    words = threefry(seed, lax.broadcasted_iota(np.uint32, shape, 0), counters)[0]

    def at(step: Int[Array, ""]) -> Float[Array, "rows count"]:
        bits = row_at(words, step >> 5) >> (step & 31).astype(np.uint32)
        return jnp.where(bits & 1 == 1, dtype.type(1), dtype.type(-1))

    return at


def draw_normal(seed: Seed, mean: Vector, cov: FullOrDiagonal, count: int) -> Points:
    """Draw `count` points from N(mean, cov)."""
    return mean[None] + colour(cov, standard_normal(seed, 0, len(mean), count, mean.dtype)).T

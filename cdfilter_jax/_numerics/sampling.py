"""Random draws, resampling and the moments of a sample."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .linalg import Compact, Matrix, Moments, Vector, colour, diagonal, matmul, row_at, symmetric
from .once import once
from .tracing import OLD_COMPILER

Points = Float[Array, "count n"]
Weights = Float[Array, " count"]
Words = UInt32[Array, "..."]
Seed = UInt32[Array, " 2"]
Part = tuple[UInt32[Array, ""] | np.uint32, np.uint32]
"""Where some of a sample's points start in it, and how many it has in all."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_STRIDE = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)


@jax.jit
def threefry(key: Seed, left: Words | np.uint32, right: Words | np.uint32) -> tuple[Words, Words]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the generator behind `jax.random`.

    On CPU, JAX keeps the rounds in a loop that passes through memory. Written out, they fuse.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = lax.add(left, right)  # `lax` traces several times faster than operators
            high = lax.shift_left(right, np.uint32(bits))
            low = lax.shift_right_logical(right, np.uint32(32 - bits))
            right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        left = left + schedule[block % 3]
        # Without the brackets, jax 0.12 stops vectorising a large draw: seven times slower.
        right = right + (schedule[(block + 1) % 3] + block)
    return left, right


def as_seed(key: PRNGKeyArray) -> Seed:
    """The first of the seeds that a key of any kind stands for."""
    if jax.random.key_impl(key) == "threefry2x32":
        return next_seed(jax.random.key_data(key))
    return jax.random.bits(key, (2,), np.uint32)


def next_seed(seed: Seed) -> Seed:
    """The seed plus 2⁶⁴ / φ, as a 64-bit number; Threefry's streams differ for any two seeds.

    The long stride keeps the sequences of neighbouring keys, such as 0 and 1, apart.
    """
    carries = (seed[1] + _STRIDE[1] < _STRIDE[1]) & np.array([True, False])
    return seed + _STRIDE + carries.astype(np.uint32)


def seeds(seed: Seed, count: int) -> UInt32[Array, "count 2"]:
    """`count` seeds that are unrelated to each other."""
    return jnp.stack(threefry(seed, np.uint32(0), lax.iota(np.uint32, count)), axis=1)


def _unit(bits: Words) -> Float[Array, "..."]:
    """Uniform on (0, 1] in float32, from the upper 31 bits."""
    return ((bits >> 1).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31


def _sine(angle: Float[Array, "..."]) -> Float[Array, "..."]:
    """sin on [-π/2, π/2] to float32's precision. XLA's own sine is not vectorised."""
    series = jnp.ones_like(angle)
    for power in range(11, 1, -2):
        series = 1 - series * angle**2 * (1 / (power * (power - 1)))
    return angle * series


def _counters(rows: int, count: int, part: Part) -> Words:
    """A number for each draw, which does not depend on how the sample is split."""
    first, total = part
    row, column = (lax.broadcasted_iota(np.uint32, (rows, count), axis) for axis in (0, 1))
    return row * total + column + first


@partial(jax.jit, static_argnames=("rows", "count", "dtype"), inline=True)  # traced once
def standard_normal(
    seed: Seed,
    index: Int[Array, ""] | int,
    rows: int,
    count: int,
    dtype: np.dtype,
    part: Part | None = None,
) -> Float[Array, "rows count"]:
    """Standard normal numbers by Box and Muller's method, independent for each `index`.

    They are drawn in float32 whatever `dtype`, which is faster, and so end at ±6.7.
    """
    # XLA shares a large draw among threads, and stops vectorising it unless the shares are equal.
    width = count if count < 500 else count + -count % 48
    counters = _counters((rows + 1) // 2, width, part or (np.uint32(0), np.uint32(count)))
    first, second = threefry(seed, jnp.asarray(index).astype(np.uint32), counters)
    radius = jnp.sqrt(-2 * jnp.log(_unit(first)))
    angle = (_unit(second) - 0.5) * math.pi  # half a turn; the spare bit picks which half
    across = jnp.where(second & 1 == 1, radius, -radius) * _sine(math.pi / 2 - jnp.abs(angle))
    along = radius * _sine(angle)
    if rows > 1 and not OLD_COMPILER:  # a CPU kernel has one result: each half would redo it all
        pair = once(lax.complex(along, across))
        along, across = pair.real, pair.imag
    return jnp.concatenate([along, across])[:rows, :count].astype(dtype)


def coin_flips(
    seed: Seed, steps: int, rows: int, count: int, dtype: np.dtype, part: Part
) -> Callable[[Int[Array, ""]], Float[Array, "rows count"]]:
    """Independent draws of ±1, as a function of the step. All are drawn at once, as bits."""
    shape = (steps + 31) // 32, rows, count
    counters = lax.broadcast(_counters(rows, count, part), shape[:1])
    words = threefry(seed, lax.broadcasted_iota(np.uint32, shape, 0), counters)[0]

    def at(step: Int[Array, ""]) -> Float[Array, "rows count"]:
        bits = row_at(words, step >> 5) >> (step & 31).astype(np.uint32)
        return jnp.where(bits & 1 == 1, dtype.type(1), dtype.type(-1))

    return at


def draw_normal(seed: Seed, mean: Vector, cov: Compact, count: int) -> Points:
    """`count` draws from N(mean, cov)."""
    return mean[None] + colour(cov, standard_normal(seed, 0, len(mean), count, mean.dtype)).T


def weighted_moments(points: Points, weights: Weights) -> Moments:
    """Σ w x and Σ w (x - mean)(x - mean)ᵀ, for weights that sum to one."""
    offsets = points - points[:1]  # keeps the result exact where the points agree
    shift = matmul(weights[None], offsets)
    anomalies = offsets - shift
    cov = matmul(anomalies.T, weights[:, None] * anomalies)
    return Moments(points[0] + shift[0], symmetric(cov))


def centred(points: Float[Array, "rows columns"], axis: int = 0) -> Float[Array, "rows columns"]:
    """The points along an axis less their mean; exactly zero where they agree."""
    offsets = points - lax.slice_in_dim(points, 0, 1, axis=axis)
    return offsets - jnp.mean(offsets, axis=axis, keepdims=True)


class Ensemble(NamedTuple):
    """Equally likely states, with their mean and their variances by the divisor count - 1."""

    members: Points
    mean: Vector
    variances: Vector

    @staticmethod
    def of(members: Points) -> "Ensemble":
        """The ensemble of these members."""
        anomalies = centred(members)
        variances = jnp.sum(anomalies**2, axis=0) / (len(members) - 1)
        return Ensemble(members, members[0] - anomalies[0], variances)

    @property
    def cov(self) -> Matrix:
        """The sample covariance, which is formed only when asked for."""
        anomalies = centred(self.members)
        return symmetric(matmul(anomalies.T, anomalies)) / (len(anomalies) - 1)

    @property
    def sample(self) -> tuple[Points, Weights]:
        """The members and their weights."""
        shape = self.members.shape[:-1]
        return self.members, jnp.full(shape, 1 / shape[-1], self.members.dtype)


class Cloud(NamedTuple):
    """Weighted states. The moments date from before any resampling, which only adds noise."""

    particles: Points
    log_weights: Weights
    mean: Vector
    cov: Matrix

    @staticmethod
    def of(particles: Points, log_weights: Weights) -> "Cloud":
        """The cloud of these particles, whose weights sum to one."""
        return Cloud(particles, log_weights, *weighted_moments(particles, jnp.exp(log_weights)))

    @property
    def variances(self) -> Vector:
        """The covariance's diagonal."""
        return diagonal(self.cov)

    @property
    def sample(self) -> tuple[Points, Weights]:
        """The particles and their weights."""
        return self.particles, jnp.exp(self.log_weights)


def weighted_quantile(
    values: Float[Array, " count"], weights: Weights, levels: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    """The least values whose cumulative weights reach the levels."""
    values, weights = lax.sort_key_val(values, weights)
    totals = jnp.cumsum(weights)
    marks = jnp.maximum(levels * totals[-1], jnp.finfo(totals.dtype).tiny)
    return values[jnp.searchsorted(totals, marks)] + 0 * marks  # NaN weights give NaN


def systematic_resample(seed: Seed, weights: Weights) -> Int[Array, " count"]:
    """The particles under the marks (i + q) / count on the cumulative weights, q ~ U[0, 1)."""
    count, dtype = len(weights), weights.dtype
    offset = 1 - _unit(threefry(seed, np.uint32(0), np.uint32(0))[0]).astype(dtype)
    return _under(weights, (jnp.arange(count, dtype=dtype) + offset) / count)


def independent_draws(seed: Seed, weights: Weights, count: int) -> Int[Array, " draws"]:
    """`count` particles, each drawn by its weight."""
    bits = threefry(seed, np.uint32(0), lax.iota(np.uint32, count))[0]
    return _under(weights, 1 - _unit(bits).astype(weights.dtype))


def _under(weights: Weights, marks: Float[Array, " marks"]) -> Int[Array, " marks"]:
    totals = jnp.cumsum(weights)
    marks = jnp.minimum(marks, 1 - jnp.finfo(marks.dtype).eps)  # rounding can take one to 1
    return jnp.searchsorted(totals, marks * totals[-1], side="right")

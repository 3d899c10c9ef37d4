"""Random draws, resampling and the moments of a sample."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .linalg import Compact, Moments, Vector, colour, matmul, symmetric

Points = Float[Array, "count n"]
Weights = Float[Array, " count"]
Words = UInt32[Array, "..."]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: UInt32[Array, " 2"], left: Words, right: Words) -> tuple[Words, Words]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the generator behind `jax.random`.

    On CPU, JAX keeps the rounds in a loop that passes through memory. Written out, they fuse.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[block % 3]
        right = right + (schedule[(block + 1) % 3] + block)
    return left, right


def normal_stream(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype
) -> Callable[[Int[Array, ""] | int], Float[Array, "*shape"]]:
    """A function that gives independent standard normal numbers for each step's index.

    They are drawn from 24 bits in float32 whatever `dtype`, and so end at ±5.4.
    """
    words = jax.random.bits(key, (2,), np.uint32)

    def draw(index: Int[Array, ""] | int) -> Float[Array, "*shape"]:
        counters = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
        bits, _ = threefry(words, jnp.asarray(index).astype(np.uint32), counters)
        odd = (bits >> 7 | 1).astype(np.int32) - 2**24  # symmetric about zero, and exact below
        return (2**0.5 * lax.erf_inv(odd.astype(np.float32) * 2.0**-24)).astype(dtype)

    return draw


def draw_normal(key: PRNGKeyArray, mean: Vector, cov: Compact, count: int) -> Points:
    """`count` draws from N(mean, cov)."""
    return mean[None] + colour(cov, normal_stream(key, (len(mean), count), mean.dtype)(0)).T


def weighted_moments(points: Points, weights: Weights) -> Moments:
    """Σ w x and Σ w (x - mean)(x - mean)ᵀ, for weights that sum to one."""
    mean = points[0] + matmul((points - points[:1]).T, weights)  # exact if the points agree
    anomalies = points - mean[None]
    return Moments(mean, symmetric(matmul(anomalies.T * weights[None], anomalies)))


def sample_moments(points: Points) -> Moments:
    """The sample mean, and the sample covariance with divisor count - 1."""
    count = len(points)
    mean, cov = weighted_moments(points, jnp.full(count, 1 / count, points.dtype))
    return Moments(mean, cov * (count / (count - 1)))


def systematic_resample(key: PRNGKeyArray, weights: Weights) -> Int[Array, " count"]:
    """The particles under the marks (i + q) / count on the cumulative weights, q ~ U[0, 1)."""
    count, dtype = len(weights), weights.dtype
    totals = jnp.cumsum(weights)
    marks = (jnp.arange(count, dtype=dtype) + jax.random.uniform(key, (), dtype)) / count
    # Rounding can push the last mark past the total; it then belongs to whoever reaches that.
    last = jnp.argmax(totals).astype(np.int32)
    return jnp.minimum(jnp.searchsorted(totals, marks * totals[-1], side="right"), last)

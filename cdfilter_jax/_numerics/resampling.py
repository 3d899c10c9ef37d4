"""Draws the indices of particles according to their weights."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import Seed, threefry
from .arrays import Weights
from .random import uniform


def systematic_resample(seed: Seed, weights: Weights) -> Int[Array, " count"]:
    """Pick the particles at which the cumulative weight passes (i + q) / count, with q ~ U[0, 1).

    Each particle gets count × weight copies, rounded up or down. Those are counted in one pass.
    """
    count, dtype = len(weights), weights.dtype
    q = 1 - uniform(threefry(seed, np.uint32(0), np.uint32(0))[0]).astype(dtype)
    cumulative = _cumulative(weights)
    ends = jnp.ceil(cumulative / cumulative[-1] * count - q).astype(np.int32)
    # Rounding must leave no copy to the weightless particles at the end.
    ends = jnp.where(cumulative >= cumulative[-1], count, jnp.maximum(ends, 0))
    return jnp.cumsum(jnp.zeros(count, np.int32).at[ends].add(1, mode="drop"), dtype=np.int32)


def _cumulative(weights: Weights) -> Weights:
    """Sum up the weights, in proportion, so that the sum stays level at a weight of zero.

    XLA sums in blocks, whose rounding in float32 would now and then pick a weightless particle.
    Whole numbers have no rounding.
    """
    if weights.dtype != np.float32:
        return jnp.cumsum(weights)
    parts = jnp.round(weights * (2.0**30 / jnp.sum(weights))).astype(np.int32)
    return jnp.cumsum(parts, dtype=np.int32).astype(np.float32)


def multinomial_resample(seed: Seed, weights: Weights, count: int) -> Int[Array, " draws"]:
    """Pick `count` particles independently of each other."""
    bits = threefry(seed, np.uint32(0), lax.iota(np.uint32, count))[0]
    return _inverse_cdf(weights, 1 - uniform(bits).astype(weights.dtype))


def _inverse_cdf(weights: Weights, levels: Float[Array, " draws"]) -> Int[Array, " draws"]:
    cumulative = jnp.cumsum(weights)
    levels = jnp.minimum(levels, 1 - jnp.finfo(levels.dtype).eps)  # rounding can take one to 1
    return jnp.searchsorted(cumulative, levels * cumulative[-1], side="right")

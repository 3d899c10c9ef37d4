"""Distributions that are represented by a sample of states, and their resampling."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import Seed, matmul, threefry
from .arrays import Matrix, Points, Vector, Weights, diagonal, symmetric
from .moments import centred, weighted_moments
from .random import uniform


class Ensemble(NamedTuple):
    """Equally likely states, with their mean and their variances by the divisor count - 1."""

    members: Points
    mean: Vector
    variances: Vector

    @staticmethod
    def of(members: Points) -> "Ensemble":
        """Compute the moments of these members."""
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


class WeightedParticles(NamedTuple):
    """Particles with weights. The moments date from before resampling, which only adds noise."""

    particles: Points
    log_weights: Weights
    mean: Vector
    cov: Matrix

    @staticmethod
    def of(particles: Points, log_weights: Weights) -> "WeightedParticles":
        """Compute the moments of these particles, whose weights sum to one."""
        return WeightedParticles(
            particles, log_weights, *weighted_moments(particles, jnp.exp(log_weights))
        )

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
    """Find the least values whose cumulative weights reach the levels."""
    values, weights = lax.sort_key_val(values, weights)
    cumulative = jnp.cumsum(weights)
    targets = jnp.maximum(levels * cumulative[-1], jnp.finfo(cumulative.dtype).tiny)
    return values[jnp.searchsorted(cumulative, targets)] + 0 * targets  # NaN weights give NaN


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

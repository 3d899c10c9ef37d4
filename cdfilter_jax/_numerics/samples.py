"""Distributions that are represented by a sample of states."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compiler import matmul
from .arrays import Matrix, Points, Vector, Weights, diagonal, symmetric
from .moments import centred, weighted_moments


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

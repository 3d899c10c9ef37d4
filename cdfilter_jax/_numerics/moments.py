"""The mean and covariance of a distribution or of a sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compiler import matmul, symmetric_field
from .arrays import Matrix, Points, Vector, Weights, diagonal, symmetric


@symmetric_field("cov")
class Moments(NamedTuple):
    """A mean `(n,)` and a symmetric covariance `(n, n)`."""

    mean: Vector
    cov: Matrix

    @property
    def variances(self) -> Vector:
        """The covariance's diagonal."""
        return diagonal(self.cov)


def weighted_moments(points: Points, weights: Weights) -> Moments:
    """Compute m = Σ wᵢ xᵢ and P = Σ wᵢ (xᵢ - m) (xᵢ - m)ᵀ, for weights that sum to one."""
    offsets = points - points[:1]  # keeps the result exact where the points agree
    shift = matmul(weights[None], offsets)
    anomalies = offsets - shift
    cov = matmul(anomalies.T, weights[:, None] * anomalies)
    return Moments(points[0] + shift[0], symmetric(cov))


def centred(points: Float[Array, "rows columns"], axis: int = 0) -> Float[Array, "rows columns"]:
    """Subtract the mean along an axis. The result is exactly zero where the points agree."""
    offsets = points - lax.slice_in_dim(points, 0, 1, axis=axis)
    return offsets - jnp.mean(offsets, axis=axis, keepdims=True)

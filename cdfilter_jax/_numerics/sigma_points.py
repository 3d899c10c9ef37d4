"""The scaled unscented transform, summed as differences from the centre point.

With c = α² (n + κ), each outer point weighs 1 / 2c, and the centre's covariance weight exceeds
its mean weight by 1 - α² + β. Written in differences, the centre's own large weight cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import Matrix, Vector, matmul

Values = Float[Array, "2*n+1 k"]
"""A function's values at the centre, at the points on the plus side, and on the minus side."""


class SigmaRule(NamedTuple):
    """The parameters of the transform: `spread` is c, and `excess` is β - α²."""

    spread: float
    excess: float

    def points(self, mean: Vector, factor: Matrix) -> Values:
        """The mean, and the mean ± √c times each column of the covariance's factor."""
        offsets = self.spread**0.5 * factor.T
        return mean[None] + jnp.concatenate([jnp.zeros_like(mean)[None], offsets, -offsets])

    def mean(self, values: Float[Array, "2*n+1 *shape"]) -> Float[Array, "*shape"]:
        """Σ Wₘ values."""
        return values[0] + jnp.sum(values[1:] - values[:1], axis=0) / (2 * self.spread)

    def slopes(self, values: Values) -> Float[Array, "k n"]:
        """Central differences D along the factor's columns: the cross-covariance is L Dᵀ."""
        plus, minus = jnp.split(values[1:], 2)
        return (plus - minus).T / (2 * self.spread**0.5)

    def curvature_cov(self, values: Values) -> Float[Array, "k k"]:
        """The part of the covariance that the slopes do not explain; zero for a linear map."""
        plus, minus = jnp.split(values[1:] - values[:1], 2)
        bends = (plus + minus) / 2
        shift = jnp.sum(bends, axis=0) / self.spread
        return matmul(bends.T, bends) / self.spread + self.excess * jnp.outer(shift, shift)

"""What every filter knows of the state, whatever form it keeps that in: its moments."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compiler import matmul, symmetric_field
from .arrays import Flag, Matrix, Points, Vector, Weights, all_finite, diagonal, symmetric
from .rounding import is_valid


class Belief(Protocol):
    """A filter's distribution of the state: a named tuple of arrays that has these moments."""

    @property
    def mean(self) -> Vector: ...

    @property
    def cov(self) -> Matrix: ...

    @property
    def variances(self) -> Vector: ...


def sample_of(belief: Belief) -> tuple[Points, Weights] | None:
    """Give the points and weights of a belief that is a sample."""
    return getattr(belief, "sample", None)


def is_valid_belief(belief: Belief) -> Flag:
    """Test the moments. A sample's covariance is always valid, and may be too large to form."""
    cov = belief.cov if sample_of(belief) is None else belief.variances
    return all_finite(belief.mean) & is_valid(cov)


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

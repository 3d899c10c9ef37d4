"""The scaled unscented transform.

With c = α² (n + κ), the sigma points and their weights for the mean and the covariance are

    x₀ = m              Wm = 1 - n / c      Wc = Wm + 1 - α² + β
    x±ᵢ = m ± √c Lᵢ      Wm = Wc = 1 / 2c    where L Lᵀ = P

The sums are written in differences from the centre point, so that its large weight cancels. The
covariance of a function's values z is Σ Wc (z - ẑ) (z - ẑ)ᵀ = D Dᵀ + `error_cov`, and their
covariance with x is L Dᵀ, where D are the `central_differences`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import fusion_barrier, matmul
from .arrays import Matrix, Vector, flushed, reciprocal, safe_sqrt
from .cholesky import ldl
from .linearisation import Linearisation
from .moments import Moments

Values = Float[Array, "2*n+1 k"]
"""A function's values at the centre, at the points on the plus side, and on the minus side."""


class UnscentedTransform(NamedTuple):
    """The transform with the parameters c = α² (n + κ) and `excess` = β - α²."""

    c: float
    excess: float

    def points(self, mean: Vector, L: Matrix) -> Values:
        """Place the points: the mean, and the mean ± √c times each column of L."""
        offsets = self.c**0.5 * L.T
        return mean[None] + jnp.concatenate([jnp.zeros_like(mean)[None], offsets, -offsets])

    def mean(self, values: Float[Array, "2*n+1 *shape"]) -> Float[Array, "*shape"]:
        """Compute ẑ = Σ Wm z."""
        return values[0] + jnp.sum(values[1:] - values[:1], axis=0) / (2 * self.c)

    def central_differences(self, values: Values) -> Float[Array, "k n"]:
        """Compute D, whose column i is (z₊ᵢ - z₋ᵢ) / 2√c."""
        plus, minus = jnp.split(values[1:], 2)
        return (plus - minus).T / (2 * self.c**0.5)

    def error_cov(self, values: Values) -> Float[Array, "k k"]:
        """Compute the linearisation-error covariance, which is zero for a linear function."""
        plus, minus = jnp.split(values[1:] - values[:1], 2)
        second = (plus + minus) / 2  # the second differences
        shift = jnp.sum(second, axis=0) / self.c
        return matmul(second.T, second) / self.c + self.excess * jnp.outer(shift, shift)


class SigmaPoints(NamedTuple):
    """The points centre ± √c Lᵢ. `L_inverse` undoes L in the directions that have any variance."""

    transform: UnscentedTransform
    centre: Vector
    points: Values
    L_inverse: Matrix

    def regress(self, values: Values, jacobian: Float[Array, "k n"] | None) -> Linearisation:
        """Linearise a function statistically: give E[z], Cov(z, x) P⁻¹ and the error covariance.

        Given the function's `jacobian`, the points supply only what that leaves over. This changes
        nothing, except in a direction whose variance is zero or lost in rounding, along which the
        points see no change.
        """
        rest = values - values[:1]
        if jacobian is not None:
            jacobian, rest = fusion_barrier(jacobian), fusion_barrier(rest)
            rest -= matmul(self.points - self.centre[None], jacobian.T)
            sizes = jnp.abs(values) + matmul(jnp.abs(self.points), jnp.abs(jacobian.T))
            rest = flushed(rest, jnp.abs(rest) < 2 * float(jnp.finfo(rest.dtype).eps) * sizes)
        fitted = matmul(
            fusion_barrier(self.transform.central_differences(rest)), fusion_barrier(self.L_inverse)
        )
        fitted = fitted if jacobian is None else fusion_barrier(jacobian + fitted)
        mean = values[0] + self.transform.mean(rest)
        return Linearisation(mean, fitted, self.transform.error_cov(rest))


def sigma_points(
    transform: UnscentedTransform,
    belief: Moments,
    least: float = 0,
    shrinkage: Callable[[Vector, Matrix], Vector | None] = lambda mean, offsets: None,
) -> SigmaPoints:
    """Place the points m ± √c Lᵢ, each pair drawn in by any factor that `shrinkage` gives it.

    No pivot of the covariance counts as less than the fraction `least` of its variance.
    """
    mean, cov = belief
    lower, pivots, lower_inverse = ldl(cov, jnp.asarray(np.eye(len(mean)), mean.dtype))
    floors = least * belief.variances if least else 0
    lengths = safe_sqrt(jnp.where(pivots < floors, floors, pivots))
    factors = shrinkage(mean, transform.c**0.5 * lower * lengths[None])
    lengths = lengths if factors is None else lengths * factors
    L = lower * lengths[None]
    # Points within the rounding of the mean see no change, and their derivatives are noise.
    # A pair counts if it moves any state: one that has decayed may still explain the others.
    apart = jnp.any(jnp.abs(L) > float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)[:, None], axis=0)
    inverse = lower_inverse * reciprocal(lengths, apart)[:, None]
    return SigmaPoints(transform, mean, transform.points(mean, L), inverse)

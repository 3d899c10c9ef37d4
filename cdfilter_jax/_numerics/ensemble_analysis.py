"""The analysis, or measurement update, of an ensemble Kalman filter.

Every analysis moves each member by a combination of the ensemble's anomalies, which are the members
less their mean. Channels that are not used must come in as zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._compiler import matmul
from .arrays import (
    Channels,
    Flag,
    FullOrDiagonal,
    Observed,
    Points,
    Scalar,
    dense,
    diagonal,
    safe_sqrt,
)
from .channels import log_density, restrict
from .cholesky import cholesky, ldl
from .rounding import MOST_ROUNDING

Square = Float[Array, "count count"]
Columns = Float[Array, "ny count"]

_SUMMED = 3  # rounding errors in a sample's covariance


class EnsembleTransform(NamedTuple):
    """The matrix Δ of an analysis, by which member j moves Σₗ Δⱼₗ (xₗ - mean).

    Δ is `weights`, or `weights @ basis`. With three axes, each state has a Δ of its own.
    """

    weights: Float[Array, "*n count rank"]
    basis: Float[Array, "rank count"] | None = None

    def increments(self, anomalies: Points) -> Points:
        """Multiply the anomalies by Δ."""
        if self.weights.ndim == 3:
            return jnp.sum(self.weights * anomalies.T[:, None, :], axis=2).T
        reduced = anomalies if self.basis is None else matmul(self.basis, anomalies)
        return matmul(self.weights, reduced)

    def matrix(self) -> Float[Array, "*n count count"]:
        """Form Δ in full."""
        return self.weights if self.basis is None else matmul(self.weights, self.basis)


class ObservationEnsemble(NamedTuple):
    """The ensemble as the sensors see it.

    Attributes:
        anomalies: Z, whose column i is h(xᵢ) - ŷ, where ŷ is the mean of h(xᵢ).
        innovation: e = y - ŷ.
        perturbations: standard normal numbers, or None for the deterministic analysis.
    """

    anomalies: Columns
    innovation: Channels
    perturbations: Columns | None


def observation_space_analysis(
    seen: ObservationEnsemble, S: Float[Array, "ny ny"], R: FullOrDiagonal, used: Observed
) -> tuple[EnsembleTransform, Scalar, Flag]:
    """Do the analysis with the Kalman gain, given S = Z Zᵀ / (count - 1) + R. R may be singular.

        K = X Zᵀ S⁻¹ / (count - 1)      where X holds the anomalies of the states
        xᵢ ← xᵢ + K (y + vᵢ - h(xᵢ))      with vᵢ ~ N(0, R)

    The result is the part of that which multiplies X. Without perturbations, the mean moves by K e
    and the anomalies by Andrews's gain Pxy S^-ᵀ/² (S^½ + R^½)⁻¹.

    Returns:
        The transform, the log-likelihood log N(e; 0, S), and False if rounding has swamped the
        noise of a sensor that has any.
    """
    Z, innovation, perturbations = seen
    count, sqrt_R = Z.shape[1], dense(cholesky(restrict(R, used)))
    v = [] if perturbations is None else [matmul(sqrt_R, perturbations)]
    # With S = L D Lᵀ, the channels become independent after a multiplication by L⁻¹.
    columns = jnp.column_stack([innovation, Z, *v])
    L, variances, solved = ldl(restrict(S, used), columns)
    solved_e, solved_Z, solved_v = jnp.split(solved, [1, 1 + count], axis=1)
    if perturbations is None:
        std = safe_sqrt(variances)
        deviations = std[:, None] * solve_triangular(L * std[None] + sqrt_R, Z, lower=True)
    else:
        deviations = solved_Z - solved_v
    innovations = solved_e - deviations  # one for each member
    transform = EnsembleTransform(innovations.T, solved_Z / (variances[:, None] * (count - 1)))

    # The gain errs by the rounding of S over a pivot, and leaves that much of the variance behind.
    rounding, noise = _SUMMED * float(jnp.finfo(S.dtype).eps) * diagonal(S), diagonal(R)
    left = rounding / jnp.abs(variances) * rounding
    swamped = used & (noise > 0) & (left > MOST_ROUNDING * noise)
    return transform, log_density(solved_e[:, 0], variances, used), ~swamped.any()

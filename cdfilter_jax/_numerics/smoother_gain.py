"""The gain J of a backward pass, which regresses a state x on its successor x'.

A mode that decays without noise is blown up again on the way back, and so is its rounding error.
So the successor counts only in directions that stand well clear of rounding, and of underflow.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from .._compiler import matmul
from .arrays import (
    Matrix,
    Points,
    Scalar,
    Vector,
    Weights,
    diagonal,
    reciprocal,
    row_at,
    safe_sqrt,
    transformed_cov,
)
from .cholesky import ldl
from .moments import weighted_moments
from .rounding import MOST_ROUNDING, nearly_vanished, underflow
from .square_root import gram_schmidt

_NOISY = 1e-3  # a direction with this fraction of process noise forgets an error instead
_NARROWED = 1e-3  # of a predicted variance
_CLEAR_OF_MEAN = {"float32": 50, "float64": 1e6}  # a standard deviation over the mean's rounding


def _lost_in_mean(mean: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Give the variance below which a change of the mean is largely rounding."""
    return (_CLEAR_OF_MEAN[mean.dtype.name] * float(jnp.finfo(mean.dtype).eps) * mean) ** 2


def _lost_in_noise(directions: Float[Array, "count n"], Q: Matrix) -> Float[Array, " count"]:
    """Give the variance below which a direction, in which Q's terms cancel, is largely rounding.

    Leaving out a share c errs by √c in a mean, and keeping it by ε / c in a variance.
    """
    sizes = matmul(jnp.abs(directions), safe_sqrt(jnp.abs(diagonal(Q)))) ** 2
    return float(jnp.finfo(Q.dtype).eps) ** (2 / 3) * sizes


def _gain(cross: Matrix, cov: Matrix, cov_before: Matrix, mean: Vector) -> Matrix:
    """Compute J = Cᵀ P⁺, from the successor's covariance P and its covariance C with the state."""
    n, eps = len(cov), float(jnp.finfo(cov.dtype).eps)
    floors = jnp.maximum(eps ** (2 / 3) * diagonal(cov), eps * diagonal(cov_before))
    decays = diagonal(cov) < (1 - 100 * eps) * diagonal(cov_before)
    floors = jnp.maximum(floors, jnp.where(decays, _lost_in_mean(mean), 0))
    floors = jnp.maximum(floors, underflow(cov.dtype))
    _, pivots, solved = ldl(cov, jnp.hstack([cross, np.eye(n, dtype=cov.dtype)]), floors)
    precisions = reciprocal(pivots, pivots > floors)
    return matmul(solved[:, :n].T, precisions[:, None] * solved[:, n:])


def smoother_gain_from_factors(
    F: Matrix, propagated: Matrix, Q: Matrix, smoothed: Vector, mean: Vector
) -> tuple[Matrix, Float[Array, "n 2*n"], Float[Array, "2*n 2*n"]]:
    """Compute J, and W and D with Cov(x - J x') = W D Wᵀ, from a factor F Fᵀ of P.

    `propagated` is Φ F, and Q is the process noise's covariance. The rounding that J blows up is
    that of the successor's `smoothed` variances, which after a wide prior are far below its
    predicted ones, and that of its `mean`. J is NaN if a direction that is lost in the rounding of
    the predicted variances would have mattered beside the smoothed ones.
    """
    n, eps = len(F), float(jnp.finfo(F.dtype).eps)
    identity = jnp.asarray(np.eye(n), F.dtype)
    W = jnp.block([[propagated, identity], [F, 0 * identity]])
    D = block_diag(identity, Q)
    variances = diagonal(transformed_cov(W, D))
    sizes = jnp.maximum(variances[:n], variances[n:])
    least = (100 * eps) ** 2
    rounding = jnp.maximum(eps * smoothed * reciprocal(variances[:n], variances[:n] > 0), least)

    def floor(index: Int[Array, ""], row: Vector, pivot: Scalar) -> Scalar:
        noisy = jnp.sum(row[n:] * matmul(Q, row[n:])) > _NOISY * pivot
        of_row = row_at(sizes, index) * jnp.where(noisy, least, row_at(rounding, index))
        decays = pivot < (1 - 100 * eps) * jnp.sum(matmul(F.T, row[n:]) ** 2)
        of_mean = _lost_in_mean(jnp.sum(jnp.abs(row[n:] * mean)))
        of_row = jnp.maximum(of_row, jnp.where(decays & ~noisy, of_mean, 0))
        in_noise = _lost_in_noise(row[None, n:], Q)[0]
        return jnp.maximum(jnp.maximum(of_row, in_noise), nearly_vanished(F.dtype))

    passed_over, rest = jnp.split(gram_schmidt(W, D, n, floor)[0], 2)
    narrowed = (smoothed > underflow(F.dtype)) & (smoothed < _NARROWED * variances[:n])
    harmless = MOST_ROUNDING * smoothed + _lost_in_noise(passed_over[:, n:], Q)
    lost = narrowed & (diagonal(transformed_cov(passed_over, D)) > harmless)
    return jnp.where(lost.any(), jnp.nan, -rest[:, n:]), rest, D


def regressed_back(changes: Points, before: Points, after: Points, weights: Weights) -> Points:
    """Multiply changes in the states `after` by the sample's gain J, for those `before`."""
    n, (mean, joint) = before.shape[1], weighted_moments(jnp.hstack([before, after]), weights)
    return matmul(changes, _gain(joint[n:, :n], joint[n:, n:], joint[:n, :n], mean[n:]).T)

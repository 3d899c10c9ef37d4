"""A state given its successor: the gain of a backward pass, and what it leaves uncertain.

A mode that decays without noise is blown up again on the way back, and so is its rounding error.
So the successor counts only in directions that stand well clear of rounding.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from .factored import gram, project
from .kalman import MOST_ROUNDING
from .linalg import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    eliminate,
    matmul,
    reciprocal,
    row_at,
    underflow,
)

_NOISY = 1e-3  # a direction with this share of fresh noise forgets an error instead
_NARROWED = 1e-3  # of a predicted variance


def regression(cross: Matrix, cov: Matrix, cov_before: Matrix) -> Matrix:
    """J = Cᵀ P⁺, for the successor's covariance P and its covariance C with the state."""
    n, eps = len(cov), float(jnp.finfo(cov.dtype).eps)
    floors = jnp.maximum(eps ** (2 / 3) * diagonal(cov), eps * diagonal(cov_before))
    _, pivots, solved = eliminate(cov, jnp.hstack([cross, np.eye(n, dtype=cov.dtype)]), floors)
    precisions = reciprocal(pivots, pivots > floors)
    return matmul(solved[:, :n].T, precisions[:, None] * solved[:, n:])


def regression_factored(
    root: Matrix, moved: Matrix, noise: Matrix, smoothed: Vector
) -> tuple[Matrix, Float[Array, "n 2*n"], Float[Array, "2*n 2*n"]]:
    """J, and the loadings and weights of x - J x', where x = root z and x' = moved z + noise.

    The rounding that J blows up is that of the successor's `smoothed` variances, which after a
    wide prior are far below its predicted ones. J is NaN if a direction that is lost in the
    rounding of the predicted ones would have mattered beside the smoothed ones.
    """
    n, eps = len(root), float(jnp.finfo(root.dtype).eps)
    identity = jnp.asarray(np.eye(n), root.dtype)
    rows = jnp.block([[moved, identity], [root, 0 * identity]])
    weights = block_diag(identity, noise)
    variances = diagonal(gram(rows, weights))
    sizes = jnp.maximum(variances[:n], variances[n:])
    least = (100 * eps) ** 2
    rounding = jnp.maximum(eps * smoothed * reciprocal(variances[:n], variances[:n] > 0), least)

    def floor(index: Int[Array, ""], row: Vector, pivot: Scalar) -> Scalar:
        noisy = jnp.sum(row[n:] * matmul(noise, row[n:])) > _NOISY * pivot
        return row_at(sizes, index) * jnp.where(noisy, least, row_at(rounding, index))

    passed_over, rest = jnp.split(project(rows, weights, n, floor)[0], 2)
    narrowed = (smoothed > underflow(root.dtype)) & (smoothed < _NARROWED * variances[:n])
    lost = narrowed & (diagonal(gram(passed_over, weights)) > MOST_ROUNDING * smoothed)
    return jnp.where(lost.any(), jnp.nan, -rest[:, n:]), rest, weights

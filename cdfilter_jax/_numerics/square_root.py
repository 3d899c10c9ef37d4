"""The square-root form: covariances as L D Lᵀ factors, after Thornton and Bierman.

Small variances survive beside large ones, as they do in a Cholesky factor L √D. No root is taken,
so derivatives hold at zero variance. Any product W D Wᵀ with a wide matrix W is brought back to
square factors by the modified weighted Gram–Schmidt method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from .._compiler import matmul, quotient
from .arrays import (
    Channels,
    Flag,
    FullOrDiagonal,
    Matrix,
    Observed,
    Scalar,
    Vector,
    dense,
    diagonal,
    flushed,
    row_at,
    safe_sqrt,
    transformed_cov,
)
from .channels import log_density, restrict
from .rounding import MOST_ROUNDING, eigenvalue_tolerance, underflow

_Wide = Float[Array, "rows columns"]
_Middle = Float[Array, "columns columns"]


class LDL(NamedTuple):
    """The Gaussian N(mean, L D Lᵀ). D is diagonal in value, and only its derivative can be full."""

    mean: Vector
    L: Matrix
    D: Matrix

    @property
    def cov(self) -> Matrix:
        """The covariance L D Lᵀ."""
        return transformed_cov(self.L, self.D)

    @property
    def variances(self) -> Vector:
        """The covariance's diagonal."""
        return diagonal(self.cov)


def gram_schmidt(
    W: _Wide,
    D: _Middle,
    count: int,
    floor: Callable[[Int[Array, ""], Vector, Scalar], Scalar] | None = None,
) -> tuple[_Wide, tuple[Float[Array, "count rows"], Vector, Vector]]:
    """Project each of the first `count` rows of W out of all its rows, in the inner product D.

    A row is passed over if its variance is lost in rounding or in underflow, or is at most
    `floor(index, row, variance)`.

    Returns:
        What is left of W, and each pivot row's multipliers, variance and last entry.
    """
    size, rounding = len(W), 2 * len(D) * float(jnp.finfo(W.dtype).eps)

    def project_out(W: _Wide, index: Int[Array, ""]) -> tuple[_Wide, tuple[Vector, Scalar, Scalar]]:
        row = row_at(W, index)
        cross = matmul(W, matmul(D, row))
        pivot = row_at(cross, index)
        lost = pivot <= rounding * jnp.sum(row**2 * diagonal(D)) + underflow(W.dtype)
        lost = lost if floor is None else lost | (pivot <= floor(index, row, pivot))
        multipliers = jnp.where(lost, 0, quotient(cross, jnp.where(lost, 1, pivot)))
        rest = W - jnp.outer(multipliers, row)
        column = jnp.where(lax.iota(np.int32, size) == index, 1, multipliers)
        rest = flushed(rest, jnp.abs(rest) < rounding * jnp.abs(W))
        return rest, (column, jnp.where(lost, 0, pivot), row[-1])

    return lax.scan(project_out, W, lax.iota(np.int32, count))


def _orthogonalise(W: _Wide, D: _Middle) -> tuple[Matrix, Matrix, Vector]:
    """Find the square factors of W D Wᵀ, and each row's last entry when it was the pivot.

    A row without variance of its own is passed over, and later rows are projected out of it too.
    What is left of such rows goes into the new D: it is zero, but its derivative need not be.
    """
    rest, (columns, pivots, last_entries) = gram_schmidt(W, D, len(W))
    left, std = transformed_cov(rest, D), jnp.sqrt(matmul(columns.T**2, pivots))
    # More than rounding means that D was indefinite, and must stay to be reported.
    left = flushed(left, jnp.abs(left) <= eigenvalue_tolerance(W.dtype) * jnp.outer(std, std))
    return columns.T, dense(pivots) + left, last_entries


def factorise_product(mean: Vector, W: _Wide, D: _Middle) -> LDL:
    """Factor the covariance W D Wᵀ, where W may have any number of columns."""
    return LDL(mean, *_orthogonalise(W, D)[:2])


def factorise_sum(mean: Vector, F: Matrix, Q: Matrix) -> LDL:
    """Factor the covariance F Fᵀ + Q."""
    identity = np.eye(len(mean), dtype=mean.dtype)
    return factorise_product(mean, jnp.hstack([F, identity]), block_diag(identity, Q))


def factorise(mean: Vector, cov: FullOrDiagonal) -> LDL:
    """Factor a covariance."""
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    if cov.ndim == 1:
        return LDL(mean, identity, dense(cov))
    return factorise_product(mean, identity, cov)


def as_sum(belief: LDL) -> tuple[Matrix, Matrix]:
    """Find F and Q with F Fᵀ + Q = L D Lᵀ. Q is zero, and carries the derivatives that F cannot."""
    _, L, D = belief
    variances = jnp.where(diagonal(D) > 0, diagonal(D), 0)
    return L * safe_sqrt(variances)[None], transformed_cov(L, D - dense(variances))


def square_root_update(
    prior: LDL, H: Float[Array, "ny n"], innovation: Channels, R: FullOrDiagonal, observed: Observed
) -> tuple[LDL, Scalar, Flag]:
    """Do `kalman_update` on factors, by factoring the joint covariance of y and x.

        [ H L  I ] [ D  0 ] [ H L  I ]ᵀ
        [  L   0 ] [ 0  R ] [  L   0 ]

    Its factors hold those of S, the gain and those of the posterior. The innovation is carried as
    one more column, of zero variance, so that it is decorrelated on the way.
    """
    mean, L, D = prior
    n, ny = len(mean), len(innovation)
    seen = jnp.where(observed[:, None], jnp.column_stack([H, innovation]), 0)
    channels = jnp.hstack([matmul(seen[:, :n], L), np.eye(ny, dtype=mean.dtype), seen[:, n:]])
    W = jnp.vstack([channels, jnp.pad(L, ((0, 0), (0, ny + 1)))])
    middle = jnp.pad(block_diag(D, dense(restrict(R, observed))), (0, 1))
    joint_L, joint_D, residuals = _orthogonalise(W, middle)
    mean += matmul(joint_L[ny:, :ny], residuals[:ny])
    innovation_variances = diagonal(joint_D)[:ny]
    # Entries of L cancel only where a channel combines states, so its largest term does not count.
    terms = seen[:, :n] ** 2 * prior.variances[None]
    cancelled = jnp.sum(terms, axis=1) - jnp.max(terms, axis=1)
    rounding = (4 * float(jnp.finfo(mean.dtype).eps)) ** 2 * cancelled
    swamped = rounding > MOST_ROUNDING * innovation_variances
    return (
        LDL(mean, joint_L[ny:, ny:], joint_D[ny:, ny:]),
        log_density(residuals[:ny], innovation_variances, observed),
        ~jnp.any(swamped & (diagonal(R) > 0)),
    )

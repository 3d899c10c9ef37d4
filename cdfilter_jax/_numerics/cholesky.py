"""LDLᵀ and Cholesky factors of covariances that may be singular.

They are written in plain arithmetic. LAPACK fails on a singular matrix, and a call to it would keep
XLA from compiling the loop over rows as one kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import matmul, prefers_lapack, quotient
from .arrays import FullOrDiagonal, Matrix, Vector, diagonal, reciprocal, row_at, safe_sqrt

_Progress = tuple[Int[Array, ""], Float[Array, "n width"]]


class Elimination(NamedTuple):
    """The factors cov = L diag(pivots) Lᵀ, with L unit `lower` triangular, and solved = L⁻¹ rhs."""

    lower: Matrix
    pivots: Vector
    solved: Float[Array, "n columns"]


@jax.jit  # traced once for each shape
def ldl(
    cov: Matrix, rhs: Float[Array, "n columns"] | None = None, floors: Vector | None = None
) -> Elimination:
    """Factor a covariance as L D Lᵀ by Gaussian elimination, without exchanging rows.

    A pivot that is lost in the rounding of its own variance counts as zero. It eliminates nothing,
    and nor does one that is negative, subnormal, or at or below its entry of `floors`.
    """
    size = len(cov)
    rounding, tiny = size * float(jnp.finfo(cov.dtype).eps), float(jnp.finfo(cov.dtype).tiny)

    def clear_column(carry: _Progress, _: None) -> tuple[_Progress, Vector]:
        index, rows = carry
        row = row_at(rows, index)
        pivot = row_at(row, index)
        lost = pivot <= rounding * jnp.abs(row_at(row_at(cov, index), index)) + tiny
        lost = lost if floors is None else lost | (pivot <= row_at(floors, index))
        below = (lax.iota(np.int32, size) > index) & ~lost
        multipliers = jnp.where(below, quotient(row[:size], jnp.where(lost, 1, pivot)), 0)
        return (index + 1, rows - jnp.outer(multipliers, row)), multipliers

    rows = cov if rhs is None else jnp.concatenate([cov, rhs], axis=1)
    (_, rows), multipliers = lax.scan(clear_column, (jnp.zeros((), np.int32), rows), length=size)
    pivots = diagonal(rows[:, :size])
    pivots = jnp.where(jnp.abs(pivots) < rounding * diagonal(cov), 0, pivots)
    return Elimination(multipliers.T + np.eye(size, dtype=cov.dtype), pivots, rows[:, size:])


def ldl_pivots(cov: Matrix) -> Vector:
    """Find just D in cov = L D Lᵀ. Where the matrix is not positive definite, it may hold NaN."""
    if prefers_lapack(len(cov)):
        return diagonal(lax.linalg.cholesky(cov, symmetrize_input=False)) ** 2
    return ldl(cov).pivots


def cholesky(cov: FullOrDiagonal) -> FullOrDiagonal:
    """Find the Cholesky factor, with a column of zeros for each direction without variance."""
    if cov.ndim == 1:
        return safe_sqrt(cov)
    lower, pivots, _ = ldl(cov)
    return lower * safe_sqrt(jnp.where(pivots < 0, 0, pivots))[None, :]


def cholesky_and_inverse(cov: Matrix) -> tuple[Matrix, Matrix]:
    """Find the Cholesky factor, and its inverse in the directions that have any variance."""
    lower, pivots, lower_inverse = ldl(cov, jnp.eye(len(cov), dtype=cov.dtype))
    lengths = safe_sqrt(jnp.where(pivots < 0, 0, pivots))
    return lower * lengths[None], lower_inverse * reciprocal(lengths, lengths > 0)[:, None]


def colour(cov: FullOrDiagonal, white: Float[Array, "n count"]) -> Float[Array, "n count"]:
    """Turn columns of standard normal numbers into draws from N(0, cov)."""
    return cholesky(cov)[:, None] * white if cov.ndim == 1 else matmul(cholesky(cov), white)

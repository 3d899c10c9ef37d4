"""Linear algebra on covariances that may be singular, in plain arithmetic.

A LAPACK call would keep XLA from folding the loop over rows into one kernel, and it fails on a
singular matrix. A "compact" covariance is a matrix `(n, n)` or just its diagonal `(n,)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .tracing import OLD_COMPILER

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Compact = Float[Array, "n *n_again"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
_Progress = tuple[Int[Array, ""], Float[Array, "n width"]]

_MOST_INLINE_PRODUCTS = 1024
_MOST_ELIMINATED = 24  # LAPACK checks a larger covariance faster, and it is not folded anyway


class Moments(NamedTuple):
    """A mean `(n,)` and a symmetric covariance `(n, n)`."""

    mean: Vector
    cov: Matrix

    @property
    def variances(self) -> Vector:
        """The covariance's diagonal."""
        return diagonal(self.cov)


class Linearised(NamedTuple):
    """A function as value + slopes (x - mean), plus a remainder whose covariance is `curvature`."""

    value: Float[Array, " k"]
    slopes: Float[Array, "k n"]
    curvature: Float[Array, "k k"] | None = None


def matmul(a: Float[Array, "rows k"], b: Float[Array, "k *cols"]) -> Float[Array, "rows *cols"]:
    """`a @ b` at full precision. A small product is written out, which XLA can fuse."""
    if len(a) * b.size > _MOST_INLINE_PRODUCTS:
        return jnp.matmul(a, b, precision="highest")
    return jnp.sum((a if b.ndim == 1 else a[:, :, None]) * b[None], axis=1)


def diagonal(cov: Compact) -> Vector:
    """The variances. `jnp.diag` gathers, and its derivative would scatter."""
    return cov if cov.ndim == 1 else lax.slice(cov.ravel(), (0,), (cov.size,), (len(cov) + 1,))


def row_at(rows: Float[Array, "rows *rest"], index: Int[Array, ""]) -> Float[Array, "*rest"]:
    """`rows[index]` for a traced index that is known to be in range."""
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def dense(cov: Compact) -> Matrix:
    """The full matrix."""
    return cov if cov.ndim == 2 else jnp.where(np.eye(len(cov), dtype=bool), cov[:, None], 0)


def symmetric(matrix: Compact) -> Compact:
    """The symmetric part, (M + Mᵀ) / 2."""
    return (matrix + matrix.T) / 2


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a slope of zero instead of infinity at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def quotient(x: Float[Array, "..."] | float, y: Float[Array, "..."]) -> Float[Array, "..."]:
    """x / y for a y that may be tiny. jax 0.10's derivative takes y⁻², which would overflow."""
    if not OLD_COMPILER:
        return x / y
    size = lax.stop_gradient(y)
    return (x / size) / (y / size)


def reciprocal(x: Float[Array, "*shape"], counts: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x where it `counts`, and elsewhere zero with a slope of zero."""
    return jnp.where(counts, quotient(1, jnp.where(counts, x, 1)), 0)


def flushed(x: Float[Array, "*shape"], rounding: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x, with zero where it holds nothing but `rounding`. Its derivatives stay as they are."""
    return x - lax.stop_gradient(jnp.where(rounding, x, 0))


def all_finite(*arrays: Float[Array, "..."]) -> Flag:
    """Whether no entry is NaN or infinite."""
    return jnp.all(jnp.concatenate([jnp.isfinite(x).ravel() for x in arrays]))


class Elimination(NamedTuple):
    """cov = L diag(pivots) Lᵀ with L unit lower triangular, and solved = L⁻¹ rhs."""

    lower: Matrix
    pivots: Vector
    solved: Float[Array, "n columns"]


@jax.jit  # traced once for each shape
def eliminate(
    cov: Matrix, rhs: Float[Array, "n columns"] | None = None, floors: Vector | None = None
) -> Elimination:
    """Factor a covariance by Gaussian elimination, without exchanging rows.

    A pivot that is lost in the rounding of its own variance counts as zero, and neither it
    nor a negative one eliminates anything. Nor does one at or below its entry of `floors`.
    """
    size = len(cov)
    rounding = size * float(jnp.finfo(cov.dtype).eps)

    def clear_column(carry: _Progress, _: None) -> tuple[_Progress, Vector]:
        index, rows = carry
        row = row_at(rows, index)
        pivot = row_at(row, index)
        lost = pivot <= rounding * jnp.abs(row_at(row_at(cov, index), index))
        lost = lost if floors is None else lost | (pivot <= row_at(floors, index))
        below = (lax.iota(np.int32, size) > index) & ~lost
        shares = jnp.where(below, quotient(row[:size], jnp.where(lost, 1, pivot)), 0)
        return (index + 1, rows - jnp.outer(shares, row)), shares

    rows = cov if rhs is None else jnp.concatenate([cov, rhs], axis=1)
    (_, rows), shares = lax.scan(clear_column, (jnp.zeros((), np.int32), rows), length=size)
    pivots = diagonal(rows[:, :size])
    pivots = jnp.where(jnp.abs(pivots) < rounding * diagonal(cov), 0, pivots)
    return Elimination(shares.T + np.eye(size, dtype=cov.dtype), pivots, rows[:, size:])


def decorrelate(
    cov: Compact, rhs: Float[Array, "n columns"]
) -> tuple[Vector, Float[Array, "n columns"]]:
    """The variances of the independent noises L⁻¹ v, where v ~ N(0, cov), and L⁻¹ rhs."""
    return (cov, rhs) if cov.ndim == 1 else eliminate(cov, rhs)[1:]


def root(cov: Compact) -> Compact:
    """The Cholesky factor, with a column of zeros for each direction without variance."""
    if cov.ndim == 1:
        return safe_sqrt(cov)
    lower, pivots, _ = eliminate(cov)
    return lower * safe_sqrt(jnp.where(pivots < 0, 0, pivots))[None, :]


def root_and_inverse(cov: Matrix) -> tuple[Matrix, Matrix]:
    """`root`, and the matrix that undoes it in the directions that have any variance."""
    lower, pivots, undo = eliminate(cov, jnp.eye(len(cov), dtype=cov.dtype))
    lengths = safe_sqrt(jnp.where(pivots < 0, 0, pivots))
    return lower * lengths[None], undo * reciprocal(lengths, lengths > 0)[:, None]


def colour(cov: Compact, white: Float[Array, "n count"]) -> Float[Array, "n count"]:
    """Turn columns of standard normal numbers into draws from N(0, cov)."""
    return root(cov)[:, None] * white if cov.ndim == 1 else matmul(root(cov), white)


def slack(dtype: np.dtype) -> float:
    """How far below zero an eigenvalue of a valid correlation matrix may lie, by rounding."""
    return float(jnp.finfo(dtype).eps) ** (1 / 3)


def underflow(dtype: np.dtype) -> float:
    """The size below which the smaller terms of a sum underflow, and its digits are lost."""
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps)


def without_vanished(cov: Matrix, rounding: Vector | float = 0.0) -> Matrix:
    """The covariance, with zero for each variance that has underflowed or is -`rounding` to 0."""
    least, variances = underflow(cov.dtype), diagonal(cov)
    vanished = (variances < least) & (variances > -least - rounding)
    return flushed(cov, vanished[:, None] | vanished[None, :])


def _pivots(cov: Matrix) -> Vector:
    """D in cov = L D Lᵀ. Where the matrix is not positive definite, they may be NaN."""
    if len(cov) > _MOST_ELIMINATED and not OLD_COMPILER:  # batched LAPACK can deadlock jax 0.10
        return diagonal(lax.linalg.cholesky(cov, symmetrize_input=False)) ** 2
    return eliminate(cov).pivots


def least_independence(cov: Matrix) -> Scalar:
    """The least fraction of a state's variance that the states before it leave unexplained."""
    padded = cov + dense(jnp.full(len(cov), underflow(cov.dtype), cov.dtype))
    fractions = _pivots(padded) / diagonal(padded)
    return jnp.min(jnp.where(fractions > 0, fractions, 0))


def is_valid(cov: Compact) -> Flag:
    """Whether a covariance is finite and positive semidefinite, in any units."""
    cov = lax.stop_gradient(cov)
    if cov.ndim == 1:
        return jnp.all(jnp.isfinite(cov) & (cov >= 0))
    variances = diagonal(cov)
    pivots = _pivots(cov + dense(slack(cov.dtype) * variances + underflow(cov.dtype)))
    return jnp.all(jnp.isfinite(cov) & ((pivots > 0) & (variances >= 0))[:, None])

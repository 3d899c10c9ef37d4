"""The names of array shapes, and small operations on arrays that keep their derivatives finite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._compiler import matmul, quotient

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
FullOrDiagonal = Float[Array, "n *n_again"]
"""A square matrix `(n, n)`, or the diagonal `(n,)` of a diagonal one."""

Channels = Float[Array, " ny"]
"""One value for each channel, which is an entry of the measurement vector."""
Observed = Bool[Array, " ny"]

Points = Float[Array, "count n"]
Weights = Float[Array, " count"]


def diagonal(matrix: FullOrDiagonal) -> Vector:
    """Take the diagonal. `jnp.diag` gathers, and its derivative would scatter."""
    if matrix.ndim == 1:
        return matrix
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def dense(matrix: FullOrDiagonal) -> Matrix:
    """Return the full matrix."""
    if matrix.ndim == 2:
        return matrix
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix[:, None], 0)


def symmetric(matrix: FullOrDiagonal) -> FullOrDiagonal:
    """Take the symmetric part, (M + Mᵀ) / 2."""
    return (matrix + matrix.T) / 2


def transformed_cov(M: Float[Array, "k n"], P: Matrix) -> Float[Array, "k k"]:
    """Compute M P Mᵀ, which is the covariance of M x if P is that of x."""
    return symmetric(matmul(matmul(M, P), M.T))


def row_at(rows: Float[Array, "rows *rest"], index: Int[Array, ""]) -> Float[Array, "*rest"]:
    """Take `rows[index]`, for a traced index that is known to be in range."""
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take the square root, with a derivative of zero instead of infinity at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def reciprocal(x: Float[Array, "*shape"], where: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Compute 1 / x `where` that holds. Elsewhere the result and its derivative are zero.

    A subnormal x counts as zero. A CPU flushes it, but a GPU keeps it, and 1 / x would overflow.
    """
    where &= ~(jnp.abs(x) < float(jnp.finfo(x.dtype).tiny))
    return jnp.where(where, quotient(1, jnp.where(where, x, 1)), 0)


def flushed(x: Float[Array, "*shape"], where: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Flush to zero the entries that hold only rounding error, and keep their derivatives."""
    return x - lax.stop_gradient(jnp.where(where, x, 0))


def all_finite(*arrays: Float[Array, "..."]) -> Flag:
    """Test that no entry is NaN or infinite."""
    return jnp.all(jnp.concatenate([jnp.isfinite(x).ravel() for x in arrays]))


def select(flag: Flag, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees of the same shape."""
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), if_true, if_false)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index each array of a pytree."""
    return jax.tree.map(lambda x: x[index], tree)

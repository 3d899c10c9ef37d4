"""The linear systems of an implicit step, each solved in n³ work and without LAPACK if small."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import any_in_batch, bounded_while, matmul, prefers_lapack
from .arrays import Flag, Matrix, Scalar, row_at, symmetric

_MOST_SIGN_STEPS = 10
_NEAR_IDENTITY = 3e-3


def fastest_rate(jacobian: Matrix) -> Scalar:
    """Estimate the size of the largest eigenvalue, in any units of the states."""
    return jnp.sqrt(jnp.max(jnp.sum(jnp.abs(jacobian * jacobian.T), axis=1)))


def inverse(matrix: Matrix) -> Matrix:
    """Invert a matrix by Gauss–Jordan elimination with partial pivoting."""
    n = len(matrix)
    if prefers_lapack(n):
        return jnp.linalg.inv(matrix)
    numbers = lax.iota(np.int32, n)

    def eliminate(rows: Float[Array, "n 2*n"], k: Int[Array, ""]) -> tuple[Array, None]:
        sizes = jnp.where(numbers >= k, jnp.abs(row_at(rows.T, k)), -1)
        best = jnp.min(jnp.where(sizes == jnp.max(sizes), numbers, n - 1))
        pivot_row = row_at(rows, best)
        pivot_row = pivot_row / row_at(pivot_row, k)
        rows = lax.dynamic_update_index_in_dim(rows, row_at(rows, k), best, 0)
        rows -= jnp.outer(row_at(rows.T, k), pivot_row)
        return lax.dynamic_update_index_in_dim(rows, pivot_row, k, 0), None

    return lax.scan(eliminate, jnp.hstack([matrix, np.eye(n, dtype=matrix.dtype)]), numbers)[0][
        :, n:
    ]


def lyapunov_solver(Z: Matrix, *, reverse: bool) -> Callable[[Matrix], Matrix]:
    """Make the map from a symmetric R to about the X with X - Z X - X Zᵀ = R. Z has no derivative.

    That is B X + X Bᵀ = R with B = I / 2 - Z. Roberts's (1980) step B ← (c B + B⁻¹ / c) / 2 keeps
    X, if R ← (c R + B⁻¹ R B⁻ᵀ / c) / 2. It takes the square root of B's range of rates each time,
    and ends at B = I, where X = R / 2.
    """
    identity = np.eye(len(Z), dtype=Z.dtype)

    def unfinished(carry: tuple[Array, ...]) -> Flag:
        count, B, *_ = carry
        far = (count == 0) | (fastest_rate(B - identity) > _NEAR_IDENTITY)
        return any_in_batch(far) & (count < _MOST_SIGN_STEPS)

    def sign_step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, B, scales, inverses = carry
        B_inverse = inverse(B)
        c = jnp.sqrt(fastest_rate(B_inverse) / fastest_rate(B))
        scales = lax.dynamic_update_index_in_dim(scales, c, count, 0)
        inverses = lax.dynamic_update_index_in_dim(inverses, B_inverse / jnp.sqrt(c), count, 0)
        return count + 1, (c * B + B_inverse / c) / 2, scales, inverses

    blanks = (jnp.zeros((_MOST_SIGN_STEPS, *shape), Z.dtype) for shape in ((), Z.shape))
    start = jnp.zeros((), np.int32), identity / 2 - Z, *blanks
    count, _, scales, inverses = lax.while_loop(unfinished, sign_step, start)

    def follow(index: Int[Array, ""], R: Matrix) -> Matrix:
        M = row_at(inverses, index)
        return (row_at(scales, index) * R + matmul(matmul(M, R), M.T)) / 2

    def solve(R: Matrix) -> Matrix:
        end = bounded_while(lambda i, _: i < count, follow, R, _MOST_SIGN_STEPS, reverse=reverse)
        return symmetric(end) / 2

    return solve

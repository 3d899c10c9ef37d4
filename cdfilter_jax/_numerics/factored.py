"""Covariances as factors, P = W D Wᵀ, kept square by Gram–Schmidt (Thornton and Bierman).

Each state is a row of loadings W on sources whose covariance is D. Small variances survive beside
large ones, as in a Cholesky factor W √D. No root is taken, so derivatives hold at zero variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from .kalman import MOST_ROUNDING, Channels, Observed, log_density, restrict
from .linalg import (
    Compact,
    Flag,
    Matrix,
    Moments,
    Scalar,
    Vector,
    dense,
    diagonal,
    flushed,
    matmul,
    quotient,
    root,
    row_at,
    safe_sqrt,
    slack,
    symmetric,
)

_Rows = Float[Array, "rows sources"]
_Sources = Float[Array, "sources sources"]


class Factored(NamedTuple):
    """N(mean, W D Wᵀ). D is diagonal in value; only its derivative can be full."""

    mean: Vector
    loadings: Matrix
    weights: Matrix

    @property
    def cov(self) -> Matrix:
        """W D Wᵀ."""
        return gram(self.loadings, self.weights)

    @property
    def variances(self) -> Vector:
        """The covariance's diagonal."""
        return diagonal(self.cov)


Normal = Moments | Factored


def gram(rows: _Rows, weights: _Sources) -> Float[Array, "rows rows"]:
    """The covariance of rows of loadings."""
    return symmetric(matmul(matmul(rows, weights), rows.T))


def project(
    rows: _Rows,
    weights: _Sources,
    count: int,
    floor: Callable[[Int[Array, ""], Vector, Scalar], Scalar] | None = None,
) -> tuple[_Rows, tuple[Float[Array, "count rows"], Vector, Vector]]:
    """Project each of the first `count` rows out of all rows, and return what is left.

    With it come each pivot row's shares, variance and last entry. A row is passed over if its
    variance is lost in rounding, or at most `floor(index, row, variance)`.
    """
    size, rounding = len(rows), 2 * len(weights) * float(jnp.finfo(rows.dtype).eps)

    def project_out(
        rows: _Rows, index: Int[Array, ""]
    ) -> tuple[_Rows, tuple[Vector, Scalar, Scalar]]:
        row = row_at(rows, index)
        cross = matmul(rows, matmul(weights, row))
        pivot = row_at(cross, index)
        lost = pivot <= rounding * jnp.sum(row**2 * diagonal(weights))
        lost = lost if floor is None else lost | (pivot <= floor(index, row, pivot))
        shares = jnp.where(lost, 0, quotient(cross, jnp.where(lost, 1, pivot)))
        rest = rows - jnp.outer(shares, row)
        column = jnp.where(lax.iota(np.int32, size) == index, 1, shares)
        rest = flushed(rest, jnp.abs(rest) < rounding * jnp.abs(rows))
        return rest, (column, jnp.where(lost, 0, pivot), row[-1])

    return lax.scan(project_out, rows, lax.iota(np.int32, count))


def _orthogonalise(rows: _Rows, weights: _Sources) -> tuple[Matrix, Matrix, Vector]:
    """A square W and D with the same covariance, and each row's last entry when it was the pivot.

    A row without variance of its own is passed over, and later rows are projected out of it too.
    What is left of such rows goes into D: it is zero, but its derivative need not be.
    """
    rest, (columns, pivots, lasts) = project(rows, weights, len(rows))
    left, std = gram(rest, weights), jnp.sqrt(matmul(columns.T**2, pivots))
    # More than rounding means that the weights were indefinite, and must stay to be reported.
    left = flushed(left, jnp.abs(left) <= slack(rows.dtype) * jnp.outer(std, std))
    return columns.T, dense(pivots) + left, lasts


def squared(mean: Vector, rows: _Rows, weights: _Sources) -> Factored:
    """The square factors of loadings on any number of sources."""
    return Factored(mean, *_orthogonalise(rows, weights)[:2])


def factorise_sum(mean: Vector, root: Matrix, rest: Matrix) -> Factored:
    """The factors of F Fᵀ + Q, given F and Q."""
    identity = np.eye(len(mean), dtype=mean.dtype)
    return squared(mean, jnp.hstack([root, identity]), block_diag(identity, rest))


def as_sum(belief: Factored) -> tuple[Matrix, Matrix]:
    """F and Q with F Fᵀ + Q = W D Wᵀ. Q is zero, and carries the derivatives that F cannot."""
    _, loadings, weights = belief
    variances = jnp.where(diagonal(weights) > 0, diagonal(weights), 0)
    return loadings * safe_sqrt(variances)[None], gram(loadings, weights - dense(variances))


def any_root(belief: Normal) -> Matrix:
    """A matrix F with F Fᵀ = P."""
    return as_sum(belief)[0] if isinstance(belief, Factored) else root(belief.cov)


def factorise(mean: Vector, cov: Compact) -> Factored:
    """The factors of a covariance."""
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    if cov.ndim == 1:
        return Factored(mean, identity, dense(cov))
    return squared(mean, identity, cov)


def condition_factored(
    prior: Factored,
    sensitivity: Float[Array, "ny n"],
    innovation: Channels,
    noise: Compact,
    observed: Observed,
) -> tuple[Factored, Scalar, Flag]:
    """`kalman.condition` on factors: the channels are projected out first, and then the states.

    The innovation rides along as one more source, which has no weight.
    """
    mean, loadings, weights = prior
    n, ny = len(mean), len(innovation)
    seen = jnp.where(observed[:, None], jnp.column_stack([sensitivity, innovation]), 0)
    own_noise = np.eye(ny, dtype=mean.dtype)
    channels = jnp.hstack([matmul(seen[:, :n], loadings), own_noise, seen[:, n:]])
    rows = jnp.vstack([channels, jnp.pad(loadings, ((0, 0), (0, ny + 1)))])
    sources = jnp.pad(block_diag(weights, dense(restrict(noise, observed))), (0, 1))
    lower, variances, residuals = _orthogonalise(rows, sources)
    mean += matmul(lower[ny:, :ny], residuals[:ny])
    totals = diagonal(variances)[:ny]
    # Loadings cancel only where a channel combines states, so its largest term does not count.
    terms = seen[:, :n] ** 2 * prior.variances[None]
    cancelled = jnp.sum(terms, axis=1) - jnp.max(terms, axis=1)
    swamped = (4 * float(jnp.finfo(mean.dtype).eps)) ** 2 * cancelled > MOST_ROUNDING * totals
    return (
        Factored(mean, lower[ny:, ny:], variances[ny:, ny:]),
        log_density(residuals[:ny], totals, observed),
        ~jnp.any(swamped & (diagonal(noise) > 0)),
    )

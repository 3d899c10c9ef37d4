"""Tells rounding error from signal: which covariances are valid, and which updates are precise."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._compiler import fusion_barrier, matmul
from .arrays import Channels, Flag, FullOrDiagonal, Matrix, Scalar, Vector, dense, diagonal, flushed
from .cholesky import ldl_pivots

MOST_ROUNDING = 0.01
"""The fraction of a variance that may be rounding error before an update counts as failed."""

_VANISHED = 100  # rounding errors of the terms of a sum
_NARROWED, _MOST_LOST = 10, 0.1  # times; of a sensor's variance


def eigenvalue_tolerance(dtype: np.dtype) -> float:
    """Say how far below zero an eigenvalue of a valid correlation matrix may lie, by rounding."""
    return float(jnp.finfo(dtype).eps) ** (1 / 3)


def underflow(dtype: np.dtype) -> float:
    """Give the size below which the smaller terms of a sum underflow, and its digits are lost."""
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps)


def nearly_vanished(dtype: np.dtype) -> float:
    """Give the size below which a variance may have been flushed to zero by another route."""
    return _VANISHED * underflow(dtype)


def rounding_error(sizes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Bound the rounding error of sums whose terms have these sizes."""
    return _VANISHED * float(jnp.finfo(sizes.dtype).eps) * sizes


def is_valid(cov: FullOrDiagonal) -> Flag:
    """Test that a covariance is finite and positive semidefinite, in any units."""
    cov = lax.stop_gradient(cov)
    if cov.ndim == 1:
        return jnp.all(jnp.isfinite(cov) & (cov >= 0))
    variances, dtype = diagonal(cov), cov.dtype
    pivots = ldl_pivots(cov + dense(eigenvalue_tolerance(dtype) * variances + underflow(dtype)))
    return jnp.all(jnp.isfinite(cov) & ((pivots > 0) & (variances >= 0))[:, None])


def least_unexplained_fraction(cov: Matrix) -> Scalar:
    """Find the least fraction of a state's variance that the states before it do not explain."""
    padded = cov + dense(jnp.full(len(cov), underflow(cov.dtype), cov.dtype))
    fractions = ldl_pivots(padded) / diagonal(padded)
    return jnp.min(jnp.where(fractions > 0, fractions, 0))


def without_vanished(cov: Matrix, sizes: Vector) -> Matrix:
    """Zero each variance that has underflowed, or is negative by the rounding of its terms.

    `sizes` are the sizes of those terms. The variance's row and column become zero too.
    """
    rounding, least, variances = rounding_error(sizes), underflow(cov.dtype), diagonal(cov)
    vanished = fusion_barrier((variances < least) & (variances > -least - rounding))
    return flushed(cov, vanished[:, None] | vanished[None, :])


def without_residue(after: Matrix, before: Matrix) -> Matrix:
    """Zero the rounding error, of either sign, that an exact measurement leaves of a variance."""
    least = (4 * len(before) * float(jnp.finfo(before.dtype).eps)) ** 2
    known = fusion_barrier(jnp.abs(diagonal(after)) < least * diagonal(before))
    return flushed(after, known[:, None] | known[None, :])


def without_negative_variances(cov: Matrix) -> Matrix:
    """Zero each negative variance, in a covariance that only rounding can have made so."""
    return flushed(cov, (cov < 0) & np.eye(len(cov), dtype=bool))


def leaves_only_rounding(H: Float[Array, "ny n"], r: Channels, s: Channels, first: Vector) -> Flag:
    """Test for an exact channel, whose variance s stands clear of the `first` variances' rounding.

    What such a channel has made certain holds that rounding error, with any sign and correlation.
    """
    rounding = float(jnp.finfo(s.dtype).eps) * matmul(H**2, first)
    return jnp.any(r == 0) & jnp.all((r > 0) | (rounding < MOST_ROUNDING * s))


def survives_rounding(before: Matrix, after: Matrix, h: Vector, k: Vector, s: Scalar) -> Flag:
    """Test that one channel's update left variances that stand clear of rounding error.

    h is the channel's row of H, k its gain and s its innovation variance. Each entry of the
    covariance `before` is known to one part in 1/ε, and the update passes that on by I - k hᵀ.
    """
    before, after = diagonal(before), diagonal(after)
    terms = h**2 * before
    size, most = jnp.sum(terms), MOST_ROUNDING / float(jnp.finfo(before.dtype).eps)
    passed_on = (1 - k * h) ** 2 * before + k**2 * (size - terms)
    return ~jnp.any((passed_on > most * (after + underflow(after.dtype))) | (size > most * s))


def keeps_each_channel(H: Float[Array, "ny n"], sizes: Channels, r: Channels, P: Matrix) -> Flag:
    """Test that no channel was lost in the rounding of variances that later channels narrowed.

    `sizes` are Σ h² diag(P) just after each channel, and r the channels' noise variances. The final
    covariance P would hide such a loss from the next update.
    """
    eps, final = float(jnp.finfo(sizes.dtype).eps), matmul(H**2, diagonal(P))
    return ~jnp.any((r > 0) & (eps * (sizes - _NARROWED * final) > _MOST_LOST * r))


def is_covariance(cov: FullOrDiagonal) -> Flag:
    """Test that a matrix of the user's is valid, and symmetric up to rounding."""
    std = jnp.sqrt(diagonal(cov))
    scale = std if cov.ndim == 1 else jnp.outer(std, std)
    return is_valid(cov) & jnp.all(jnp.abs(cov - cov.T) <= eigenvalue_tolerance(cov.dtype) * scale)

"""Gaussian measurement noise, when any of the channels may be missing."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compiler import matmul, quotient
from .arrays import Channels, FullOrDiagonal, Observed, Scalar, dense
from .cholesky import ldl

_FEW_COLUMNS = 64  # a whole sample stays out of the elimination's loop


def restrict(cov: FullOrDiagonal, observed: Observed) -> FullOrDiagonal:
    """Give each missing channel unit variance and no correlation, so that it has no effect."""
    if cov.ndim == 1:
        return jnp.where(observed, cov, 1)
    return jnp.where(observed[:, None] & observed[None, :], cov, dense(jnp.ones_like(cov[0])))


def decorrelate(
    cov: FullOrDiagonal, observed: Observed, rhs: Float[Array, "ny columns"]
) -> tuple[Channels, Float[Array, "ny columns"]]:
    """Make the observed channels independent: with cov = L D Lᵀ, return D's diagonal and L⁻¹ rhs.

    The rows of the missing channels become zero.
    """
    cov, rhs = restrict(cov, observed), jnp.where(observed[:, None], rhs, 0)
    if cov.ndim == 1:
        return cov, rhs
    if rhs.shape[1] <= max(len(cov), _FEW_COLUMNS):
        return ldl(cov, rhs)[1:]
    _, pivots, lower_inverse = ldl(cov, jnp.eye(len(cov), dtype=cov.dtype))
    return pivots, matmul(lower_inverse, rhs)


def log_density(residuals: Channels, variances: Channels, observed: Observed) -> Scalar:
    """Sum log N(residual; 0, variance) over the observed ones of some independent channels."""
    terms = quotient(residuals**2, variances) + jnp.log(variances) + math.log(2 * math.pi)
    return -jnp.sum(jnp.where(observed, terms, 0)) / 2

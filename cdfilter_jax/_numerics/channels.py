"""Gaussian measurement noise, when any of the channels may be missing."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compiler import quotient
from .arrays import Channels, FullOrDiagonal, Observed, Scalar, dense
from .cholesky import ldl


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
    return (cov, rhs) if cov.ndim == 1 else ldl(cov, rhs)[1:]


def log_density(residuals: Channels, variances: Channels, observed: Observed) -> Scalar:
    """Sum log N(residual; 0, variance) over the observed ones of some independent channels."""
    terms = quotient(residuals**2, variances) + jnp.log(variances) + math.log(2 * math.pi)
    return -jnp.sum(jnp.where(observed, terms, 0)) / 2

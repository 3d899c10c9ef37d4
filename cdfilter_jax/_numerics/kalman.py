"""Conditioning on a linear Gaussian measurement, of which any channel may be missing."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .linalg import (
    Compact,
    Matrix,
    Moments,
    Scalar,
    Vector,
    decorrelate,
    dense,
    diagonal,
    matmul,
    row_at,
    symmetric,
)

Channels = Float[Array, " ny"]
Observed = Bool[Array, " ny"]
_Rows = tuple[Float[Array, "n+ny n+ny"], Float[Array, " n+ny"]]


def restrict(cov: Compact, observed: Observed) -> Compact:
    """Give each missing channel unit variance and no correlation, so that it has no effect."""
    if cov.ndim == 1:
        return jnp.where(observed, cov, 1)
    return jnp.where(observed[:, None] & observed[None, :], cov, dense(jnp.ones_like(cov[0])))


def whiten(
    cov: Compact, observed: Observed, rhs: Float[Array, "ny columns"]
) -> tuple[Channels, Float[Array, "ny columns"]]:
    """`decorrelate` the observed channels; the rows of the others become zero."""
    return decorrelate(restrict(cov, observed), jnp.where(observed[:, None], rhs, 0))


def log_density(residuals: Channels, variances: Channels, observed: Observed) -> Scalar:
    """Σ log N(residual; 0, variance) over the observed ones of some independent channels."""
    terms = residuals**2 / variances + jnp.log(variances) + math.log(2 * math.pi)
    return -jnp.sum(jnp.where(observed, terms, 0)) / 2


def _is_rounding(after: Vector, before: Vector) -> Bool[Array, " n"]:
    """Which variances are just the rounding error, of either sign, that an exact sensor leaves."""
    return jnp.abs(after) < (4 * len(before) * float(jnp.finfo(before.dtype).eps)) ** 2 * before


def condition(
    prior: Moments,
    sensitivity: Float[Array, "ny n"],
    innovation: Channels,
    noise: Compact,
    observed: Observed,
) -> tuple[Moments, Scalar]:
    """The posterior and log-likelihood, given that innovation = H (x - mean) + N(0, noise).

    The channels are decorrelated and taken one at a time, each in Joseph's form:
    P ← (I - k hᵀ) P (I - k hᵀ)ᵀ + r k kᵀ, with k = P h / (hᵀ P h + r).
    """

    def absorb(
        change: Moments, channel: tuple[Float[Array, " n+1"], Scalar]
    ) -> tuple[Moments, tuple[Scalar, Scalar]]:
        (shift, cov), (row, variance) = change, channel
        slope: Vector = row[:-1]
        residual = row[-1] - jnp.sum(slope * shift)
        cross = matmul(cov, slope)
        total = jnp.sum(slope * cross) + variance
        gain = cross / total
        kept = cov - jnp.outer(gain, cross)
        kept = symmetric(kept - jnp.outer(matmul(kept, slope), gain))
        pinned = _is_rounding(diagonal(kept), diagonal(cov))
        kept -= lax.stop_gradient(jnp.where(pinned[:, None] | pinned[None, :], kept, 0))
        cov = kept + variance * jnp.outer(gain, gain)
        return Moments(shift + gain * residual, cov), (residual, total)

    variances, rows = whiten(noise, observed, jnp.column_stack([sensitivity, innovation]))
    start = Moments(jnp.zeros_like(prior.mean), prior.cov)
    (shift, cov), (residuals, totals) = lax.scan(absorb, start, (rows, variances))
    return Moments(prior.mean + shift, cov), log_density(residuals, totals, observed)


def condition_factored(
    mean: Vector,
    factor: Matrix,
    slopes: Float[Array, "ny n"],
    innovation: Channels,
    noise: Compact,
    observed: Observed,
) -> tuple[Moments, Scalar]:
    """`condition`, where x = mean + L ξ and innovation = D ξ + N(0, noise), for ξ ~ N(0, I).

    No H need exist. The states and the channels are rows of loadings on independent sources,
    and each channel is projected out of every row. That gives P - K S Kᵀ in Joseph's form,
    (L - K D)(L - K D)ᵀ + K R Kᵀ.
    """
    n, ny = len(mean), len(innovation)
    variances, channels = whiten(noise, observed, jnp.column_stack([slopes, innovation]))
    sources = jnp.concatenate([jnp.ones_like(mean), variances])
    own_noise = jnp.eye(n + ny, ny, -n, mean.dtype)
    loadings = jnp.hstack([jnp.vstack([factor, channels[:, :-1]]), own_noise])
    shifts = jnp.concatenate([jnp.zeros_like(mean), -channels[:, -1]])

    def absorb(rows: _Rows, index: Int[Array, ""]) -> tuple[_Rows, Any]:
        loadings, shifts = rows
        channel, residual = row_at(loadings, index), -row_at(shifts, index)
        cross = matmul(loadings, sources * channel)
        total = row_at(cross, index)
        gain = cross / total
        return (loadings - jnp.outer(gain, channel), shifts + gain * residual), (residual, total)

    indices = jnp.arange(n, n + ny, dtype=jnp.int32)
    (loadings, shifts), (residuals, totals) = lax.scan(absorb, (loadings, shifts), indices)
    kept, added = jnp.split(loadings[:n], [n], axis=1)
    pinned = _is_rounding(jnp.sum(kept**2, axis=1), jnp.sum(factor**2, axis=1))
    kept -= lax.stop_gradient(jnp.where(pinned[:, None], kept, 0))
    cov = matmul(kept, kept.T) + matmul(added * variances[None], added.T)
    return Moments(mean + shifts[:n], symmetric(cov)), log_density(residuals, totals, observed)

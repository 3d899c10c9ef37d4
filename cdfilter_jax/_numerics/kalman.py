"""Conditioning on a linear Gaussian measurement, of which any channel may be missing."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .linalg import (
    Compact,
    Flag,
    Matrix,
    Moments,
    Scalar,
    Vector,
    decorrelate,
    dense,
    diagonal,
    flushed,
    matmul,
    quotient,
    symmetric,
    underflow,
)
from .once import once
from .tracing import OLD_COMPILER

Channels = Float[Array, " ny"]
Observed = Bool[Array, " ny"]

MOST_ROUNDING = 0.01
"""The fraction of a variance that may be rounding error before an update counts as failed."""

_NARROWED, _MOST_LOST = 10, 0.1  # times; of a sensor's variance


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
    terms = quotient(residuals**2, variances) + jnp.log(variances) + math.log(2 * math.pi)
    return -jnp.sum(jnp.where(observed, terms, 0)) / 2


def _is_rounding(after: Vector, before: Vector) -> Bool[Array, " n"]:
    """Which variances are just the rounding error, of either sign, that an exact sensor leaves."""
    return jnp.abs(after) < (4 * len(before) * float(jnp.finfo(before.dtype).eps)) ** 2 * before


def _product(matrix: Matrix, vector: Vector) -> Vector:
    """Under `vmap`, a `dot` takes half the time of the written-out sum."""
    return once(
        matmul(matrix, vector) if OLD_COMPILER else jnp.dot(matrix, vector, precision="highest")
    )


def _survives_rounding(
    before: Vector, after: Vector, slope: Vector, gain: Vector, total: Scalar
) -> Flag:
    """Whether the innovation's variance and those `after` an update stand clear of rounding.

    Each entry of P is known to one part in 1/ε, and the update passes that on by I - k hᵀ.
    """
    terms = slope**2 * before
    size, most = jnp.sum(terms), MOST_ROUNDING / float(jnp.finfo(before.dtype).eps)
    passed_on = (1 - gain * slope) ** 2 * before + gain**2 * (size - terms)
    return ~jnp.any((passed_on > most * (after + underflow(after.dtype))) | (size > most * total))


def _keeps_each_channel(
    sensitivity: Float[Array, "ny n"], sizes: Channels, noises: Channels, variances: Vector
) -> Flag:
    """Whether no channel was lost in the rounding of variances that later ones have narrowed.

    `sizes` are Σ h² diag(P) just after each channel. The final `variances` would hide that loss
    from the next update.
    """
    eps, final = float(jnp.finfo(sizes.dtype).eps), matmul(sensitivity**2, variances)
    return ~jnp.any((noises > 0) & (eps * (sizes - _NARROWED * final) > _MOST_LOST * noises))


def condition(
    prior: Moments,
    sensitivity: Float[Array, "ny n"],
    innovation: Channels,
    noise: Compact,
    observed: Observed,
) -> tuple[Moments, Scalar, Flag]:
    """The posterior and log-likelihood, given that innovation = H (x - mean) + N(0, noise).

    The flag is False if rounding has swamped them. An exact sensor is meant to leave nothing else.
    The channels are decorrelated and taken one at a time, each in Joseph's form:
    P ← (I - k hᵀ) P (I - k hᵀ)ᵀ + r k kᵀ, with k = P h / (hᵀ P h + r).
    """

    def absorb(
        change: Moments, channel: tuple[Float[Array, " n+1"], Scalar]
    ) -> tuple[Moments, tuple[Scalar, Scalar, Scalar, Flag]]:
        (shift, cov), (row, variance) = change, channel
        slope: Vector = row[:-1]
        residual = row[-1] - jnp.sum(slope * shift)
        cross = _product(cov, slope)
        total = jnp.sum(slope * cross) + variance
        gain = once(quotient(cross, total))
        kept = cov - jnp.outer(gain, cross)
        kept = symmetric(kept - jnp.outer(_product(kept, slope), gain))
        pinned = once(_is_rounding(diagonal(kept), diagonal(cov)))
        new = flushed(kept, pinned[:, None] | pinned[None, :]) + variance * jnp.outer(gain, gain)
        precise = _survives_rounding(diagonal(cov), diagonal(new), slope, gain, total)
        found = residual, total, jnp.sum(slope**2 * diagonal(new)), precise | (variance == 0)
        return Moments(shift + gain * residual, new), found

    variances, rows = whiten(noise, observed, jnp.column_stack([sensitivity, innovation]))
    start = Moments(jnp.zeros_like(prior.mean), prior.cov)
    (shift, cov), (residuals, totals, sizes, precise) = lax.scan(absorb, start, (rows, variances))
    sound = precise.all() & _keeps_each_channel(rows[:, :-1], sizes, variances, diagonal(cov))
    return Moments(prior.mean + shift, cov), log_density(residuals, totals, observed), sound

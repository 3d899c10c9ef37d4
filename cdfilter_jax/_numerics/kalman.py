"""The Kalman filter's measurement update, for a model that has been linearised."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compiler import divide, matvec
from .arrays import Channels, Flag, FullOrDiagonal, Observed, Scalar, diagonal, symmetric
from .channels import decorrelate, log_density
from .moments import Moments
from .rounding import keeps_each_channel, survives_rounding, without_residue


def kalman_update(
    prior: Moments,
    H: Float[Array, "ny n"],
    innovation: Channels,
    R: FullOrDiagonal,
    observed: Observed,
) -> tuple[Moments, Scalar, Flag]:
    """Do the measurement update, for the innovation e = H (x - m) + v with v ~ N(0, R).

        S = H P Hᵀ + R
        K = P Hᵀ S⁻¹
        m ← m + K e
        P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ      (Joseph's form)

    It is done as a sequential update: the channels are decorrelated and taken one at a time, so
    that S is a scalar. Lower-case h, r, e, s and k are one channel's part of H, R, e, S and K.

    Returns:
        The posterior, the log-likelihood log N(e; 0, S), and False if rounding has swamped them.
    """

    def update(state: Moments, channel: tuple[Float[Array, " n+1"], Scalar]) -> tuple[Moments, Any]:
        (correction, P), (row, r) = state, channel
        h = row[:-1]
        e = row[-1] - jnp.sum(h * correction)
        Ph = matvec(P, h)
        s = jnp.sum(h * Ph) + r
        k = divide(Ph, s)
        joseph = P - jnp.outer(k, Ph)  # (I - k hᵀ) P
        joseph = symmetric(joseph - jnp.outer(matvec(joseph, h), k))  # times (I - k hᵀ)ᵀ
        posterior = without_residue(joseph, P) + r * jnp.outer(k, k)

        # An exact sensor is meant to leave nothing but rounding error.
        precise = survives_rounding(P, posterior, h, k, s) | (r == 0)
        size = jnp.sum(h**2 * diagonal(posterior))
        return Moments(correction + k * e, posterior), (e, s, size, precise)

    r, rows = decorrelate(R, observed, jnp.column_stack([H, innovation]))
    start = Moments(jnp.zeros_like(prior.mean), prior.cov)
    (correction, P), (e, s, sizes, precise) = lax.scan(update, start, (rows, r))
    precise = precise.all() & keeps_each_channel(rows[:, :-1], sizes, r, P)
    return Moments(prior.mean + correction, P), log_density(e, s, observed), precise

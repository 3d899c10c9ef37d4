"""Conditions a covariance on linear measurements: the arithmetic of the Kalman update."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compiler import divide, if_any, matmul, matvec
from .arrays import (
    Channels,
    Flag,
    FullOrDiagonal,
    Matrix,
    Observed,
    Scalar,
    dense,
    diagonal,
    symmetric,
)
from .channels import decorrelate
from .cholesky import ldl
from .rounding import keeps_each_channel, survives_rounding, without_residue

_LEAST_FOR_BLOCK = 24  # states


class Conditioned(NamedTuple):
    """K e for each of some innovations e, the posterior P, and each channel's own e and s."""

    corrections: Float[Array, "n count"]
    P: Matrix
    e: Float[Array, "ny count"]
    s: Channels
    precise: Flag


def conditioned(
    P: Matrix,
    H: Float[Array, "ny n"],
    innovations: Float[Array, "ny count"],
    R: FullOrDiagonal,
    observed: Observed,
) -> Conditioned:
    """Do `kalman_update` for the covariance, and for each column of `innovations`."""
    r, rows = decorrelate(R, observed, jnp.hstack([H, innovations]))
    if len(P) < _LEAST_FOR_BLOCK or len(H) > len(P):
        return _sequential(P, rows, r)
    # No variance then shrinks so far that the subtraction of the block update could lose it.
    most = float(jnp.finfo(P.dtype).eps) ** -0.25
    narrowing = jnp.sum(matmul(jnp.abs(rows[:, : len(P)]), jnp.sqrt(diagonal(P))) ** 2 / r)
    sharp = ~((narrowing < most) & jnp.all(r > 0))
    return if_any(sharp, partial(_sequential, P, rows, r), partial(_block, P, rows, r))


def _block(P: Matrix, rows: Float[Array, "ny n+count"], r: Channels) -> Conditioned:
    """Take all the channels at once, as P ← P - P Hᵀ S⁻¹ H P, which passes over P just twice."""
    n = len(P)
    H, HP = rows[:, :n], matmul(rows[:, :n], P)
    _, s, solved = ldl(symmetric(matmul(HP, H.T)) + dense(r), jnp.hstack([HP, rows[:, n:]]))
    white, e = solved[:, :n] * lax.rsqrt(s)[:, None], solved[:, n:]
    corrections = matmul(solved[:, :n].T, e / s[:, None])
    return Conditioned(corrections, P - matmul(white.T, white), e, s, jnp.array(True))


def _sequential(P: Matrix, rows: Float[Array, "ny n+count"], r: Channels) -> Conditioned:
    """Take one independent channel at a time. Its row holds its h, and then its innovations."""
    n = len(P)

    def update(state: tuple[Array, Matrix], channel: tuple[Array, Scalar]) -> tuple[Any, Any]:
        (corrections, P), (row, r) = state, channel
        h = row[:n]
        e = row[n:] - matmul(corrections.T, h)
        Ph = matvec(P, h)
        s = jnp.sum(h * Ph) + r
        k = divide(Ph, s)
        joseph = P - jnp.outer(k, Ph)  # (I - k hᵀ) P
        joseph = symmetric(joseph - jnp.outer(matvec(joseph, h), k))  # times (I - k hᵀ)ᵀ
        posterior = without_residue(joseph, P) + r * jnp.outer(k, k)

        # An exact sensor is meant to leave nothing but rounding error.
        precise = survives_rounding(P, posterior, h, k, s) | (r == 0)
        size = jnp.sum(h**2 * diagonal(posterior))
        return (corrections + jnp.outer(k, e), posterior), (e, s, size, precise)

    start = jnp.zeros((n, rows.shape[1] - n), P.dtype), P
    (corrections, P), (e, s, sizes, precise) = lax.scan(update, start, (rows, r))
    precise = precise.all() & keeps_each_channel(rows[:, :n], sizes, r, P)
    return Conditioned(corrections, P, e, s, precise)

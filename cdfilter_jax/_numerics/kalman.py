"""The Kalman filter's measurement update, for a model that has been linearised."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float

from .._compiler import divide, fusion_barrier, if_any, matmul, matvec, quotient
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
from .channels import decorrelate, log_density, restrict
from .cholesky import ldl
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
    that S is a scalar. Lower-case h, r, e, s and k are one channel's part of H, R, e, S and K. With
    many states, the channels are taken together wherever that is as accurate.

    Returns:
        The posterior, the log-likelihood log N(e; 0, S), and False if rounding has swamped them.
    """
    H, innovation = jnp.where(observed[:, None], H, 0), jnp.where(observed, innovation, 0)
    return _update(prior, H, innovation, restrict(R, observed), observed)


@jax.custom_jvp
def _update(
    prior: Moments,
    H: Float[Array, "ny n"],
    innovation: Channels,
    R: FullOrDiagonal,
    observed: Observed,
) -> tuple[Moments, Scalar, Flag]:
    correction, P, e, s, precise = conditioned(prior.cov, H, innovation[:, None], R, observed)
    return Moments(prior.mean + correction[:, 0], P), log_density(e[:, 0], s, observed), precise


@partial(_update.defjvp, symbolic_zeros=True)
def _update_derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Differentiate the textbook's formulas, which takes no loop over the channels.

    With B = I - K H, v = S⁻¹ e and the posterior P′:

        dm′ = dm + K (de - dH K e - dR v) + B dP Hᵀ v + P′ dHᵀ v
        dP′ = B dP Bᵀ + K dR Kᵀ - K dH P′ - P′ dHᵀ Kᵀ
        dℓ = -vᵀ de + tr((v vᵀ - S⁻¹) dS) / 2
    """
    (m, P), H, innovation, R, observed = primals
    columns = jnp.column_stack([innovation, np.eye(len(H), dtype=H.dtype)])
    corrections, posterior, e, s, precise = conditioned(P, H, columns, R, observed)
    correction, K, W, e = corrections[:, 0], corrections[:, 1:], e[:, 1:], e[:, 0]
    weighted = quotient(W, s[:, None])
    v, precision = fusion_barrier(matmul(weighted.T, e)), matmul(weighted.T, W)
    by_S = fusion_barrier((jnp.outer(v, v) - precision) / 2)

    (dm, dP), dH, de, dR = (
        jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, x) for x in tangents[:4]
    )
    of_mean, of_cov, of_likelihood = [] if dm is None else [dm], [], []
    if de is not None:
        of_mean.append(matmul(K, de))
        of_likelihood.append(-jnp.sum(v * de))
    if dP is not None:
        HdP = matmul(H, dP)
        BdP = dP - matmul(K, HdP)
        BdPH = matmul(BdP, H.T)
        of_mean.append(matmul(BdPH, v))
        of_cov.append(BdP - matmul(BdPH, K.T))
        of_likelihood.append(jnp.sum(matmul(by_S, H) * HdP))
    if dR is not None:
        KdR = K * dR[None] if dR.ndim == 1 else matmul(K, dR)
        of_mean.append(-matmul(KdR, v))
        of_cov.append(matmul(KdR, K.T))
        of_likelihood.append(jnp.sum(by_S * dense(dR)))
    if dH is not None:
        dHP, moved = matmul(dH, posterior), matmul(dH, correction)
        of_mean.append(matmul(dHP.T, v) - matmul(K, moved))
        of_cov.append(-2 * matmul(K, dHP))
        of_likelihood.append(jnp.sum(v * moved) - jnp.sum(dH * K.T))

    def total(terms: list[Array], like: Array) -> Any:
        return reduce(jnp.add, terms) if terms else zero_from_primal(like, symbolic_zeros=True)

    log_likelihood = log_density(e, s, observed)
    changes = Moments(total(of_mean, m), total(list(map(symmetric, of_cov)), P))
    results = Moments(m + correction, posterior), log_likelihood, precise
    return results, (changes, total(of_likelihood, log_likelihood), total([], precise))


class Gain(NamedTuple):
    """The gain K, and the factors of S⁻¹ = Wᵀ diag(1 / s) W."""

    K: Float[Array, "n ny"]
    W: Float[Array, "ny ny"]
    s: Channels


def kalman_gain(P: Matrix, H: Float[Array, "ny n"], R: FullOrDiagonal, observed: Observed) -> Gain:
    """Find the gain. It is the update's answer to the columns of the identity."""
    K, _, W, s, _ = conditioned(P, H, jnp.eye(len(H), dtype=H.dtype), R, observed)
    return Gain(K, W, s)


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

"""The Kalman filter's measurement update, for a model that has been linearised."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float

from .._compiler import matmul, once, quotient
from .arrays import (
    Channels,
    Flag,
    FullOrDiagonal,
    Matrix,
    Observed,
    Scalar,
    dense,
    symmetric,
)
from .channels import log_density, restrict
from .conditioning import conditioned
from .moments import Moments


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
    v, precision = once(matmul(weighted.T, e)), matmul(weighted.T, W)
    by_S = once((jnp.outer(v, v) - precision) / 2)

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

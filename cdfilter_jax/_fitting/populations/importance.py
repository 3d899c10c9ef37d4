"""Integrates the random effects out a second time, by importance sampling, to check a fit.

Each subject's v is drawn from Student's t, whose tails are wider than those of its Gaussian prior.
A first round of draws, about the mode, gives the second its mean and its scale.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._inference.effects.search import Modes
from ..objective import SampledLikelihood

DRAWS = 32

_FREEDOM = 6
_FIRST_ROUNDS, _FINAL_ROUNDS = 4, 16

_Draws = Float[np.ndarray, "subjects draws k"]
_LogWeights = Float[np.ndarray, "subjects draws"]


def importance_sampled(
    costs_at: Callable[[_Draws], _LogWeights], modes: Modes
) -> SampledLikelihood:
    """Estimate the log-likelihood. The draws are the same on every call, so it needs no key.

    `costs_at` takes `DRAWS` values of v for each subject.
    """
    rng, (subjects, k) = np.random.default_rng(0), modes.white.shape

    def sample(mean: np.ndarray, cov: np.ndarray, rounds: int) -> tuple[_Draws, _LogWeights]:
        root = np.linalg.cholesky(cov)
        standard = rng.normal(size=(subjects, rounds * DRAWS, k))
        standard /= np.sqrt(rng.chisquare(_FREEDOM, (subjects, rounds * DRAWS, 1)) / _FREEDOM)
        draws = mean[:, None] + standard @ root.swapaxes(1, 2)
        costs = np.hstack([costs_at(part) for part in np.split(draws, rounds, axis=1)])
        log_proposal = _log_student(standard) - np.linalg.slogdet(root)[1][:, None]
        log_joint = np.where(np.isnan(costs), -np.inf, -costs) - k / 2 * np.log(2 * np.pi)
        return draws, log_joint - log_proposal

    mean, cov = np.asarray(modes.white, float), _inverse(np.asarray(modes.information, float))
    mean, cov = _adapted(mean, cov, *sample(mean, cov, _FIRST_ROUNDS))
    logs = sample(mean, cov, _FINAL_ROUNDS)[1]
    terms = special.logsumexp(logs, axis=1) - np.log(logs.shape[1])
    variances = np.exp(logs - terms[:, None]).var(axis=1, ddof=1) / logs.shape[1]
    # The logarithm of a mean is too low by half its variance, which adds up over many subjects.
    return SampledLikelihood(float(np.sum(terms + variances / 2)), float(np.sqrt(variances.sum())))


def _inverse(information: np.ndarray) -> np.ndarray:
    """Invert it, and take no direction for much wider than the prior."""
    values, axes = np.linalg.eigh(information)
    return axes / np.maximum(values, 0.25)[:, None] @ axes.swapaxes(1, 2)


def _log_student(standard: _Draws) -> _LogWeights:
    k = standard.shape[-1]
    constant = special.gammaln((_FREEDOM + k) / 2) - special.gammaln(_FREEDOM / 2)
    decay = (_FREEDOM + k) / 2 * np.log1p(np.sum(standard**2, axis=-1) / _FREEDOM)
    return constant - k / 2 * np.log(_FREEDOM * np.pi) - decay


def _adapted(
    mean: np.ndarray, cov: np.ndarray, draws: _Draws, logs: _LogWeights
) -> tuple[np.ndarray, np.ndarray]:
    """Move a proposal towards the weighted draws' moments, as far as their number warrants."""
    weights = special.softmax(logs, axis=1)
    size, k = 1 / np.sum(weights**2, axis=1), draws.shape[-1]
    trust = (size / (size + 4 * k))[:, None]
    offsets = draws - mean[:, None]
    shift = trust * np.einsum("sd,sdk->sk", weights, offsets)
    offsets -= shift[:, None]
    spread = np.einsum("sd,sdi,sdj->sij", weights, offsets, offsets)
    return mean + shift, cov + trust[:, None] * (spread - cov)

"""Runs the chains for a target from start to verdict."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data.records import Records
from ..progress import Progress
from . import verdict
from .chains import Chains
from .metropolis import Metropolis
from .nuts import Nuts
from .result import Posterior, Verdict, values_of
from .sampler import Sampler
from .target import Target
from .unexplored import unexplored_problems

_NUTS_ACCEPTANCE, _CAUTIOUS_ACCEPTANCE, _WALK_ACCEPTANCE = 0.9, 0.99, 0.25
_BLOCK = 100  # draws


class Settings(NamedTuple):
    """The checked arguments of `posterior`."""

    draws: int
    chains: int
    warmup: int
    scatter: float
    target_acceptance: float | None


def sample_posterior(
    target: Target, records: Records, key: PRNGKeyArray, settings: Settings, bar: Progress
) -> Posterior:
    """Start, warm up, draw and judge. After an interrupt, the draws so far are returned."""
    chains = Chains(target, _sampler(target), key, settings.chains)
    found = None
    with bar.showing("posterior", total=settings.warmup + settings.draws, unit=" draws"):
        with bar.phase("compiling"):
            _start(chains, records, settings.scatter)
        try:
            _draw(chains, settings, bar)
            with bar.phase("judging the draws"):
                found = _judge(chains, records)
        except KeyboardInterrupt:
            pass
    if found is None:
        mixing = verdict.mixing_of(values_of(target, chains.draws)[1])
        found = Verdict(["it was interrupted."], None, *mixing)
    return Posterior(target, records, key, chains.draws, found)


def _sampler(target: Target) -> Sampler:
    return (
        Metropolis(proposals=2 * -(-target.size // 2))
        if target.problem.method._has_noisy_likelihood
        else Nuts()
    )


def _draw(chains: Chains, settings: Settings, bar: Progress) -> None:
    """Warm up and draw. By default, a divergence starts the draws over once, in shorter steps."""
    usual = (
        _WALK_ACCEPTANCE if chains.target.problem.method._has_noisy_likelihood else _NUTS_ACCEPTANCE
    )
    bar.score("warming up")
    chains.warm_up(settings.warmup, settings.target_acceptance or usual, bar.count)
    bar.score("sampling")
    for first in range(0, settings.draws, _BLOCK):
        chains.sample(min(_BLOCK, settings.draws - first), bar.count)
        if settings.target_acceptance is None and (diverged := chains.draws.diverged).any():
            bar.score("sampling in shorter steps, after a divergence")
            chains.tune(_BLOCK, _CAUTIOUS_ACCEPTANCE, lambda _: None)
            chains.discard_draws()
            bar.count(-diverged.shape[1])
            chains.sample(settings.draws, bar.count)
            return


def _start(chains: Chains, records: Records, scatter: float) -> None:
    """Raise if the filter fails at the values that the user gave, which says most."""
    origin = np.zeros(chains.target.size)
    found = chains.evaluate(origin[None])
    if np.isfinite(float(found.log_density[0])) and not found.failed[0] and chains.start(scatter):
        return
    if error := verdict.failure_at(chains, records, origin, "at the start of the chains"):
        raise error
    cause = "no finite derivative" if found.failed[0] else "a density of zero"
    raise ValueError(
        f"The posterior has {cause} at the start, {verdict.described(chains.target, origin)}. "
        "Start where each `prior` and `log_prior` is finite, and away from the root of zero."
    )


def _judge(chains: Chains, records: Records) -> Verdict:
    draws, method, noise = chains.draws, chains.target.problem.method, None
    names, values = values_of(chains.target, draws)
    mixing = verdict.mixing_of(values)
    problems = verdict.sampler_problems(chains, records, draws)
    problems += verdict.mixing_problems(names, mixing, draws)
    problems += verdict.cut_circle_problems(chains.target, values)
    if method._has_noisy_likelihood:
        noise, others = verdict.likelihood_noise(chains, draws), bool(problems)
        problems = verdict.noise_problems(noise, method.sample_size(), has_others=others) + problems
    return Verdict(problems or unexplored_problems(chains, draws), noise, *mixing)

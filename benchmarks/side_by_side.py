"""The library beside the same filters in ordinary JAX. A ratio is to the first line's time."""

from functools import partial

import baseline
from entries import Filter, batch, entry, gradient, library, means
from measuring import contest, run_parts
from problems import model_of

import cdfilter_jax as cdf

STEPS = 100
EULER = cdf.Euler(STEPS)
EKF = library(cdf.EKF(solver=EULER))

_MOST_STATES_WRITTEN_OUT = 12  # beyond this, the baseline's second form is far slower


def plain_ekfs(name: str = "tanks") -> list[Filter]:
    """The baseline's forms that may be the fastest on that model."""
    small = len(model_of(name).prior.mean) <= _MOST_STATES_WRITTEN_OUT
    return [partial(baseline.ekf, steps=STEPS, jacobian=x) for x in (False, True)[: 1 + small]]


def plain_samples(run: Filter, count: int) -> list[Filter]:
    """Both forms of one of the baseline's sampled filters."""
    return [partial(run, steps=STEPS, count=count, ahead=x) for x in (False, True)]


def _compare(job: str, runs: list[Filter], allowed: float, name: str = "tanks") -> None:
    """The library's filter comes first, and the baseline's forms follow."""
    labels = job, "  plain JAX", "  plain JAX, second form"
    contest({label: entry(run, name) for label, run in zip(labels, runs, strict=False)}, allowed)


def _compare_sampled(job: str, method: object, plain: list[Filter]) -> None:
    """Only the means are compared: a sample's log-likelihood varies too much with the key."""
    _compare(job, [partial(means, run) for run in (library(method), *plain)], 0.03)


def tanks() -> None:
    """Each filter on the four tanks, with 120 intervals of 100 Euler steps."""
    ekfs = [EKF, *plain_ekfs()]
    _compare("EKF", ekfs, 1e-9)
    _compare("EKF, default solver", [library(cdf.EKF()), *ekfs[1:]], 1e-3)  # Euler's error
    _compare("Gradient", [partial(gradient, run) for run in ekfs], 1e-9)
    _compare("256 EKFs", [partial(batch, run) for run in ekfs], 1e-9)
    unscented = [partial(baseline.augmented_ukf, steps=STEPS, axis=x) for x in (0, 1)]
    _compare("Augmented UKF", [library(cdf.AugmentedUKF(solver=EULER)), *unscented], 1e-9)
    ensembles = plain_samples(baseline.enkf, 250)
    _compare_sampled("EnKF, 250", cdf.EnKF(250, solver=EULER), ensembles)
    particles = plain_samples(baseline.particle_filter, 1000)
    for noise in "gaussian", "two-point":
        method = cdf.ParticleFilter(1000, solver=cdf.Euler(STEPS, noise=noise), resample_below=1)
        _compare_sampled(f"PF, 1000, {noise}", method, particles)


def models() -> None:
    """The EKF and its gradient on other models, with the same rows and steps."""
    for name in "pendulum", "reactor", "network", "boat", "ring12", "ring40":
        ekfs = [EKF, *plain_ekfs(name)]
        _compare(name, ekfs, 1e-9, name)
        _compare(f"{name}, gradient", [partial(gradient, run) for run in ekfs], 1e-9, name)


def few_steps() -> None:
    """Where the measurement update decides: one Euler step a row, or ten for 40 states."""
    plain = partial(baseline.ekf, steps=10)
    _compare("ring40, 10 steps", [library(cdf.EKF(solver=cdf.Euler(10))), plain], 1e-9, "ring40")
    one = cdf.Euler(1)
    for job, method, run, count in (
        ("EnKF, 1 step", cdf.EnKF(250, solver=one), baseline.enkf, 250),
        (
            "PF, 1 step",
            cdf.ParticleFilter(1000, solver=one, resample_below=1),
            baseline.particle_filter,
            1000,
        ),
    ):
        _compare_sampled(job, method, [partial(run, steps=1, count=count)])


if __name__ == "__main__":
    run_parts(tanks, models, few_steps)

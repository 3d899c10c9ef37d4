"""The library beside the same filters in ordinary JAX. A ratio is to the first line's time."""

from functools import partial

import baseline
from entries import Filter, batch, entry, gradient, library
from measuring import contest, run_parts

import cdfilter_jax as cdf

STEPS = 100
EULER = cdf.Euler(STEPS)
EKF = library(cdf.EKF(solver=EULER)), partial(baseline.ekf, steps=STEPS)


def _pair(job: str, ours: Filter, plain: Filter, allowed: float, name: str = "tanks") -> None:
    contest({job: entry(ours, name), "  plain JAX": entry(plain, name)}, allowed)


def tanks() -> None:
    """Each filter on the four tanks, with 120 intervals of 100 Euler steps."""
    _pair("EKF", *EKF, 1e-9)
    _pair("EKF, default solver", library(cdf.EKF()), EKF[1], 1e-3)  # the baseline's Euler error
    _pair("Gradient", *(partial(gradient, run) for run in EKF), 1e-9)
    _pair("256 EKFs", *(partial(batch, run) for run in EKF), 1e-9)
    unscented = partial(baseline.augmented_ukf, steps=STEPS)
    _pair("Augmented UKF", library(cdf.AugmentedUKF(solver=EULER)), unscented, 1e-9)
    ensemble = partial(baseline.enkf, steps=STEPS, count=250)
    _pair("EnKF, 250", library(cdf.EnKF(250, solver=EULER)), ensemble, 0.03)
    particles = partial(baseline.particle_filter, steps=STEPS, count=1000)
    for noise in "gaussian", "two-point":
        method = cdf.ParticleFilter(1000, solver=cdf.Euler(STEPS, noise=noise), resample_below=1)
        _pair(f"PF, 1000, {noise}", library(method), particles, 0.03)


def models() -> None:
    """The EKF and its gradient on other models, with the same rows and steps."""
    for name in "pendulum", "reactor", "network", "boat", "ring12", "ring40":
        _pair(name, *EKF, 1e-9, name)
        _pair(f"{name}, gradient", *(partial(gradient, run) for run in EKF), 1e-9, name)


if __name__ == "__main__":
    run_parts(tanks, models)

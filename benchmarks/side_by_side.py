"""Time the library and ordinary JAX code in turns, on one four-tank run in float64.

Usage: python benchmarks/side_by_side.py [job ...]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import baseline
import jax
import numpy as np

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank

ROUNDS = 9

Filter = Callable[[cdf.Model, cdf.Data], Any]


def library(method: Any) -> Filter:
    """A method, with the baseline's arguments and results."""

    def run(model: cdf.Model, data: cdf.Data) -> baseline.Result:
        estimate = cdf.filter(model, method, data, key=jax.random.key(1))
        return estimate.mean[1:], estimate.log_likelihood

    return run


def gradient(run: Filter) -> Filter:
    """The log-likelihood's slope in the noise level, and its value."""

    def slope(model: cdf.Model, data: cdf.Data) -> Any:
        return jax.value_and_grad(lambda x: run(four_tank.model(sigma=x), data)[1])(5.0)[::-1]

    return slope


def batch(run: Filter) -> Filter:
    """256 records at once."""

    def many(model: cdf.Model, data: cdf.Data) -> Any:
        offsets = np.linspace(-1, 1, 256)
        return jax.vmap(lambda x: run(model, cdf.Data(data.ts, data.ys + x, data.us)))(offsets)

    return many


def jobs() -> dict[str, tuple[Filter, Filter, float]]:
    """The library's function, the baseline's, and the mean relative difference allowed."""
    euler, key = cdf.Euler(baseline.STEPS), jax.random.key(2)
    ekf = library(cdf.EKF(solver=euler))
    particles = library(cdf.ParticleFilter(1000, solver=euler, resample_below=1))
    ensemble = library(cdf.EnKF(250, solver=euler))
    return {
        "ekf": (ekf, baseline.ekf, 1e-9),
        "default": (library(cdf.EKF()), baseline.ekf, 1e-3),  # the baseline's Euler error
        "gradient": (gradient(ekf), gradient(baseline.ekf), 1e-9),
        "batch": (batch(ekf), batch(baseline.ekf), 1e-9),
        "enkf": (ensemble, partial(baseline.enkf, key=key, members=250), 0.03),
        "pf": (particles, partial(baseline.particle_filter, key=key, particles=1000), 0.03),
    }


def seconds(function: Filter, *args: Any) -> float:
    """The time until the result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def main() -> None:
    """Check that the two sides agree, then print their median times."""
    jax.config.update("jax_enable_x64", True)
    known = jobs()
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown job {unknown.pop()!r}; choose from {', '.join(known)}.")
    args = four_tank.model(), four_tank.simulate(jax.random.key(0)).data
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    print("job        library (ms)  ordinary (ms)   ratio   first calls (s)")
    for name in sys.argv[1:] or known:
        *sides, allowed = known[name]
        sides = [jax.jit(partial(side)) for side in sides]  # no reuse of an earlier compilation
        first = [seconds(side, *args) for side in sides]
        for ours, theirs in zip(*(side(*args) for side in sides), strict=True):
            if not (difference := np.mean(np.abs(ours / theirs - 1))) < allowed:
                sys.exit(f"{name}: the results differ by {difference:.2g}, more than {allowed}.")
        times = [[seconds(side, *args) for side in sides] for _ in range(ROUNDS)]
        ours, theirs = 1e3 * np.median(times, axis=0)
        print(
            f"{name:10}{ours:13.2f}{theirs:15.2f}{theirs / ours:8.1f}"
            f"{first[0]:11.1f}{first[1]:7.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()

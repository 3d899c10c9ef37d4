"""The sampled filters on Lorenz's systems: errors beside DAPPER's, and cost at scale."""

import dataclasses
from functools import partial

import jax
import numpy as np
from measuring import apart, peak_bytes, run_parts, timed

import cdfilter_jax as cdf
from cdfilter_jax.examples import lorenz63, lorenz96

RUNS, CYCLES = 20, 1000  # DAPPER's length of a run; the burn-ins below are its too


def letkf(members: int, states: int, **options: bool) -> cdf.EnKF:
    """The local transform filter on the ring."""
    cells = np.arange(states)
    taper = cdf.GaspariCohn(cells, cells, half_width=7.3, period=states)
    return cdf.EnKF(
        members,
        solver=cdf.RK4(1),
        analysis="transform",
        inflation=1.04,
        localization=taper,
        **options,
    )


def twin(
    model: cdf.Model, solver: cdf.RK4, gap: float, cycles: int, key: jax.Array
) -> cdf.Simulation:
    """The truth and its measurements."""
    return cdf.simulate(model, gap * np.arange(cycles + 1), key=key, solver=solver)


def rmse(truth: cdf.Simulation, estimate: cdf.Estimate, burn_in: int) -> float:
    """The mean over time of the root-mean-square error over the states."""
    return float(np.sqrt(((estimate.mean - truth.xs)[burn_in:] ** 2).mean(axis=1)).mean())


def errors() -> None:
    """Each setting's error over several runs, beside the figure that DAPPER publishes for it."""
    fine, coarse = cdf.RK4(25), cdf.RK4(1)
    transform = {"analysis": "transform", "rotate": True}
    particles = cdf.ParticleFilter(800, solver=fine, resample_below=0.2, regularization=0.9)
    small, ring = (lorenz63(), 0.25, 64), (lorenz96(), 0.05, 400)
    settings = [
        ("L63 perturbed", small, cdf.EnKF(100, solver=fine, inflation=1.01), 0.56),
        ("L63 transform", small, cdf.EnKF(10, solver=fine, inflation=1.02, **transform), 0.60),
        ("L63 particles", small, particles, 0.28),
        ("L96 perturbed", ring, cdf.EnKF(40, solver=coarse, inflation=1.06), 0.22),
        ("L96 transform", ring, cdf.EnKF(24, solver=coarse, inflation=1.013, **transform), 0.18),
        ("L96 LETKF", ring, letkf(7, 40, rotate=True), 0.22),
    ]
    for name, (model, gap, burn_in), method, published in settings:
        scores = []
        for run in range(RUNS):
            key = jax.random.key(run)
            truth = twin(model, method.solver, gap, CYCLES, key)
            estimate = cdf.filter(model, method, truth.data, key=key, keep="std")
            scores.append(rmse(truth, estimate, burn_in))
        low, median, high = np.quantile(scores, [0, 0.5, 1])
        lost = sum(score > 2 * published for score in scores)
        print(
            f"{name:14} published {published:.2f}  median {median:.3f} "
            f"({median / published - 1:+.0%})  range {low:.3f} to {high:.3f}  "
            f"lost the state in {lost} of {RUNS}",
            flush=True,
        )


def on_the_attractor(states: int) -> tuple[cdf.Model, cdf.Simulation]:
    """100 cycles from a chaotic state that is known to within the sensors' noise."""
    model, solver = lorenz96(states), cdf.RK4(1)
    start = twin(model, solver, 0.05, 400, jax.random.key(0)).xs[-1]
    model = dataclasses.replace(model, prior=cdf.Gaussian(start, 1.0))
    return model, twin(model, solver, 0.05, 100, jax.random.key(1))


def one_size(states: int) -> str:
    """The LETKF's figures, with 20 members."""
    (model, truth), method = on_the_attractor(states), letkf(20, states)
    run = partial(cdf.filter, model, method, truth.data, key=jax.random.key(2), keep="std")
    (first, estimate), (warm, _) = timed(run), timed(run)
    return (
        f"{states:6} states  first call {first:5.1f} s  warm {warm:5.1f} s  "
        f"peak {peak_bytes() / 1e9:.2f} GB  RMSE {rmse(truth, estimate, 1):.3f}"
    )


def scale() -> None:
    """Each size in a process of its own, for its peak memory."""
    for states in 1000, 3000, 10_000:
        print(apart(one_size, states), flush=True)


if __name__ == "__main__":
    run_parts(scale, errors)

"""Whole posteriors, each in a process of its own, with its compilation.

The first part reads bsflu.csv from the folder that CDFILTER_DATA names.
"""

import dataclasses
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import epidemics
import jax
import jax.numpy as jnp
import numpy as np
from measuring import apart, run_parts
from peers import with_dynestyx

import cdfilter_jax as cdf

_BSFLU = Path(os.environ.get("CDFILTER_DATA", "")) / "bsflu.csv"
_TRUTH = {"death": 0.7, "growth": 1.0, "noise": 0.2}
_ROWS, _GAP, _WARMUP = 40, 0.25, 400

Sampler = Callable[[int], np.ndarray]


def _influenza() -> str:
    model, data = epidemics.influenza_ode(), epidemics.influenza_data(_BSFLU)
    start = time.perf_counter()
    found = cdf.posterior(model, cdf.EKF(), data, key=jax.random.key(0), progress=False)
    lines = [str(found), f"{time.perf_counter() - start:.1f} s with compilation"]
    for name, (mean, std) in epidemics.INFLUENZA_GRID.items():
        shift, ratio = (found.draws[name].mean() - mean) / std, found.draws[name].std() / std
        lines.append(f"{name}: the mean is {shift:+.3f} std off, and the std {ratio:.3f} times")
    return "\n".join(lines)


def influenza() -> None:
    """The boarding school's ODE, against its posterior on a grid."""
    print(apart(_influenza) if _BSFLU.is_file() else "This part needs bsflu.csv in CDFILTER_DATA.")


def _drift(t: Any, x: jax.Array, u: Any, p: Any) -> jax.Array:
    return jnp.array([p["growth"] - jnp.exp(x[1]), jnp.exp(x[0]) - p["death"]])


def _problem() -> tuple[cdf.Model, cdf.Data]:
    """Make the README's predators and prey, with LogNormal(0, 1) priors, and a record of them."""
    from numpyro.distributions import LogNormal

    model = cdf.Model(
        drift=_drift,
        diffusion=0.05,
        measurement=lambda t, x, u, p: x[0],
        measurement_cov=lambda t, x, u, p: p["noise"] ** 2,
        prior=cdf.Gaussian([0.5, -0.5], 0.1),
        params=_TRUTH,
    )
    run = cdf.simulate(model, _GAP * np.arange(_ROWS), key=jax.random.key(0), solver=cdf.RK4(20))
    marks = {name: cdf.Free(0.8, prior=LogNormal(0.0, 1.0)) for name in _TRUTH}
    return dataclasses.replace(model, params=marks), run.data


def _ours(solver: Any, **options: Any) -> Sampler:
    (model, data), method = _problem(), cdf.EKF(solver=solver)

    def run(seed: int) -> np.ndarray:
        key = jax.random.key(seed)
        return cdf.posterior(model, method, data, key=key, progress=False, **options).values

    return run


def _theirs() -> Sampler:
    return with_dynestyx.sampler(*_problem(), 1, _WARMUP)


def _timed(build: Callable[[], Sampler]) -> list[tuple[float, float, np.ndarray]]:
    """Give the seconds, the least effective size and the draws, of a first call and a second."""
    from blackjax.diagnostics import ess_bulk

    run, found = build(), []
    for seed in 0, 1:
        start = time.perf_counter()
        draws = np.asarray(run(seed))
        found.append((time.perf_counter() - start, float(ess_bulk(draws).min()), draws))
    return found


def predators() -> None:
    """Effective draws a second on a nonlinear SDE, beside dynestyx. Each side takes 4 × 1000."""
    entries = {
        "EKF()": partial(_ours, None),
        "RK4(1), target_acceptance=0.8": partial(_ours, cdf.RK4(1), target_acceptance=0.8),
        "dynestyx, one step of Tsit5": _theirs,
    }
    reference = None
    for name, build in entries.items():
        calls = apart(_timed, build)
        draws = calls[0][2].reshape(-1, len(_TRUTH))
        reference = draws if reference is None else reference
        if (np.abs(draws.mean(0) - reference.mean(0)) > 0.2 * reference.std(0)).any():
            sys.exit(f"{name} has the means {draws.mean(0)}, not {reference.mean(0)}.")
        figures = (f"{size:5.0f} in {s:5.1f} s = {size / s:6.1f} a second" for s, size, _ in calls)
        print("{:34} first call {}; second call {}".format(name, *figures), flush=True)


if __name__ == "__main__":
    run_parts(influenza, predators)

"""What a GPU would launch and wait for, as counted without one. These are counts, not times."""

from functools import partial

import baseline
import jax
import numpy as np
from entries import Filter, batch, gradient, library
from gpu_compiler import compiled_for_gpu
from measuring import run_parts
from problems import model_of, oscillator, record_of, uneven_record
from side_by_side import EKF, EULER, STEPS

import cdfilter_jax as cdf

UNROLLED = 10  # the most steps that the library puts into a kernel


def _report(label: str, run: Filter, model: cdf.Model, data: cdf.Data, rows: int = 1) -> None:
    (launches, waits), seconds, working = compiled_for_gpu(run, model, data)
    print(
        f"{label:32}{launches / rows:8.0f} launches{waits / rows:7.1f} waits"
        f"   compiles in {seconds:5.1f} s   works in {working / 1e6:7.1f} MB",
        flush=True,
    )


def _filters(name: str) -> None:
    options = {"steps": STEPS, "unroll": UNROLLED}
    ekfs = [EKF, *(partial(baseline.ekf, jacobian=x, **options) for x in (False, True))]
    jobs = {
        "EKF": ekfs,
        "Its gradient": [partial(gradient, run) for run in ekfs],
        "256 EKFs": [partial(batch, run) for run in ekfs],
        "EKF, default solver": [library(cdf.EKF())],
    }
    for method, plain, count in (
        (cdf.EnKF, baseline.enkf, 250),
        (cdf.ParticleFilter, baseline.particle_filter, 1000),
    ):
        forms = (partial(plain, count=count, ahead=x, **options) for x in (False, True))
        jobs[method.__name__] = [library(method(count, solver=EULER)), *forms]
    for job, runs in jobs.items():
        for label, run in zip((job, "  plain JAX", "  its second form"), runs, strict=False):
            _report(label, run, model_of(name), cdf.Data(*record_of(name)), rows=120)


def tanks() -> None:
    """A row of the four tanks, with 100 Euler steps."""
    _filters("tanks")


def reactor() -> None:
    """A row of the reactor, with 100 Euler steps."""
    _filters("reactor")


def records() -> None:
    """A whole run of `EKF()` over many records of the four tanks."""
    ts, ys, us = record_of("tanks")
    for count in 8, 1024:
        stack = cdf.Data.stack([cdf.Data(ts, ys + x, us) for x in np.linspace(-1, 1, count)])
        run = lambda model, data: jax.tree.leaves(cdf.filter(model, cdf.EKF(), data))  # noqa: E731
        _report(f"{count} records", run, model_of("tanks"), stack)


def _smoothed(parallel: bool, model: cdf.Model, data: cdf.Data) -> tuple[jax.Array, jax.Array]:
    estimate = cdf.smooth(model, cdf.EKF(parallel=parallel), data)
    return estimate.mean, estimate.cov


def rows() -> None:
    """A whole run of the smoother over 100,000 uneven rows of a linear oscillator."""
    problem = oscillator(), cdf.Data(*uneven_record(100_000))
    for parallel in True, False:
        _report(f"parallel={parallel}", partial(_smoothed, parallel), *problem)
    pairs = zip(_smoothed(True, *problem), _smoothed(False, *problem), strict=True)
    print(f"On the CPU, the two differ by {max(np.abs(x - y).max() for x, y in pairs):.1e}.")


if __name__ == "__main__":
    run_parts(tanks, reactor, records, rows)

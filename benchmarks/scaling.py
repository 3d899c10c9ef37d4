"""How the cost grows with each size, and what a second core and a compilation cache gain."""

import tempfile
from functools import partial
from pathlib import Path

import baseline
import jax
import numpy as np
from entries import Filter, batch, entry, library, means
from matplotlib.figure import Figure
from measuring import Call, alternating, contest, run_parts
from problems import Record, model_of, record_of
from side_by_side import EKF, EULER, plain_ekfs, plain_samples

import cdfilter_jax as cdf

PICTURE = Path(__file__).parents[1] / "docs" / "scaling.png"


def _particles(count: int) -> Filter:
    return library(cdf.ParticleFilter(count, solver=EULER, resample_below=1))


def curves() -> None:
    """Warm milliseconds of the library and of plain JAX's faster form, with 100 Euler steps."""
    ekfs = [EKF, *plain_ekfs()]
    sweeps = {
        "states (Lorenz-96, EKF)": {
            n: ([EKF, *plain_ekfs(f"ring{n}")], f"ring{n}", 121) for n in (4, 8, 12, 20, 40, 100)
        },
        "particles (four tanks)": {
            n: ([_particles(n), *plain_samples(baseline.particle_filter, n)], "tanks", 121)
            for n in (100, 1000, 10_000)
        },
        "rows (four tanks, EKF)": {n: (ekfs, "tanks", n) for n in (10, 100, 1000, 10_000)},
        "records (four tanks, EKF)": {
            n: ([partial(batch, run, size=n) for run in ekfs], "tanks", 121) for n in (4, 32, 256)
        },
    }
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axis, (label, sweep) in zip(figure.subplots(1, 4), sweeps.items(), strict=True):
        times = []
        for size, (runs, *problem) in sweep.items():
            calls = [entry(run, *problem)() for run in runs]
            ours, *others = (call()[0] for call in calls)
            allowed = (0.1 if label.startswith("particles") else 1e-9) * np.abs(ours).mean()
            assert all(np.abs(ours - x).mean() < allowed for x in others), (label, size)
            own, *plain = alternating(calls)
            times.append(1e3 * np.array([own, min(plain)]))
            print(f"{label:27}{size:7}{times[-1][0]:11.2f}{times[-1][1]:11.2f}", flush=True)
        axis.loglog(list(sweep), times, "o-", label=["cdfilter_jax", "plain JAX"])
        axis.set_xlabel(label)
        axis.set_xticks(list(sweep), map(str, sweep))
        axis.set_xticks([], minor=True)
    figure.axes[0].set_ylabel("warm time (ms)")
    figure.axes[0].legend()
    figure.savefig(PICTURE, dpi=90)


def million() -> None:
    """Many particles on the four tanks' first ten intervals."""
    counts = 100_000, 300_000, 1_000_000
    contest({f"{n:,}": entry(partial(means, _particles(n)), rows=11) for n in counts}, 0.003)


def _on_cores(job: str, spread: bool, record: Record) -> Call:
    if spread:
        cdf.use_all_cores()
    (ts, ys, us), model = record, model_of("tanks")
    solver = None if job.endswith("default solver") else EULER
    if "particles" in job:
        run = library(cdf.ParticleFilter(4000, solver=solver, resample_below=1))
        return partial(run, model, cdf.Data(*record))
    records = cdf.Data.stack([cdf.Data(ts, ys + x, us) for x in np.linspace(-1, 1, 256)])
    return lambda: cdf.filter(model, cdf.EKF(solver=solver), records).log_likelihood


def cores() -> None:
    """The four tanks without `use_all_cores`, and with it."""
    for job in "4000 particles", "256 records", "256 records, default solver":
        build = partial(_on_cores, job, record=record_of("tanks"))
        contest({job: partial(build, False), "  on all cores": partial(build, True)}, 1e-9)


def _cached(folder: str, build: partial) -> Call:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return build()


def cache() -> None:
    """The default EKF's first call, with an empty compilation cache and then a filled one."""
    with tempfile.TemporaryDirectory() as folder:
        build = partial(_cached, folder, entry(library(cdf.EKF())))
        contest({"empty": build, "filled": build}, 0)


if __name__ == "__main__":
    run_parts(curves, million, cores, cache)

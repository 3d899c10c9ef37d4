"""Times growing sizes on the chosen device, beside plain JAX there and the library on the CPU.

It works in float64, and writes a table and a figure to the folder `results`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import baseline
import jax
import jax.numpy as jnp
import numpy as np
from device_entries import ON_CPU, OURS, PLAIN, Entry, built_rows, difference, warm_seconds
from entries import Filter, batch, library, means
from matplotlib.figure import Figure
from measuring import Built, baseline_unroll, chosen_parts
from problems import Record, model_of, oscillator, record_of, ring, uneven_record
from side_by_side import EKF, EULER, STEPS

import cdfilter_jax as cdf
from cdfilter_jax.examples._device import describe_device

FOLDER = Path("results")
COLUMNS = OURS, PLAIN, ON_CPU

_TANKS = partial(model_of, "tanks")


class Race(NamedTuple):
    """The entries, by column and form, and the share by which their results may differ.

    Where a column has several forms, the fastest counts.
    """

    entries: dict[tuple[str, int], Entry]
    allowed: float


Sweeps = dict[str, dict[int, Race]]


def _race(
    job: Callable[..., Any],
    runs: list[Filter],
    model: Callable[[], cdf.Model],
    record: Record,
    allowed: float = 1e-8,
    on_cpu: Filter | None = None,
) -> Race:
    """The library's filter comes first among the `runs`, and the baseline's forms follow."""
    ours, *forms = (Entry(partial(job, run), model, record) for run in runs)
    cpu = Entry(partial(job, on_cpu or runs[0]), model, record, on_cpu=True)
    plain = {(PLAIN, form): entry for form, entry in enumerate(forms)}
    return Race({(OURS, 0): ours, **plain, (ON_CPU, 0): cpu}, allowed)


def _plain(run: Filter, **options: Any) -> Filter:
    return partial(run, unroll=baseline_unroll(), **{"steps": STEPS} | options)


def _scores_by_vmap(count: int, run: Filter, model: cdf.Model, data: cdf.Data) -> Any:
    return batch(run, model, data, count)[1]


def _scores_of_stack(count: int, run: Filter, model: cdf.Model, data: cdf.Data) -> Any:
    offsets = jnp.linspace(-1, 1, count)
    return run(model, jax.vmap(lambda x: cdf.Data(data.ts, data.ys + x, data.us))(offsets))


def _default_score(model: cdf.Model, data: cdf.Data) -> Any:
    return cdf.log_likelihood(model, cdf.EKF(), data)


def records() -> Sweeps:
    """The log-likelihoods of many records of the four tanks."""
    counts, problem = (1, 32, 1024, 16_384), (_TANKS, record_of("tanks"))
    fixed = [EKF, *(_plain(baseline.ekf, jacobian=x) for x in (False, True))]
    return {
        "records": {
            n: _race(partial(_scores_of_stack, n), [_default_score], *problem) for n in counts
        },
        "records, fixed steps": {
            n: _race(partial(_scores_by_vmap, n), fixed, *problem) for n in counts
        },
    }


def _sample(method: Any, plain: Filter | None, count: int) -> Race:
    ways = (False, True) if count <= 100_000 else (False,)  # a row's draws would take gigabytes
    forms = [_plain(plain, count=count, ahead=x) for x in ways] if plain else []
    return _race(means, [library(method), *forms], _TANKS, record_of("tanks", 11), 0.03)


def samples() -> Sweeps:
    """Particles and members, over the four tanks' first ten intervals."""
    counts = 1000, 10_000, 100_000, 1_000_000
    particles = partial(cdf.ParticleFilter, solver=EULER, resample_below=1)
    return {
        "particles": {n: _sample(cdf.ParticleFilter(n), None, n) for n in counts},
        "particles, fixed steps": {
            n: _sample(particles(n), baseline.particle_filter, n) for n in counts
        },
        "members, fixed steps": {
            n: _sample(cdf.EnKF(n, solver=EULER), baseline.enkf, n) for n in counts[:-1]
        },
    }


def states() -> Sweeps:
    """The EKF on Lorenz-96, over 20 intervals of 10 Euler steps."""
    runs = [library(cdf.EKF(solver=cdf.Euler(10))), _plain(baseline.ekf, steps=10)]

    def race(count: int) -> Race:
        ys = np.random.default_rng(0).normal(size=(21, count // 2))
        ys[0] = np.nan
        return _race(means, runs, partial(ring, count), (0.02 * np.arange(21), ys, np.zeros(21)))

    return {"states, fixed steps": {n: race(n) for n in (40, 150, 600)}}


def rows() -> Sweeps:
    """A linear oscillator at uneven times. The device takes the rows side by side."""
    runs = [library(cdf.EKF(parallel=True)), baseline.parallel_kalman]
    race = partial(_race, means, runs, oscillator, on_cpu=library(cdf.EKF()))
    return {"rows": {n: race(uneven_record(n)) for n in (1000, 10_000, 100_000, 1_000_000)}}


def _milliseconds(built: dict[tuple[str, int], Built]) -> list[float]:
    """Each column's warm time, or NaN if it has no entry."""
    warm = warm_seconds(built).items()
    return [1e3 * min((x for (of, _), x in warm if of == c), default=np.nan) for c in COLUMNS]


def _figure(times: dict[str, dict[int, list[float]]]) -> Figure:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    for place, (label, sweep) in enumerate(times.items()):
        axis = figure.add_subplot(2, 4, place + 1)
        axis.loglog(list(sweep), list(sweep.values()), "o-", label=COLUMNS)
        axis.set(xlabel=label, ylabel=None if place % 4 else "warm time (ms)")
        axis.set_xticks(list(sweep), [f"{size:,}" for size in sweep])
        axis.set_xticks([], minor=True)
    figure.legend(handles=figure.axes[0].lines, loc="lower right", title=describe_device())
    return figure


def _run(sweeps: Sweeps) -> None:
    lines = [f"Warm milliseconds on {describe_device()}, with jax {jax.__version__}.", ""]
    lines += [f"| Size | {' | '.join(COLUMNS)} | First call (s) |", "| --- " * 5 + "|"]
    times: dict[str, dict[int, list[float]]] = {label: {} for label in sweeps}
    races = {(label, size): x.entries for label in sweeps for size, x in sweeps[label].items()}
    wrong = []
    for (label, size), built in built_rows(races):
        allowed, expected = sweeps[label][size].allowed, built[ON_CPU, 0]
        for (column, _), found in built.items():
            if not (gap := difference(found, expected)) <= allowed:
                wrong.append(f"{column} by {gap:.0e} for {size:,} {label}")
        times[label][size] = _milliseconds(built)
        figures = *times[label][size], built[OURS, 0].first
        cells = [f"{x:.2f}" if np.isfinite(x) else "" for x in figures]
        lines.append(f"| {size:,} {label} | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / "devices.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    _figure(times).savefig(FOLDER / "devices.png", dpi=90)
    if wrong:
        raise SystemExit(f"These differ from the CPU's results: {'; '.join(wrong)}.")


if __name__ == "__main__":
    parts = chosen_parts(records, samples, states, rows)
    _run({label: sweep for part in parts for label, sweep in part().items()})

"""Times growing sizes on the chosen device, beside plain JAX there and the library on the CPU.

It writes a table and a figure to the folder `results`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import baseline
import jax
import numpy as np
from entries import Filter, batch, library, means
from matplotlib.figure import Figure
from measuring import alternating, baseline_unroll, current_device, run_parts, timed
from problems import Record, model_of, oscillator, record_of, uneven_record
from side_by_side import EKF, EULER, STEPS

import cdfilter_jax as cdf
from cdfilter_jax.examples._device import describe_device

FOLDER = Path("results")
COLUMNS = "cdfilter_jax", "plain JAX", "cdfilter_jax on the CPU"

_LONGEST = 5.0  # seconds of a warm call, beyond which a column takes no larger size


class Race(NamedTuple):
    """The filters of each column, of which the fastest counts, and by how much they may differ."""

    columns: tuple[list[Filter], ...]
    model: cdf.Model
    record: Record
    allowed: float


def _steps() -> dict[str, int]:
    return {"steps": STEPS, "unroll": baseline_unroll()}


def _sample(method: Callable[..., object], plain: Filter, count: int) -> Race:
    ours = [library(method(count, solver=EULER))]
    forms = [partial(plain, count=count, ahead=x, **_steps()) for x in (False, True)]
    forms = forms[:1] if count > 100_000 else forms  # a row's draws would take gigabytes
    return Race((ours, forms, ours), model_of("tanks"), record_of("tanks", 11), 0.03)


def _records(count: int) -> Race:
    forms = [partial(baseline.ekf, jacobian=x, **_steps()) for x in (False, True)]
    ours, *forms = (partial(batch, run, size=count) for run in (EKF, *forms))
    return Race(([ours], forms, [ours]), model_of("tanks"), record_of("tanks"), 1e-8)


def _rows(count: int) -> Race:
    ours = [library(cdf.EKF(parallel=True))], [library(cdf.EKF())]
    return Race(
        (ours[0], [baseline.parallel_kalman], ours[1]), oscillator(), uneven_record(count), 1e-8
    )


_particles = partial(cdf.ParticleFilter, resample_below=1)
SWEEPS = {
    "particles": (partial(_sample, _particles, baseline.particle_filter), 10 ** np.arange(3, 7)),
    "members": (partial(_sample, cdf.EnKF, baseline.enkf), 10 ** np.arange(3, 6)),
    "records": (_records, 8 ** np.arange(5)),
    "rows": (_rows, 10 ** np.arange(3, 7)),
}


def _times(race: Race, running: np.ndarray) -> tuple[np.ndarray, float]:
    """Give each running column's warm seconds, and the first column's first call."""
    places, calls = [], []
    for place in np.flatnonzero(running):
        device = jax.devices("cpu")[0] if place == 2 else current_device()
        problem = jax.device_put((race.model, cdf.Data(*race.record)), device)
        for run in race.columns[place]:
            places.append(place)
            calls.append(partial(jax.jit(partial(means, run)), *problem))
    firsts, results = zip(*(jax.device_get(timed(call)) for call in calls), strict=True)
    for place, result in zip(places, results, strict=True):
        if not np.abs(result - results[0]).mean() <= race.allowed * np.abs(results[0]).mean():
            raise SystemExit(f"{COLUMNS[place]} disagrees with {COLUMNS[places[0]]}.")
    warm = np.full(len(COLUMNS), np.nan)
    np.fmin.at(warm, places, alternating(calls))
    return warm, firsts[0] if running[0] else np.nan


def growth() -> None:
    """Warm milliseconds in float64. The rows are of a linear model, in parallel on the device."""
    lines = [f"Warm milliseconds on {describe_device()}, with jax {jax.__version__}.", ""]
    lines += [f"| Size | {' | '.join(COLUMNS)} | First call (s) |", "| --- " * 5 + "|"]
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axis, (label, (race, sizes)) in zip(figure.subplots(1, 4), SWEEPS.items(), strict=True):
        times, running = [], np.ones(len(COLUMNS), bool)
        for size in map(int, sizes):
            warm, first = _times(race(size), running)
            times.append(1e3 * warm)
            cells = [f"{x:.2f}" if np.isfinite(x) else "" for x in (*times[-1], first)]
            lines.append(f"| {size:,} {label} | {' | '.join(cells)} |")
            print(lines[-1], flush=True)
            if not (running := warm < _LONGEST).any():
                break
        axis.loglog(sizes[: len(times)], times, "o-", label=COLUMNS)
        axis.set_xlabel(label)
        axis.set_xticks([], minor=True)
    figure.axes[0].set_ylabel("warm time (ms)")
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=3)
    figure.suptitle(describe_device())
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / "devices.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    figure.savefig(FOLDER / "devices.png", dpi=90)


if __name__ == "__main__":
    run_parts(growth)

"""Checks each method and its gradient on a device against the CPU, and times them there.

Each part runs in float64 and in float32, and keeps its rows in the folder `results`. The table and
the figure there hold the rows of all the parts that have run. A disagreement is an error.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import baseline
import jax
import numpy as np
from device_entries import ON_CPU, OURS, PLAIN, Entry, built_rows, difference, warm_seconds
from entries import Filter, batch, gradient, means
from matplotlib.figure import Figure
from measuring import Built, baseline_unroll, chosen_parts
from problems import Record, model_of, oscillator, record_of, uneven_record
from side_by_side import EULER, STEPS

import cdfilter_jax as cdf
from cdfilter_jax.examples._device import describe_device

FOLDER = Path("results")
COLUMNS = OURS, "without its GPU form", PLAIN, ON_CPU

_ROUNDING = {"float64": 1e-7, "float32": 3e-3}  # of a result's mean size
_SPREADS = 5  # times the difference between two keys, by which samples may differ
_OTHER_KEY = "another key on the CPU"


class Row(NamedTuple):
    """The first call's seconds, and each column's warm seconds and difference from the CPU's."""

    name: str
    device: str
    first_call: float
    warm: dict[str, float]
    differences: dict[str, float]
    allowed: dict[str, float]

    @property
    def wrong(self) -> list[str]:
        """The columns that did not give the CPU's result."""
        return [x for x, gap in self.differences.items() if not gap <= self.allowed[x]]


class Case(NamedTuple):
    """A method, the baseline's form of it, the problem that they run on, and what is computed."""

    method: Any
    plain: Filter | None
    model: Callable[[], cdf.Model]
    record: Record
    estimator: Callable[..., Any] = cdf.filter
    job: Callable[[Filter, cdf.Model, cdf.Data], Any] = means

    def run(self, seed: int, model: cdf.Model, data: cdf.Data) -> Any:
        """The library's filter."""
        estimate = self.estimator(model, self.method, data, key=jax.random.key(seed))
        return estimate.mean[1:], estimate.log_likelihood


def _entries(case: Case, dtype: str) -> dict[str, Entry]:
    def entry(run: Filter, **options: bool) -> Entry:
        job = partial(case.job, run)
        return Entry(job, case.model, case.record, float64=dtype == "float64", **options)

    ours = partial(case.run, 0)
    found = {OURS: entry(ours), COLUMNS[1]: entry(ours, gpu_form=False)}
    if case.plain:
        found[PLAIN] = entry(case.plain)
    found[ON_CPU] = entry(ours, on_cpu=True)
    if case.method.draws:
        found[_OTHER_KEY] = entry(partial(case.run, 1), on_cpu=True)
    return found


def _measured(name: str, case: Case, dtype: str, built: dict[str, Built]) -> Row:
    expected = built[ON_CPU]
    spread = difference(built.pop(_OTHER_KEY, expected), expected)
    # Plain JAX has other draws, and in a particle filter rounding can pick another ancestor.
    sampled = COLUMNS if isinstance(case.method, cdf.ParticleFilter) else [PLAIN]
    compared = [column for column in built if column != ON_CPU]
    return Row(
        f"{name}, {dtype}",
        describe_device(),
        built[OURS].first,
        warm_seconds(built),
        {x: difference(built[x], expected) for x in compared},
        {x: max(_ROUNDING[dtype], _SPREADS * spread * (x in sampled)) for x in compared},
    )


def _check(cases: dict[str, Case]) -> None:
    FOLDER.mkdir(exist_ok=True)
    rows = {(name, dtype): _entries(cases[name], dtype) for name in cases for dtype in _ROUNDING}
    for (name, dtype), built in built_rows(rows):
        row = _measured(name, cases[name], dtype, built)
        print(_line(row), flush=True)
        with (FOLDER / "check-gpu.jsonl").open("a", encoding="utf-8") as file:
            print(json.dumps(row._asdict()), file=file)


def _plain(run: Filter, **options: int) -> Filter:
    return partial(run, steps=STEPS, unroll=baseline_unroll(), **options)


def _with_gradient(name: str, case: Case, *, plain_gradient: bool = True) -> dict[str, Case]:
    plain = case.plain if plain_gradient else None
    return {name: case, f"{name}, gradient": case._replace(job=gradient, plain=plain)}


def _tanks(method: Any, plain: Filter | None = None, rows: int = 121) -> Case:
    return Case(method, plain, partial(model_of, "tanks"), record_of("tanks", rows))


def _means_of_batch(run: Filter, model: cdf.Model, data: cdf.Data) -> Any:
    return batch(run, model, data)[0]


def ekf() -> dict[str, Case]:
    """The EKF on the four tanks, with the default solver and with 100 Euler steps a row."""
    fixed = _tanks(cdf.EKF(solver=EULER), _plain(baseline.ekf))
    return _with_gradient("EKF()", _tanks(cdf.EKF())) | _with_gradient("EKF", fixed)


def records() -> dict[str, Case]:
    """That EKF on 256 records, by `vmap`."""
    case = _tanks(cdf.EKF(solver=EULER), _plain(baseline.ekf))
    return {"256 EKFs": case._replace(job=_means_of_batch)}


def unscented() -> dict[str, Case]:
    """Both unscented filters."""
    augmented = _tanks(cdf.AugmentedUKF(solver=EULER), partial(baseline.augmented_ukf, steps=STEPS))
    cases = _with_gradient("UKF", _tanks(cdf.UKF(solver=EULER)))
    return cases | _with_gradient("AugmentedUKF", augmented)


def samples() -> dict[str, Case]:
    """1000 members and 10,000 particles, over ten intervals."""
    members = cdf.EnKF(1000, solver=EULER), _plain(baseline.enkf, count=1000)
    cases = _with_gradient("EnKF", _tanks(*members, rows=11))
    method = cdf.ParticleFilter(10_000, solver=EULER, resample_below=1)
    case = _tanks(method, _plain(baseline.particle_filter, count=10_000), rows=11)
    # The baseline's gradient is biased.
    return cases | _with_gradient("ParticleFilter", case, plain_gradient=False)


def windows() -> dict[str, Case]:
    """Moving-horizon estimation of a pendulum."""
    method, model = cdf.MHE(5, solver=cdf.Euler(1)), partial(model_of, "pendulum")
    return _with_gradient("MHE", Case(method, None, model, record_of("pendulum")))


def parallel() -> dict[str, Case]:
    """The filter and the smoother that take 10,000 rows of a linear model side by side."""
    case = Case(cdf.EKF(parallel=True), baseline.parallel_kalman, oscillator, uneven_record(10_000))
    # The baseline has no likelihood.
    cases = _with_gradient("Parallel filter", case, plain_gradient=False)
    return cases | {"Parallel smoother": case._replace(plain=None, estimator=cdf.smooth)}


def _line(row: Row) -> str:
    times = [f"{1e3 * row.warm[x]:.3g}" if x in row.warm else "" for x in COLUMNS]
    verdict = f"**NO**: {', '.join(row.wrong)}" if row.wrong else "yes"
    worst = max(row.differences, key=lambda x: row.differences[x] / row.allowed[x])
    gaps = f"{row.differences[worst]:.0e}", f"{row.allowed[worst]:.0e}"
    return f"| {' | '.join([row.name, *times, f'{row.first_call:.1f}', *gaps, verdict])} |"


def _figure(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(8, 1.5 + 0.25 * len(rows)), layout="constrained")
    axis = figure.subplots()
    for column, marker in zip(COLUMNS, "os^x", strict=True):
        times = [1e3 * row.warm.get(column, np.nan) for row in rows]
        axis.semilogx(times, [row.name for row in rows], marker, label=column, fillstyle="none")
    axis.set(xlabel="warm time (ms)", title=rows[0].device, ylim=(len(rows) - 0.5, -0.5))
    axis.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _report() -> None:
    """Write the table and the figure, from the latest run of each row on this kind of device."""
    lines = (FOLDER / "check-gpu.jsonl").read_text(encoding="utf-8").splitlines()
    kept = (Row(**json.loads(line)) for line in lines)
    rows = list({row.name: row for row in kept if row.device == describe_device()}.values())
    heads = "Case", *COLUMNS, "First call (s)", "Worst difference", "Allowed", "Agrees"
    table = [f"| {' | '.join(heads)} |", "| --- " * len(heads) + "|", *map(_line, rows)]
    title = f"Warm milliseconds on {describe_device()}, with jax {jax.__version__}."
    (FOLDER / "check-gpu.md").write_text("\n".join([title, "", *table, ""]), encoding="utf-8")
    _figure(rows).savefig(FOLDER / "check-gpu.png", dpi=90)
    if wrong := [row.name for row in rows if row.wrong]:
        sys.exit(f"These differ from the CPU's results: {'; '.join(wrong)}.")


if __name__ == "__main__":
    # The parts that compile for longest come first, so that the cores end together.
    parts = chosen_parts(parallel, windows, ekf, unscented, samples, records)
    _check({name: case for part in parts for name, case in part().items()})
    _report()

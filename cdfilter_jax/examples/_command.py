"""The `cdfilter-four-tank` command: its arguments, its table and its files."""

import argparse
import contextlib
import csv
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from .._compiler import use_all_cores
from . import four_tank
from ._device import add_device_flag, describe_device
from ._study import Score, Study, run_study

# Table 1 of Nielsen et al. The times are Matlab's, on the authors' machine.
_PAPER = {
    "EKF": Score(0.309, 0.0122, 2.55, 15.7),
    "UKF (step)": Score(2.90, 0.0414, 2.97, 17.5),
    "EnKF": Score(33.8, 0.230, 2.35, 14.7),
    "PF": Score(136.0, 1.05, 2.40, 13.7),
}
_COLUMNS = ("time_update_s", "measurement_update_s", "mape_x_percent", "mape_d_percent")
_HEADINGS = ("time update (ms)", "meas. update (ms)", "MAPE x (%)", "MAPE d (%)")
_SHOWN = ((1e3, 1), (1e3, 1), (1, 2), (1, 2))  # each column's factor and decimals

_Summary = list[tuple[float, float | None, float | None]]


def _whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            need = f"a whole number from {least} to {2**32 - 1}"
            raise argparse.ArgumentTypeError(f"needs {need}; got {text!r}")
        return int(text)

    return parse


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="cdfilter-four-tank",
        description="Run the four-tank study of Nielsen et al. (arXiv:2205.02730).",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, default="four-tank-results", help="folder for results")
    add("--runs", metavar="N", type=_whole_number(1), default=10, help="number of simulated runs")
    add("--seed", metavar="S", type=_whole_number(0), default=0, help="seed of all the noise")
    add_device_flag(parser)
    arguments = parser.parse_args(argv)
    try:  # before the work, not after it
        arguments.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=arguments.out).close()
    except OSError as error:
        parser.error(f"argument --out: cannot write in {arguments.out}: {error.strerror}")
    return arguments


def _summary(study: Study, name: str) -> _Summary:
    """The mean, the standard deviation and the paper's figure, for each column."""
    scores = np.array(study.scores[name])
    stds = scores.std(axis=0, ddof=1) if len(scores) > 1 else [None] * 4
    return list(zip(scores.mean(axis=0), stds, _PAPER.get(name, [None] * 4), strict=True))


def _table(study: Study) -> str:
    lines = [["filter", *(x for heading in _HEADINGS for x in (heading, "paper"))]]
    for name in study.scores:
        cells = [name]
        for (mean, std, paper), (unit, places) in zip(_summary(study, name), _SHOWN, strict=True):
            margin = "" if std is None else f" ± {unit * std:.{places}f}"
            cells += [f"{unit * mean:.{places}f}{margin}", f"{unit * paper:g}" if paper else "-"]
        lines.append(cells)
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    )


def _write_csv(study: Study, path: Path) -> None:
    columns = [f"{column}_{part}" for column in _COLUMNS for part in ("mean", "std", "paper")]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["filter", *columns, "compile_all_s", "runs", "device"])
        for name in study.scores:
            figures = [figure for column in _summary(study, name) for figure in column]
            writer.writerow(
                [name, *figures, study.compile_time, len(study.scores[name]), describe_device()]
            )


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study, print its table, and save `table.csv` and `states.png`."""
    with contextlib.suppress(RuntimeError):  # a caller that has started JAX keeps its devices
        use_all_cores()
    arguments = _arguments(argv)
    jax.config.update("jax_enable_x64", True)
    study = run_study(arguments.runs, arguments.seed)
    print(f"\nMean ± standard deviation of {arguments.runs} run(s), in float64")
    print(f"jax {jax.__version__} on {describe_device()}\n\n{_table(study)}\n")
    print(f"Compiling all five took {study.compile_time:.1f} s, which the table leaves out.")
    print("Times cover a whole run. The paper's are Matlab's, on its own machine.")
    table, picture = arguments.out / "table.csv", arguments.out / "states.png"
    _write_csv(study, table)
    four_tank.plot(study.first_run, study.first_estimates).savefig(picture, dpi=100)
    print(f"Saved {table} and {picture}")

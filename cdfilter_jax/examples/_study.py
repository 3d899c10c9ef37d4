"""Runs the four-tank study, and splits each filter's time between its two updates."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

import cdfilter_jax as cdf

from . import four_tank

_LEAST_TIMED = 0.02  # seconds; a shorter call is repeated, and its best time counts


class Score(NamedTuple):
    """One filter's seconds over a run, and its errors in percent."""

    time_update: float
    measurement_update: float
    mape_x: float
    mape_d: float


class Study(NamedTuple):
    """The seconds spent compiling, each filter's scores, and the first run with its estimates."""

    compile_time: float
    scores: dict[str, list[Score]]
    first_run: cdf.Simulation
    first_estimates: dict[str, cdf.Estimate]


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    times: list[float] = []
    while sum(times) < _LEAST_TIMED:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return result, min(times)


class _CompiledFilter:
    """A whole run, and as many measurement updates alone.

    A clock cannot be read inside a compiled loop, and calling each update from Python would
    mostly time the call. So the time updates take the whole less the measurement updates.
    """

    def __init__(self, model: cdf.Model, method: Any, data: cdf.Data) -> None:
        def whole(data: cdf.Data, key: PRNGKeyArray) -> cdf.Estimate:
            return cdf.filter(model, method, data, key=key)

        def updates(state: cdf.State, data: cdf.Data) -> Any:
            def repeat_last(state: cdf.State, _: None) -> tuple[cdf.State, Any]:
                state, info = cdf.update(model, method, state, data.ys[-1], data.us[-1])
                return state, (state.mean, state.cov, info)

            return jax.lax.scan(repeat_last, state, length=len(data.ts))

        lowered = jax.jit(whole).lower(data, jax.random.key(0))
        self._whole = lowered.compile()
        placed = jax.jit(updates, in_shardings=(self._whole.output_shardings.state, None))
        self._updates = placed.lower(lowered.out_info.state, data).compile()

    def score(self, run: cdf.Simulation, key: PRNGKeyArray) -> tuple[Score, cdf.Estimate]:
        estimate, total = _timed(self._whole, run.data, key)
        if not estimate.status.ok:
            row = int(estimate.status.row)
            raise cdf.FilterError(estimate.status.message, row, float(estimate.ts[row]))
        _, updating = _timed(self._updates, estimate.state, run.data)
        return Score(total - updating, updating, *four_tank.mape(run.xs, estimate.mean)), estimate


def run_study(runs: int, seed: int) -> Study:
    """Simulate the plant `runs` times and score every filter on each run. It needs float64."""
    keys = [jax.random.split(jax.random.fold_in(jax.random.key(seed), i)) for i in range(runs)]
    first_run = four_tank.simulate(keys[0][0])
    setups, start = four_tank.filters(), time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        compiled = pool.map(lambda x: _CompiledFilter(x[0], x[1], first_run.data), setups.values())
        progress = tqdm(compiled, "compiling", len(setups), unit="filter")
        filters = dict(zip(setups, progress, strict=True))
    study = Study(time.perf_counter() - start, {}, first_run, {})
    for plant_key, filter_key in tqdm(keys, "filtering", unit="run"):
        run = four_tank.simulate(plant_key)
        for name, runner in filters.items():
            score, estimate = runner.score(run, filter_key)
            study.scores.setdefault(name, []).append(score)
            study.first_estimates.setdefault(name, estimate)
    return study

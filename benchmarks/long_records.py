"""Time and memory against the number of rows, and the time of one online step, in float64."""

import sys
import time
from typing import Any

import jax
import numpy as np
from measuring import apart, peak_bytes, run_parts

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank

ROWS = (100_000, 250_000, 500_000, 1_000_000)
METHOD = cdf.EKF(solver=cdf.RK4(4))
PUMPS = np.array([300.0, 300.0])
LEVELS = np.array([57.0, 60.0, 24.0, 20.0])  # near where those pumps hold the tanks


def steady_record(rows: int) -> cdf.Data:
    """Noisy measurements of four tanks at rest."""
    ys = LEVELS + 2 * np.random.default_rng(0).normal(size=(rows, 4))
    return cdf.Data(15.0 * np.arange(rows), ys, np.tile(PUMPS, (rows, 1)))


def whole_record(rows: int) -> tuple[float, float]:
    """The best of three warm times, and the peak memory."""
    model, data, times = four_tank.model(), steady_record(rows), []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(cdf.filter(model, METHOD, data))
        times.append(time.perf_counter() - start)
    return min(times[1:]), peak_bytes()


def online_step() -> dict[str, Any]:
    """Seconds a step in each of 40 rounds, for the filter and for a call that only passes data."""
    model, rounds, steps = four_tank.model(), 40, 250

    @jax.jit
    def step(state: cdf.State, dt: Any, y: Any, u: Any) -> cdf.State:
        return cdf.update(model, METHOD, cdf.predict(model, METHOD, state, u=u, dt=dt), y, u)[0]

    @jax.jit(keep_unused=True)
    def idle(state: cdf.State, dt: Any, y: Any, u: Any) -> cdf.State:
        return jax.tree.map(lambda x: x * 1, state)

    def timed(function: Any, arguments: Any) -> float:
        state, start = cdf.init(model, METHOD, 0.0), None
        for _ in range(steps + 1):
            state = function(state, *arguments)
            state.mean.block_until_ready()
            start = start or time.perf_counter()  # the first call may compile
        elapsed = time.perf_counter() - start
        if not state.status.ok:
            sys.exit(state.status.message)
        return elapsed / steps

    on_host = 15.0, LEVELS, PUMPS
    jobs = {
        f"{name}, {kind} arguments": (function, arguments)
        for kind, arguments in [("JAX", jax.device_put(on_host)), ("NumPy", on_host)]
        for name, function in [("filter step", step), ("idle call", idle)]
    }
    times = np.array([[timed(*job) for job in jobs.values()] for _ in range(rounds)])
    return dict(zip(jobs, times.T, strict=True))


def records() -> None:
    """The four-tank EKF with `RK4(4)`."""
    print("     rows   seconds   µs a row   peak (GB)")
    for rows in ROWS:
        seconds, peak = apart(whole_record, rows)
        print(f"{rows:9,}{seconds:10.2f}{1e6 * seconds / rows:11.1f}{peak / 1e9:12.2f}")


def online() -> None:
    """One jitted `predict` and `update`, called from Python."""
    print(f"{'online (µs)':30}  best round  median round")
    for name, times in apart(online_step).items():
        print(f"{name:30}{1e6 * times.min():12.0f}{1e6 * np.median(times):14.0f}")


if __name__ == "__main__":
    run_parts(records, online)

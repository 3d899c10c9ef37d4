"""What the benchmarks share: a process of one's own, its peak memory, and alternating timings."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """Call it in a new process, since a peak of memory never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until its result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def alternating(calls: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Each call's median time. They take turns, so that a slow spell hits them all."""
    times = [[timed(call)[0] for call in calls] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]

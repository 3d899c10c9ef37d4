"""What the benchmarks share: their flags, processes of their own, and timings taken in turns.

Importing it turns on float64.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from cdfilter_jax._compiler.threads import core_count
from cdfilter_jax.examples._device import add_device_flag, describe_device

jax.config.update("jax_enable_x64", True)
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share one GPU

Call = Callable[[], Any]
Part = TypeVar("Part", bound=Call)

_BUDGET, _MOST_ROUNDS = 6.0, 41  # seconds for a contest's warm calls
_held: list[Call] = []


def chosen_parts(*parts: Part) -> list[Part]:
    """Pick the parts that the command line names, or all, and use the device that it names."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; by default all")
    add_device_flag(parser)
    chosen = parser.parse_args().parts or list(known)
    if unknown := set(chosen) - set(known):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(known)}")
    print(f"jax {jax.__version__}, Python {platform.python_version()}, on {describe_device()}")
    return [known[name] for name in chosen]


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the `chosen_parts`."""
    for part in chosen_parts(*parts):
        print(f"\n== {part.__name__}: {part.__doc__}", flush=True)
        part()


def current_device() -> jax.Device:
    """The device on which new arrays are made."""
    (device,) = jax.numpy.zeros(()).devices()
    return device


def baseline_unroll() -> int:
    """Plain JAX is unrolled where the library is, which is not on a CPU."""
    return 1 if current_device().platform == "cpu" else 10


def _process() -> ProcessPoolExecutor:
    device = jax.config.jax_default_device
    context, kind = multiprocessing.get_context("spawn"), device and device.platform
    return ProcessPoolExecutor(1, context, _use_device, (kind,))


def _use_device(kind: str | None) -> None:
    jax.config.update("jax_default_device", kind)


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """Call it in a new process, since a peak of memory never falls."""
    with _process() as process:
        return process.submit(function, *args).result()


def peak_bytes() -> float:
    """The most host memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # `getrusage` would count the parent's
        return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed(call: Call) -> tuple[float, Any]:
    """The seconds until its result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def medians(clocks: Sequence[Callable[[], float]], budget: float = _BUDGET) -> list[float]:
    """Read the clocks for about `budget` seconds, in turns, so that a slow spell hits them all."""
    times = [[clock() for clock in clocks]]
    while len(times) < _MOST_ROUNDS and np.sum(times) < budget * (4 if len(times) < 3 else 1):
        times.append([clock() for clock in clocks])
    return [statistics.median(column) for column in zip(*times, strict=True)]


def alternating(calls: Sequence[Call]) -> list[float]:
    """Each call's median time."""
    return medians([lambda call=call: timed(call)[0] for call in calls])


class Figures(NamedTuple):
    """The seconds of the first call and of a warm one, the peak bytes, and what was returned."""

    first: float
    warm: float
    peak: float
    result: Any


def after_import(module: str, build: Callable[[], Call]) -> Call:
    """Import a peer before its clock starts, and keep it out of the other entries' memory."""
    import_module(module)
    return build()


def _first(build: Callable[[], Call]) -> tuple[float, Any]:
    _held.append(build())
    return jax.device_get(timed(_held[-1]))


def _warm(place: int = 0) -> float:
    call = _held[place]
    seconds = timed(call)[0]
    return timed(call)[0] if seconds < 0.1 else seconds  # the other process left cold caches


class Built(NamedTuple):
    """The seconds and the result of a first call, and a clock that times a warm one."""

    first: float
    result: Any
    clock: Callable[[], float]


@contextmanager
def built_on_all_cores(builds: Sequence[Callable[[], Call]]) -> Iterator[list[Built]]:
    """Make the first calls in a process for each core. The clocks then have the machine alone."""
    idle: SimpleQueue[tuple[ProcessPoolExecutor, int]] = SimpleQueue()

    def first_call(build: Callable[[], Call]) -> Built:
        process, place = idle.get()
        try:
            first, result = process.submit(_first, build).result()
        finally:
            idle.put((process, place + 1))
        return Built(first, result, lambda: process.submit(_warm, place).result())

    with ExitStack() as stack, ThreadPoolExecutor(core_count()) as threads:
        for _ in range(core_count()):
            idle.put((stack.enter_context(_process()), 0))
        yield list(threads.map(first_call, builds))


def contest(entries: Mapping[str, Callable[[], Call]], allowed: float) -> dict[str, Figures]:
    """Build each entry in a process of its own, time them in turns, and print their figures.

    No result may differ from the first entry's by more than `allowed` of its mean size.
    """
    with ExitStack() as stack:
        processes = [stack.enter_context(_process()) for _ in entries]
        pairs = zip(processes, entries.values(), strict=True)
        firsts, results = zip(
            *(x.submit(_first, build).result() for x, build in pairs), strict=True
        )
        for name, result in zip(entries, results, strict=True):
            for ours, theirs in zip(*map(jax.tree.leaves, (results[0], result)), strict=True):
                if not (gap := np.abs(ours - theirs).mean()) <= allowed * np.abs(ours).mean():
                    sys.exit(f"{name} differs by {gap:.3g} in {np.abs(ours).mean():.3g}.")
        warms = medians([lambda x=x: x.submit(_warm).result() for x in processes])
        peaks = [x.submit(peak_bytes).result() for x in processes]
    found = dict(zip(entries, map(Figures, firsts, warms, peaks, results), strict=True))
    for name, (first, warm, peak, _) in found.items():
        print(
            f"{name:34}{1e3 * warm:11.2f} ms {warm / warms[0]:8.2f}x   first call {first:5.1f} s"
            f"   peak {peak / 1e9:.2f} GB",
            flush=True,
        )
    return found

"""Runs the same jobs on the chosen device and on the CPU, for the tables that compare the two."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from measuring import Built, Call, built_on_all_cores, current_device, medians
from problems import Record

import cdfilter_jax as cdf

OURS, PLAIN, ON_CPU = "cdfilter_jax", "plain JAX", "cdfilter_jax on the CPU"

_BUDGET = 0.6  # seconds for a row's warm calls


class Entry(NamedTuple):
    """A program `job(model, data)`, its arguments, and where and how it is compiled."""

    job: Callable[[cdf.Model, cdf.Data], Any]
    model: Callable[[], cdf.Model]
    record: Record
    float64: bool = True
    on_cpu: bool = False
    gpu_form: bool = True

    def __call__(self) -> Call:
        """Place the arguments, and return a call that compiles when it is first made."""
        device = jax.devices("cpu")[0] if self.on_cpu else current_device()
        with jax.enable_x64(self.float64), jax.default_device(device):
            arguments = jax.device_put((self.model(), cdf.Data(*self.record)), device)

        @cache
        def program() -> Any:
            jax.clear_caches()  # another entry's traces would shorten this first call
            # A GPU picks the form itself, and a rehearsal on the CPU must be told to.
            form = "1" if device.platform == "cpu" else ""
            os.environ["CDFILTER_GPU_FORM"] = form if self.gpu_form and not self.on_cpu else "0"
            with jax.enable_x64(self.float64), jax.default_device(device):
                return jax.jit(self.job).lower(*arguments).compile()

        return lambda: program()(*arguments)


def built_rows(rows: Mapping[Any, Mapping[Any, Entry]]) -> Iterator[tuple[Any, dict[Any, Built]]]:
    """Make every entry's first call, and then give each row's name with its built entries."""
    with built_on_all_cores([entry for row in rows.values() for entry in row.values()]) as built:
        remaining = iter(built)
        for name, row in rows.items():
            yield name, {column: next(remaining) for column in row}


def warm_seconds(row: Mapping[Any, Built]) -> dict[Any, float]:
    """Time the entries of one row in turns."""
    return dict(zip(row, medians([x.clock for x in row.values()], _BUDGET), strict=True))


def difference(found: Built, expected: Built) -> float:
    """The mean difference between two results, as a share of the second one's mean size."""
    one, other = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(built.result)])
        for built in (found, expected)
    )
    return float(np.abs(one - other).mean() / np.abs(other).mean())

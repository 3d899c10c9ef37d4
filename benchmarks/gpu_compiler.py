"""Compiles a function for an A100 with XLA's own GPU compiler, and counts what a run would launch.

It needs no GPU, but it does need JAX's CUDA plugin on the path: see `make launches`.
"""

import re
import time
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_LAUNCHES = "copy", "custom-call", "dynamic-slice", "dynamic-update-slice", "fusion", "sort"


class Counts(NamedTuple):
    """The kernels that a run starts, and the times that the host waits for a flag.

    A loop of unknown length counts as one round, and a branch as its cheapest way.
    """

    launches: int
    waits: int


class Compiled(NamedTuple):
    """The counts, the seconds to lower and compile, and the bytes of intermediate results."""

    counts: Counts
    seconds: float
    working_bytes: int


@cache
def _a100() -> jax.NamedSharding:
    """XLA ships its description of this card as text within the plugin's library."""
    spec = find_spec("jax_plugins.xla_cuda13")
    (library,) = Path(spec.origin).parent.glob("*.so")
    before, name, _ = library.read_bytes().partition(b'"NVIDIA A100-SXM4-80GB"')
    description = (before[before.rindex(b"gpu_device_info {") :] + name).decode()
    card = topologies.get_topology_desc("a100", "cuda", target_config=description, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(card.devices, ("card",)), jax.P())


def compiled_for_gpu(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """Compile the function for arguments of these shapes."""
    card = _a100()
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=card), arguments
    )
    start = time.perf_counter()
    program = jax.jit(function).lower(*shapes).compile()
    seconds, working = time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes
    return Compiled(counted(program.as_text()), seconds, working)


def counted(module: str) -> Counts:
    """Count one run of an optimised HLO module."""
    computations: dict[str, list[str]] = {}
    for line in module.splitlines():
        if header := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
            computations["entry" if header[1] else header[2]] = lines = []
        elif computations and line.startswith(" "):
            lines.append(line)

    def run(name: str) -> Counts:
        found = [Counts(0, 0), *map(instruction, computations[name])]
        return Counts(*map(sum, zip(*found, strict=True)))

    def instruction(line: str) -> Counts:
        def callee(role: str) -> Counts:
            return run(re.search(rf"(?:{role})=(%[\w.-]+)", line)[1])

        match re.search(r"[\]})] ([a-z-]+)\(", line)[1]:
            case "while":
                body = callee("body")
                if rounds := re.search(r"known_trip_count\D*(\d+)", line):
                    return Counts(*(int(rounds[1]) * x for x in body))
                return Counts(body.launches + callee("condition").launches, body.waits + 1)
            case "conditional":
                ways = re.findall(
                    r"%[\w.-]+", line.partition("_computation")[2].split("metadata")[0]
                )
                cheapest = min(run(x) for x in ways if x in computations)
                return Counts(cheapest.launches, cheapest.waits + 1)
            case "call" | "async-start":
                return callee("to_apply|calls")
            case kind:
                return Counts(int(kind in _LAUNCHES), 0)

    return run("entry")

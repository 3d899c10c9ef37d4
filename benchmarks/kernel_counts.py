"""Counts the kernels that a run of a compiled program launches, on a CPU or a GPU."""

import re
from typing import NamedTuple

_LAUNCHES = "copy", "custom-call", "dynamic-slice", "dynamic-update-slice", "fusion", "sort"


class Counts(NamedTuple):
    """The kernels that a run starts, and the times that the host waits for a flag.

    A loop of unknown length counts as one round, and a branch as its cheapest way.
    """

    launches: int
    waits: int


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
            case "call" if 'xla_cpu_small_call="true"' in line:  # a folded loop
                return Counts(1, 0)
            case "call" | "async-start":
                return callee("to_apply|calls")
            case kind:
                return Counts(int(kind in _LAUNCHES), 0)

    return run("entry")

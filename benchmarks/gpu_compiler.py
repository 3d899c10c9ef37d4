"""Compiles a function for an A100 with XLA's own GPU compiler, and counts what a run would launch.

It needs no GPU, but it does need JAX's CUDA plugin on the path: see `make launches`.
"""

import time
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from kernel_counts import Counts, counted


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


def compiled_for_gpu(function: Callable[..., Any], *arguments: Any, **options: Any) -> Compiled:
    """Compile the function for arguments of these shapes, with any of XLA's options."""
    card = _a100()
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=card), arguments
    )
    start = time.perf_counter()
    program = jax.jit(function).lower(*shapes).compile(options)
    seconds, working = time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes
    return Compiled(counted(program.as_text()), seconds, working)

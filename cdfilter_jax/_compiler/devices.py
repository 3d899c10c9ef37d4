"""Makes each core a device, and spreads a loop or an array over the devices."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import PyTree

from .loops import map_in_batches, on_padded
from .threads import core_count

MAX_BYTES = 4e9

_spreading = False
_confined: ContextVar[bool] = ContextVar("confined", default=False)


def use_all_cores() -> None:
    """Make each CPU core a device, and spread large work over all the devices from now on.

    That work is many records, a population, a posterior's chains, and the fixed steps of 1000 or
    more particles or members. Where JAX runs on GPUs, it is spread over those. Results equal those
    on one device, up to rounding. A call on arrays that were placed on one device stays there, and
    so does an export.
    Call it first in a program, before any array, model or record is made.

    Raises:
        RuntimeError: if JAX has already started with another number of CPU devices.

    Examples:
        >>> cdf.use_all_cores()  # doctest: +SKIP
    """
    global _spreading
    try:
        jax.config.update("jax_num_cpu_devices", core_count())
    except RuntimeError as error:
        raise RuntimeError(
            "`use_all_cores` came too late: JAX has already started, and its devices are fixed. "
            "Call it right after the imports, before any array, model or record is made. In a "
            "notebook, restart the kernel first."
        ) from error
    _spreading = True


def needs_one_device(arrays: Sequence[Any]) -> bool:
    """Test whether a call on these arrays must stay on one device, though work is being spread."""
    if not _spreading:
        return False

    def is_placed(x: Any) -> bool:
        known = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return known and x.committed and len(x.devices()) == 1

    # JAX tells a function nothing of an export until it is lowered, when its devices are fixed.
    modules = (frame.f_globals.get("__name__") or "" for frame, _ in traceback.walk_stack(None))
    exporting = any(name.startswith("jax._src.export") for name in modules)
    return _confined.get() or exporting or any(map(is_placed, arrays))


@contextmanager
def on_one_device_if(confined: bool) -> Iterator[None]:
    """Keep `spare_devices` from what is traced within, if it is `confined`."""
    outer = _confined.set(confined)
    try:
        yield
    finally:
        _confined.reset(outer)


def spare_devices() -> NamedSharding | None:
    """How to split a first axis after `use_all_cores`; None if the caller has split work itself."""
    if not _spreading or _confined.get() or not get_abstract_mesh().empty:
        return None
    default = jax.config.jax_default_device
    devices = jax.local_devices(backend=getattr(default, "platform", default))
    mesh = Mesh(np.array(devices), ("devices",), axis_types=(AxisType.Auto,))
    return NamedSharding(mesh, PartitionSpec("devices")) if len(devices) > 1 else None


def in_parts(
    function: Callable[[PyTree], PyTree], items: PyTree, sharding: NamedSharding
) -> PyTree:
    """Give each device its part of the first axis. The last item is repeated to even them out."""
    split = PartitionSpec(*tuple(sharding.spec)[:1])
    on_each = jax.shard_map(
        function, mesh=sharding.mesh, in_specs=split, out_specs=split, check_vma=False
    )
    size = sharding.mesh.size
    (copies,) = NamedSharding(sharding.mesh, split).shard_shape((size,))
    return on_padded(on_each, items, size // copies)


def map_over_devices(
    function: Callable[[PyTree], PyTree],
    items: PyTree,
    run: Callable[[Callable[[], PyTree]], PyTree] = lambda loop: loop(),
    *,
    batch: int = 1,
) -> PyTree:
    """Compute `map_in_batches`, on any spare devices. Each one calls `run` on its own loop."""

    def loop(items: PyTree) -> PyTree:
        return run(lambda: map_in_batches(function, items, batch))

    sharding = spare_devices()
    if sharding is None or len(jax.tree.leaves(items)[0]) == 1:
        return loop(items)
    return in_parts(loop, items, sharding)


def sharded(tree: PyTree, sharding: NamedSharding | None) -> PyTree:
    """Split arrays over devices. XLA then splits the work around them to match."""
    if sharding is None:
        return tree
    if get_abstract_mesh().explicit_axes:
        raise ValueError(
            "`sharding` cannot be used under `jax.set_mesh` with explicit axes. Leave `set_mesh` "
            "out, or make the mesh with `axis_types` of `AxisType.Auto`."
        )
    return lax.with_sharding_constraint(tree, sharding)


def replicated(tree: PyTree, sharding: NamedSharding | None) -> PyTree:
    """Put a whole copy on each device of the mesh.

    This is for work that is too small to split, and for a cumulative sum, over which XLA takes
    quadratic time when it is split.
    """
    return sharded(tree, sharding and NamedSharding(sharding.mesh, PartitionSpec()))

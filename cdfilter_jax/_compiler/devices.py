"""Makes each core a device, and spreads a loop over the devices."""

import functools
import os
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import PyTree

from .gpu.choice import with_gpu_form
from .loops import map_in_batches, on_padded
from .threads import core_count

Result = TypeVar("Result")

MAX_BYTES = 4e9


@dataclass(frozen=True)
class _Setting:
    """What a trace depends on beside its arguments. A `confined` one must stay on one device."""

    confined: bool
    nested: bool
    always_gpu_form: bool
    max_bytes: float


_spreading = False
_enclosing: ContextVar[_Setting | None] = ContextVar("enclosing", default=None)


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


def jit_over_devices(function: Callable[..., Result]) -> Callable[..., Result]:
    """Do as `eqx.filter_jit`, for a function that may spread its work over `spare_devices`.

    On a GPU it runs in its GPU form, whose memory a call may limit by the keyword `max_bytes`.
    """

    def run(setting: _Setting, *args: Any, **options: Any) -> Result:
        call = functools.partial(function, *args, **options)
        token = _enclosing.set(setting)
        try:
            if setting.nested:  # the outermost call rewrites the whole program
                return call()
            return with_gpu_form(call, setting.max_bytes, always=setting.always_gpu_form)
        finally:
            _enclosing.reset(token)

    run.__name__ = run.__qualname__ = function.__name__  # as JAX's logs and profiles show it
    jitted = eqx.filter_jit(run)

    @functools.wraps(function)
    def call(*args: Any, max_bytes: float = MAX_BYTES, **options: Any) -> Result:
        confined = _spreading and _needs_one_device((args, options))
        always = os.environ.get("CDFILTER_GPU_FORM") == "1"
        setting = _Setting(confined, _enclosing.get() is not None, always, max_bytes)
        return jitted(setting, *args, **options)

    return call


def _is_confined() -> bool:
    return (setting := _enclosing.get()) is not None and setting.confined


def _needs_one_device(arguments: PyTree) -> bool:
    def is_placed(x: Any) -> bool:
        known = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return known and x.committed and len(x.devices()) == 1

    # JAX tells a function nothing of an export until it is lowered, when its devices are fixed.
    modules = (frame.f_globals.get("__name__") or "" for frame, _ in traceback.walk_stack(None))
    exporting = any(name.startswith("jax._src.export") for name in modules)
    return _is_confined() or exporting or any(map(is_placed, jax.tree.leaves(arguments)))


def spare_devices() -> NamedSharding | None:
    """How to split a first axis after `use_all_cores`; None if the caller has split work itself."""
    if not _spreading or _is_confined() or not get_abstract_mesh().empty:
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

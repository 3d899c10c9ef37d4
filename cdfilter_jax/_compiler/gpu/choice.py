"""Chooses between a program and its GPU form when it is lowered for a platform.

`lax.platform_dependent` would trace and differentiate both, and so slow every first call on a CPU.
Here the GPU form is deferred: one primitive stands for it, and only notes the transformations that
it meets. A second primitive picks each result by the platform, and XLA drops what is left unused.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, mlir, partial_eval
from jaxtyping import Array, PyTree

from ..adjoint import LinearMap, kinds_of, linear_map
from ..tracing import (
    perturbed,
    pulled_back,
    pushed_forward,
    replace_by_mask,
    restricted,
    select_by_mask,
    trace,
    without_dead_code,
)
from ..versions import define_batching
from .form import GpuForm

_Arrays = Sequence[Array]


def with_gpu_form(function: Callable[[], PyTree], max_bytes: float, *, always: bool) -> PyTree:
    """Compute `function()`, in its `GpuForm` on a GPU or, with `always`, on any device."""
    traced, closure = trace(function)
    if traced.jaxpr.effects:  # XLA would keep both forms, and print twice
        return traced(closure)
    kinds = kinds_of(jax.tree.leaves(traced.result))
    deferred = _Deferred(lambda x: jax.tree.leaves(traced(x)), kinds, GpuForm(max_bytes), always)
    # Without this, the cotangents of the plain form would keep its backward pass alive on a GPU.
    inputs = [_off_gpu(x, always) if _may_be_perturbed(x) else x for x in closure]
    pairs = zip(jax.tree.leaves(traced(inputs)), deferred(closure), strict=True)
    results = [_BY_PLATFORM.bind(*pair, always=always) for pair in pairs]
    return traced.unflatten(results)


def _may_be_perturbed(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)


@dataclass(frozen=True, eq=False)
class _Deferred:
    """A function that is traced only when it is lowered for a GPU. Elsewhere it gives zeros."""

    function: Callable[[_Arrays], _Arrays]
    kinds: tuple[Any, ...]
    form: GpuForm
    always: bool

    def __call__(self, arrays: _Arrays) -> _Arrays:
        return _DEFERRED.bind(*arrays, deferred=self)

    def as_linear_map(self, function: Callable[..., _Arrays], kinds: Sequence[Any]) -> LinearMap:
        """Defer `function(fixed, changes)`, which is linear in the changes."""

        def apply(fixed: _Arrays, changes: _Arrays) -> _Arrays:
            def flat(arrays: _Arrays) -> _Arrays:
                return function(arrays[: len(fixed)], arrays[len(fixed) :])

            return replace(self, function=flat, kinds=tuple(kinds))([*fixed, *changes])

        return LinearMap(apply, apply, tuple(kinds))


def _zeros(like: Any) -> Array:
    """An array from before float64 was turned off keeps its type, and so must its zeros."""
    with jax.enable_x64(True):
        return lax.full(like.shape, 0, like.dtype)


def _in_gpu_form(*arrays: Array, deferred: _Deferred) -> _Arrays:
    return deferred.form.call(deferred.function, list(arrays))


def _off_gpu_results(*arrays: Array, deferred: _Deferred) -> _Arrays:
    if deferred.always:
        return _in_gpu_form(*arrays, deferred=deferred)
    return list(map(_zeros, deferred.kinds))


def _deferred_jvp(primals: _Arrays, tangents: Sequence[Any], *, deferred: _Deferred) -> Any:
    moving = perturbed(tangents)
    real = [jnp.issubdtype(x.dtype, jnp.inexact) for x in deferred.kinds]

    def of_real(inputs: _Arrays) -> _Arrays:
        return select_by_mask(deferred.function(inputs), real)

    def differentiated_results(inputs: _Arrays) -> _Arrays:
        """Some checks are made only under differentiation, so these may differ from the plain."""
        function = restricted(deferred.function, inputs, moving)
        varied = select_by_mask(inputs, moving)
        return without_dead_code(lambda: jax.jvp(function, varied, varied)[0])()

    changes = select_by_mask(tangents, moving)
    push, pull = (partial(x, of_real, moving) for x in (pushed_forward, pulled_back))
    direct = deferred.as_linear_map(push, select_by_mask(deferred.kinds, real))
    transposed = deferred.as_linear_map(pull, kinds_of(changes))
    zeros = [ad.Zero(x.to_tangent_aval()) for x in deferred.kinds]
    results = replace(deferred, function=differentiated_results)(primals)
    return results, replace_by_mask(zeros, real, linear_map(direct, transposed, primals, changes))


def _deferred_batch(arrays: _Arrays, axes: Sequence[Any], *, deferred: _Deferred) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    kinds = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in deferred.kinds)
    mapped = jax.vmap(lambda *inputs: deferred.function(inputs), tuple(axes))
    return replace(deferred, function=lambda x: mapped(*x), kinds=kinds)(arrays), [0] * len(kinds)


def _deferred_prune(used: list[bool], *arguments: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the results that nobody reads. In each JAX version, the operation is passed last."""
    eqn = arguments[-1]
    if not any(used):
        return [False] * len(eqn.invars), None
    whole = eqn.params["deferred"]
    kinds = tuple(select_by_mask(whole.kinds, used))
    pruned = replace(whole, function=lambda x: select_by_mask(whole.function(x), used), kinds=kinds)
    return [True] * len(eqn.invars), eqn.replace(
        outvars=select_by_mask(eqn.outvars, used), params={"deferred": pruned}
    )


_DEFERRED = Primitive("gpu_form")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_off_gpu_results)
_DEFERRED.def_abstract_eval(lambda *_, deferred: list(deferred.kinds))
ad.primitive_jvps[_DEFERRED] = _deferred_jvp
define_batching(_DEFERRED, _deferred_batch)
partial_eval.dce_rules[_DEFERRED] = cast(Any, _deferred_prune)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_off_gpu_results, multiple_results=True))
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_in_gpu_form, multiple_results=True), "gpu")


def _off_gpu(x: Array, always: bool) -> Array:
    """Return x, or zeros where the GPU form runs."""
    return _BY_PLATFORM.bind(x, _zeros(x), always=always)


def _by_platform_jvp(primals: _Arrays, tangents: Sequence[Any], *, always: bool) -> Any:
    """Only the plain form knows which results have no derivative, or do not vary over a batch."""
    result, (plain, on_gpu) = _BY_PLATFORM.bind(*primals, always=always), tangents
    if isinstance(plain, ad.Zero):
        return result, plain
    return result, _BY_PLATFORM.bind(plain, ad.instantiate_zeros(on_gpu), always=always)


def _by_platform_transpose(cotangent: Any, plain: Any, on_gpu: Any, *, always: bool) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [
        _off_gpu(cotangent, always) if ad.is_undefined_primal(plain) else None,
        cotangent if ad.is_undefined_primal(on_gpu) else None,
    ]


def _by_platform_batch(arrays: _Arrays, axes: Sequence[Any], *, always: bool) -> Any:
    (plain, on_gpu), (axis, gpu_axis) = arrays, axes
    if axis is None:
        on_gpu = lax.index_in_dim(on_gpu, 0, gpu_axis, keepdims=False)
    elif gpu_axis is None:
        on_gpu = jnp.broadcast_to(jnp.expand_dims(on_gpu, axis), plain.shape)
    else:
        on_gpu = jnp.moveaxis(on_gpu, gpu_axis, axis)
    return _BY_PLATFORM.bind(plain, on_gpu, always=always), axis


def _pick(*operands: Any, always: bool) -> Any:
    return operands[1] if always else operands[0]


_BY_PLATFORM = Primitive("by_platform")
_BY_PLATFORM.def_impl(_pick)
_BY_PLATFORM.def_abstract_eval(lambda plain, on_gpu, always: plain)
ad.primitive_jvps[_BY_PLATFORM] = _by_platform_jvp
ad.primitive_transposes[_BY_PLATFORM] = _by_platform_transpose
define_batching(_BY_PLATFORM, _by_platform_batch)
mlir.register_lowering(_BY_PLATFORM, lambda _, *both, always: [_pick(*both, always=always)])
mlir.register_lowering(_BY_PLATFORM, lambda _, plain, on_gpu, always: [on_gpu], "gpu")

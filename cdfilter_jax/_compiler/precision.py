"""Runs a small function in float64 on a CPU or a GPU, while JAX's setting stays float32.

It sits behind a primitive, so that no transformation meets a type that JAX has not been asked for.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Float, PyTree

from .fold import is_safe
from .tracing import replace_by_mask, select_by_mask, sparse_jvp, trace
from .versions import define_batching

_Flat = Callable[..., list[Array]]


def in_float64(function: Callable[..., PyTree], *arrays: Float[Array, "..."]) -> PyTree:
    """Compute a function of nothing but these arrays, and round its results to their type.

    Derivatives are taken in the arrays' own type.
    """
    if all(x.dtype == np.float64 for x in arrays):
        return function(*arrays)
    structures = []

    def flat(*arrays: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return leaves

    leaves = _bind(flat, arrays)
    return jax.tree.unflatten(structures[0], leaves)


def _bind(function: _Flat, arrays: Sequence[Array]) -> list[Array]:
    jaxpr = trace(function, *arrays)[0].jaxpr
    kinds = tuple(var.aval for var in jaxpr.outvars)
    return _IN_FLOAT64.bind(*arrays, function=function, kinds=kinds, foldable=is_safe(jaxpr))


def _lower_in_float64(context: Any, *arrays: Any, function: _Flat, kinds: Any, **_: Any) -> Any:
    def widened(*arrays: Array) -> list[Array]:
        results = function(*(x.astype(np.float64) for x in arrays))
        return [x.astype(kind.dtype) for x, kind in zip(results, kinds, strict=True)]

    with jax.enable_x64(True):
        return mlir.lower_fun(widened, multiple_results=True)(context, *arrays)


def _as_given(*arrays: Array, function: _Flat, **_: Any) -> list[Array]:
    return function(*arrays)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    results = _IN_FLOAT64.bind(*primals, **params)
    real = [eqx.is_inexact_array(x) for x in results]
    _, changes = sparse_jvp(
        lambda x: select_by_mask(params["function"](*x), real), primals, tangents
    )
    return results, replace_by_mask(
        [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results], real, changes
    )


def _batch(arrays: Sequence[Array], axes: Any, *, function: _Flat, **_: Any) -> tuple[Any, Any]:
    results = _bind(jax.vmap(function, tuple(axes)), arrays)
    return results, [0] * len(results)


_IN_FLOAT64 = Primitive("in_float64")
_IN_FLOAT64.multiple_results = True
_IN_FLOAT64.def_impl(_as_given)
_IN_FLOAT64.def_abstract_eval(lambda *_, kinds, **__: list(kinds))
ad.primitive_jvps[_IN_FLOAT64] = _jvp
define_batching(_IN_FLOAT64, _batch)
mlir.register_lowering(_IN_FLOAT64, mlir.lower_fun(_as_given, multiple_results=True))
for _platform in "cpu", "gpu":
    mlir.register_lowering(_IN_FLOAT64, _lower_in_float64, _platform)

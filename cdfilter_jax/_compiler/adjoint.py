"""Gives a function a reverse mode of its own, and keeps every other derivative working.

`jax.custom_vjp` would forbid forward mode. Here the tangent is a primitive instead, which computes
a forward derivative if it is run, and calls the function's own rule if it is transposed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

from .derivatives import with_surrogate_derivative
from .fold import folded
from .tracing import perturbed, pulled_back, pushed_forward, select_by_mask, sparse_jvp
from .versions import define_batching

KEPT_FOR_GRADIENT = "kept for the gradient"

_Arrays = Sequence[Array]
_Function = Callable[[PyTree], tuple[PyTree, tuple[Array, ...]]]


def kept_for_gradient(tree: PyTree) -> PyTree:
    """Mark arrays that a `checkpointed` step stores, since they cost much to compute again."""
    return jax.tree.map(partial(checkpoint_name, name=KEPT_FOR_GRADIENT), tree)


class Differentiated(NamedTuple):
    """What stands in for a function of some arguments when derivatives are taken.

    Attributes:
        function: gives the result, whose leaves are floats, and some flags and counts. It has
            forward derivatives.
        pull_back: takes the arguments, those flags and counts, the result's cotangent and a mask of
            the arguments' leaves. It gives the cotangents of the masked leaves, or None for zero.
        make_surrogate: as in `with_surrogate_derivative`, but it takes just the arguments. Only
            higher derivatives trace it.
    """

    function: _Function
    pull_back: Callable[[PyTree, tuple[Array, ...], PyTree, list[bool]], list[Array]]
    make_surrogate: Callable[[PyTree], tuple[Callable[[PyTree], PyTree], tuple[Array, ...]]]


def with_adjoint(
    function: _Function, differentiated: Differentiated, arguments: PyTree, *, kept: bool
) -> tuple[PyTree, tuple[Array, ...]]:
    """Compute `function(arguments)`, with `differentiated.pull_back` as its reverse rule.

    A `checkpointed` step stores the result if it is `kept`, and otherwise computes it again.
    """
    leaves, structure = jax.tree.flatten(arguments)
    rebuilt = partial(jax.tree.unflatten, structure)
    forward, pull_back, make_surrogate = differentiated

    @jax.custom_jvp
    def run(*leaves: Array) -> tuple[PyTree, tuple[Array, ...]]:
        return function(rebuilt(leaves))

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: _Arrays, tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving, count = perturbed(tangents), len(primals)

        found = with_surrogate_derivative(forward, lambda x, _: make_surrogate(x), rebuilt(primals))
        result, extras = kept_for_gradient(found) if kept else found
        changes = select_by_mask(tangents, moving)
        results, of_result = jax.tree.flatten(result)

        def searched(fixed: _Arrays) -> Callable[[_Arrays], _Arrays]:
            return lambda inputs: jax.tree.leaves(forward(rebuilt(inputs))[0])

        def surrogate(fixed: _Arrays) -> Callable[[_Arrays], _Arrays]:
            function = make_surrogate(rebuilt(lax.stop_gradient(fixed[:count])))[0]
            return lambda inputs: jax.tree.leaves(function(rebuilt(inputs)))

        def push(through: Any, fixed: _Arrays, changes: _Arrays) -> _Arrays:
            return pushed_forward(through(fixed), moving, fixed[:count], changes)

        def pull(fixed: _Arrays, cotangents: _Arrays) -> _Arrays:
            cotangent = jax.tree.unflatten(of_result, cotangents)
            found = pull_back(rebuilt(fixed[:count]), tuple(fixed[count:]), cotangent, moving)
            pairs = zip(found, select_by_mask(fixed[:count], moving), strict=True)
            return [jnp.zeros_like(x) if term is None else term for term, x in pairs]

        def pull_through_surrogate(fixed: _Arrays, cotangents: _Arrays) -> _Arrays:
            return pulled_back(surrogate(fixed), moving, fixed[:count], cotangents)

        direct = LinearMap(partial(push, searched), partial(push, surrogate), kinds_of(results))
        transposed = LinearMap(pull, pull_through_surrogate, kinds_of(changes))
        moved = linear_map(direct, transposed, [*primals, *extras], changes)
        tangent = jax.tree.unflatten(of_result, moved)
        return (result, extras), (tangent, (np.zeros((), jax.dtypes.float0),) * len(extras))

    return run(*leaves)


class LinearMap(NamedTuple):
    """A function `(fixed, changes)` that is linear in the changes, and its results' shapes.

    It comes in a `fast` form, and in one that is `differentiable` to any order.
    """

    fast: Callable[[_Arrays, _Arrays], _Arrays]
    differentiable: Callable[[_Arrays, _Arrays], _Arrays]
    kinds: tuple[Any, ...]

    def batched(self, fixed_axes: list[Any], size: int) -> "LinearMap":
        """Map it over a batch, whose axis comes first in the changes and the results."""
        fast, differentiable = (jax.vmap(x, (fixed_axes, 0)) for x in self[:2])
        kinds = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in self.kinds)
        return LinearMap(fast, differentiable, kinds)


def linear_map(
    direct: LinearMap, transposed: LinearMap, fixed: _Arrays, changes: _Arrays
) -> _Arrays:
    """Apply a linear map whose transpose is given. Neither is traced until it is needed."""
    return _LINEAR_MAP.bind(
        *fixed, *changes, count=len(fixed), direct=direct, transposed=transposed
    )


def kinds_of(arrays: _Arrays) -> tuple[Any, ...]:
    """Give the arrays' shapes and types, as a primitive states them."""
    return tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in arrays)


def _apply(*arrays: Array, count: int, direct: LinearMap, transposed: LinearMap) -> _Arrays:
    return folded(lambda: direct.fast(list(arrays[:count]), list(arrays[count:])))


def _jvp(
    primals: _Arrays,
    tangents: Sequence[Any],
    *,
    count: int,
    direct: LinearMap,
    transposed: LinearMap,
) -> tuple[_Arrays, _Arrays]:
    return sparse_jvp(lambda x: direct.differentiable(x[:count], x[count:]), primals, tangents)


def _transpose(
    cotangents: Any, *arrays: Any, count: int, direct: LinearMap, transposed: LinearMap
) -> list[Any]:
    if not any(perturbed(cotangents)):
        return [None] * len(arrays)
    inputs = *arrays[:count], *map(ad.instantiate_zeros, cotangents)
    found = _LINEAR_MAP.bind(*inputs, count=count, direct=transposed, transposed=direct)
    linear = map(ad.is_undefined_primal, arrays[count:])
    return [None] * count + [x if kept else None for x, kept in zip(found, linear, strict=True)]


def _batch(
    arrays: _Arrays, axes: Sequence[Any], *, count: int, direct: LinearMap, transposed: LinearMap
) -> tuple[_Arrays, list[int]]:
    """Every change gets the batch's axis, so that a broadcast's transpose does any summing."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    changes = [
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays[count:], axes[count:], strict=True)
    ]
    direct, transposed = (x.batched(list(axes[:count]), size) for x in (direct, transposed))
    results = _LINEAR_MAP.bind(
        *arrays[:count], *changes, count=count, direct=direct, transposed=transposed
    )
    return results, [0] * len(results)


_LINEAR_MAP = Primitive("linear_map")
_LINEAR_MAP.multiple_results = True
_LINEAR_MAP.def_impl(_apply)
_LINEAR_MAP.def_abstract_eval(lambda *_, direct, **__: list(direct.kinds))
ad.primitive_jvps[_LINEAR_MAP] = _jvp
ad.primitive_transposes[_LINEAR_MAP] = _transpose
define_batching(_LINEAR_MAP, _batch)
mlir.register_lowering(_LINEAR_MAP, mlir.lower_fun(_apply, multiple_results=True))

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
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .derivatives import with_surrogate_derivative
from .fold import folded
from .tracing import chosen, merged

KEPT_FOR_GRADIENT = "kept for the gradient"

_Arrays = Sequence[Array]
_Function = Callable[[PyTree], tuple[Array, tuple[Array, ...]]]


def kept_for_gradient(tree: PyTree) -> PyTree:
    """Mark arrays that a `checkpointed` step stores, since they cost much to compute again."""
    return jax.tree.map(partial(checkpoint_name, name=KEPT_FOR_GRADIENT), tree)


class Differentiated(NamedTuple):
    """What stands in for a function of some arguments when derivatives are taken.

    Attributes:
        function: gives the result and some flags and counts, and has forward derivatives.
        pull_back: takes the arguments, those flags and counts, the result's cotangent and a mask of
            the arguments' leaves. It gives the cotangents of the masked leaves, or None for zero.
        make_surrogate: as in `with_surrogate_derivative`. Only higher derivatives trace it.
    """

    function: _Function
    pull_back: Callable[[PyTree, tuple[Array, ...], Array, list[bool]], list[Array]]
    make_surrogate: Callable[[PyTree], tuple[Callable[[PyTree], Array], tuple[Array, ...]]]


def with_adjoint(
    function: _Function, differentiated: Differentiated, arguments: PyTree
) -> tuple[Array, tuple[Array, ...]]:
    """Compute `function(arguments)`. Its result is `kept_for_gradient`."""
    leaves, structure = jax.tree.flatten(arguments)
    rebuilt = partial(jax.tree.unflatten, structure)
    forward, pull_back, make_surrogate = differentiated

    @jax.custom_jvp
    def run(*leaves: Array) -> tuple[Array, tuple[Array, ...]]:
        return function(rebuilt(leaves))

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: _Arrays, tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [not isinstance(x, SymbolicZero) for x in tangents]

        def restricted(whole: Callable[[PyTree], Array], primals: _Arrays) -> Callable[..., Array]:
            return lambda *own: whole(rebuilt(merged(primals, moving, own)))

        def push(whole: Callable[[PyTree], Array], primals: _Arrays, changes: _Arrays) -> Array:
            return jax.jvp(restricted(whole, primals), chosen(primals, moving), list(changes))[1]

        def pull(whole: Callable[[PyTree], Array], primals: _Arrays, cotangent: Array) -> _Arrays:
            return list(jax.vjp(restricted(whole, primals), *chosen(primals, moving))[1](cotangent))

        def either(fast: Callable[..., PyTree], slow: Callable[..., PyTree]) -> Callable[..., Any]:
            """Take the `fast` way, unless this derivative is differentiated in its turn."""

            def surrogate(fixed: PyTree) -> tuple[Callable[[PyTree], PyTree], tuple[()]]:
                whole = make_surrogate(rebuilt(fixed[0][0]))[0]
                return lambda own: slow(whole, own[0][0], own[1]), ()

            return lambda *own: with_surrogate_derivative(
                lambda own: (folded(lambda: fast(*own[0], own[1])), ()), surrogate, own
            )[0]

        found = with_surrogate_derivative(forward, make_surrogate, rebuilt(primals))
        result, extras = kept_for_gradient(found)

        def pull_fast(primals: _Arrays, extras: Any, cotangent: Array) -> _Arrays:
            found = pull_back(rebuilt(primals), extras, cotangent, moving)
            pairs = zip(found, chosen(primals, moving), strict=True)
            return [jnp.zeros_like(x) if own is None else own for own, x in pairs]

        tangent = _linear_map(
            either(lambda x, _, changes: push(lambda own: forward(own)[0], x, changes), push),
            either(pull_fast, pull),
            (list(primals), extras),
            chosen(tangents, moving),
            result,
        )
        return (result, extras), (tangent, (np.zeros((), jax.dtypes.float0),) * len(extras))

    return run(*leaves)


def _linear_map(
    push: Callable[[PyTree, _Arrays], Array],
    pull: Callable[[PyTree, Array], _Arrays],
    fixed: PyTree,
    changes: _Arrays,
    like: Array,
) -> Array:
    """Compute `push(fixed, changes)`, which is linear in the changes and has the transpose `pull`."""
    leaves, structure = jax.tree.flatten(fixed)
    return _LINEAR_MAP.bind(
        *leaves,
        *changes,
        push=lambda leaves, changes: push(jax.tree.unflatten(structure, leaves), changes),
        pull=lambda leaves, cotangent: pull(jax.tree.unflatten(structure, leaves), cotangent),
        count=len(leaves),
        kind=jax.typeof(like),
    )


def _apply(*arrays: Array, push: Any, count: int, **_: Any) -> Array:
    return push(list(arrays[:count]), list(arrays[count:]))


def _jvp(primals: _Arrays, tangents: Sequence[Any], **params: Any) -> tuple[Array, Array]:
    moving = [not isinstance(x, ad.Zero) for x in tangents]

    def of_moving(*arrays: Array) -> Array:
        return _apply(*merged(primals, moving, arrays), **params)

    return jax.jvp(of_moving, chosen(primals, moving), chosen(tangents, moving))


def _transpose(cotangent: Any, *arrays: Any, pull: Any, count: int, **_: Any) -> list[Any]:
    found = pull(list(arrays[:count]), ad.instantiate_zeros(cotangent))
    linear = map(ad.is_undefined_primal, arrays[count:])
    return [None] * count + [x if own else None for x, own in zip(found, linear, strict=True)]


def _batch(
    arrays: _Arrays, axes: Sequence[Any], *, push: Any, pull: Any, count: int, kind: Any
) -> tuple[Array, int]:
    """Every change gets the batch's axis, so that a broadcast's transpose does any summing."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    changes = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays[count:], axes[count:], strict=True)
    ]
    push, pull = (jax.vmap(x, (list(axes[:count]), 0)) for x in (push, pull))
    kind = jax.core.ShapedArray((size, *kind.shape), kind.dtype)
    return _LINEAR_MAP.bind(
        *arrays[:count], *changes, push=push, pull=pull, count=count, kind=kind
    ), 0


_LINEAR_MAP = Primitive("linear_map")
_LINEAR_MAP.def_impl(_apply)
_LINEAR_MAP.def_abstract_eval(lambda *_, kind, **__: kind)
ad.primitive_jvps[_LINEAR_MAP] = _jvp
ad.primitive_transposes[_LINEAR_MAP] = _transpose
batching.primitive_batchers[_LINEAR_MAP] = _batch
mlir.register_lowering(_LINEAR_MAP, mlir.lower_fun(_apply, multiple_results=False))

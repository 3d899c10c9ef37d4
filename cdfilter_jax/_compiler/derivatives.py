"""Custom derivative rules for functions that close over traced values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Bool, Float, PyTree

from .dependence import is_continuous
from .tracing import (
    Traced,
    has_operation,
    mapped_with,
    perturbed,
    pushed_forward,
    restricted,
    select_by_mask,
    sparse_jvp,
    trace,
)
from .versions import define_batching

_Arrays = Sequence[Float[Array, "..."]]
_Flags = tuple[Bool[Array, ""], ...]
Summed = Callable[[Callable[[PyTree], Array]], Array]
"""Gives the `summed_derivatives` of a function of some arguments."""


def as_pytree(function: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """Turn a function into a pytree, whose leaves are the values that it closed over.

    The result takes arguments that are shaped like `args`.
    """
    traced, closure = trace(function, *args)
    return jax.tree_util.Partial(traced.__call__, closure)


def result_shapes(function: Any) -> PyTree:
    """Give the shapes of what a function from `as_pytree` returns, without tracing it again."""
    return function.func.__self__.result


def with_surrogate_derivative(
    function: Callable[[PyTree], tuple[PyTree, _Flags]],
    make_surrogate: Callable[[PyTree, Summed], tuple[Callable[[PyTree], PyTree], _Flags]],
    arguments: PyTree,
) -> tuple[PyTree, _Flags]:
    """Compute `function(arguments)`, which JAX need not be able to differentiate.

    Under differentiation, `make_surrogate(arguments, summed)` runs in its place. It returns the
    flags, and a differentiable function of the arguments that gives the same arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def run(*leaves: Array) -> tuple[PyTree, _Flags]:
        return function(jax.tree.unflatten(structure, leaves))

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        fixed = jax.tree.unflatten(structure, lax.stop_gradient(primals))
        surrogate, flags = make_surrogate(fixed, partial(_summed, fixed, perturbed(tangents)))
        value, tangent = sparse_jvp(
            lambda varied: surrogate(jax.tree.unflatten(structure, varied)), primals, tangents
        )
        return (value, flags), (tangent, (np.zeros((), jax.dtypes.float0),) * len(flags))

    return run(*leaves)


def with_implicit_derivative(
    residual: Callable[[Array], Array],
    root: Array,
    solve: Callable[[Callable[[Array], Array], Array, Array], Array],
) -> Array:
    """Give a root of `residual` the derivatives of the implicit function theorem, to any order.

    `solve(residual, root, b)` finds the x with J x = b, for the residual's Jacobian J at the root.
    """
    leaves, structure = jax.tree.flatten(as_pytree(residual, root))

    @jax.custom_jvp
    def attached(root: Array, *leaves: Array) -> Array:
        return root

    @partial(attached.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        root, held = attached(*primals), primals[1:]
        _, change = sparse_jvp(
            lambda varied: jax.tree.unflatten(structure, varied)(root), held, tangents[1:]
        )
        return root, solve(jax.tree.unflatten(structure, held), root, -change)

    return attached(lax.stop_gradient(root), *leaves)


def without_derivative(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call a function so that no derivative enters it, not even by what it closes over."""
    frozen, args = lax.stop_gradient((as_pytree(function, *args), args))
    return frozen(*args)


def with_derivative_if(flag: Bool[Array, ""], function: Callable[[], PyTree]) -> PyTree:
    """Compute `function()`. Unless the flag holds, no derivative passes, and so no NaN either."""

    def gated(x: Array) -> Array:
        return jnp.where(flag, x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x

    traced, closure = trace(function)
    return traced([gated(x) if isinstance(x, jax.core.Tracer) else x for x in closure])


def with_pathwise_derivative(draw: Callable[[], PyTree], problem: str) -> PyTree:
    """Compute `draw()`, whose derivative is refused unless it is that of the distribution too.

    The derivative of a draw has the right expectation only if the draw is continuous in what is
    varied. Otherwise a `TypeError` states the `problem`, when the derivative is traced.
    """
    traced, closure = trace(draw)
    run = jax.custom_jvp(lambda *closure: traced(closure))

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = perturbed(tangents)
        of_moving = restricted(traced, primals, moving)
        if not is_continuous(lambda varied: of_moving(*varied), select_by_mask(primals, moving)):
            raise TypeError(problem)
        return sparse_jvp(traced, primals, tangents)

    return run(*closure)


def summed_derivatives(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Add up the function's derivatives in whichever arguments a derivative is being taken in.

    The terms have unequal weights, so that they do not cancel. The sum has no derivative of its
    own. It is zero outside of a derivative, and if one passes through a `custom_vjp`, which has no
    forward mode.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shape = jax.eval_shape(function, *arguments)
    run = jax.custom_jvp(lambda *leaves: mapped_with(leaves, [jnp.zeros_like(shape)])[0])

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        fixed = jax.tree.unflatten(structure, lax.stop_gradient(primals))
        total = _summed(fixed, perturbed(tangents), lambda varied: function(*varied))
        return mapped_with(primals, [total])[0], SymbolicZero(jax.typeof(total).to_tangent_aval())

    return run(*leaves)


def _summed(arguments: PyTree, moving: list[bool], function: Callable[[PyTree], Array]) -> Array:
    leaves, structure = jax.tree.flatten(arguments)
    draw = partial(np.random.default_rng(0).uniform, 1, 2)
    weights = [jnp.asarray(draw(x.shape), x.dtype) for x in select_by_mask(leaves, moving)]

    def of_leaves(leaves: list[Any]) -> Array:
        return function(jax.tree.unflatten(structure, leaves))

    total, closure = trace(lambda: pushed_forward(of_leaves, moving, leaves, weights))
    return jnp.zeros_like(total.result) if _has_tangent_of_vjp(total) else total(closure)


def has_forward_mode(function: Callable[[Array], Array], x: Array) -> bool:
    """Test that no `custom_vjp` lies between x and the result."""
    if not has_operation(trace(function, x)[0].jaxpr, {"custom_vjp_call"}):
        return True
    return not _has_tangent_of_vjp(trace(lambda x: jax.jvp(function, (x,), (x,)), x)[0])


def _has_tangent_of_vjp(traced: Traced) -> bool:
    """Find JAX's stand-in for the tangent of a `custom_vjp`, which it can only transpose."""
    return has_operation(traced.jaxpr, {"custom_lin"})


def is_unperturbed(tree: PyTree) -> Bool[Array, ""]:
    """Whether no derivative is being taken through these arrays.

    Equal arrays can have unequal derivatives, so only then may one stand in for the other.
    """
    return _UNPERTURBED.bind(*(x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)))


def _unperturbed_jvp(primals: _Arrays, tangents: Sequence[Any]) -> tuple[Array, ad.Zero]:
    still = not any(perturbed(tangents))
    result = _UNPERTURBED.bind(*primals) if still else jnp.array(False)
    return result, ad.Zero(jax.typeof(result).to_tangent_aval())


_UNPERTURBED = Primitive("unperturbed")
_UNPERTURBED.def_impl(lambda *_: jnp.array(True))
_UNPERTURBED.def_abstract_eval(lambda *_: jax.core.ShapedArray((), np.dtype(bool)))
ad.primitive_jvps[_UNPERTURBED] = _unperturbed_jvp
define_batching(_UNPERTURBED, lambda arrays, _: (_UNPERTURBED.bind(*arrays), None))
mlir.register_lowering(_UNPERTURBED, mlir.lower_fun(lambda *_: jnp.array(True), False))


def with_pull_back(
    function: Callable[..., Array], pull_back: Callable[[Any, Any, Array], Any], *arguments: PyTree
) -> Array:
    """Compute `function(*arguments)`, which then has a reverse mode and no other derivative.

    `pull_back(arguments, moving, cotangent)` gives the arguments' cotangents, or None for zero.
    `moving` is shaped like the arguments, and says which of them need one.
    """

    def forward(*marked: PyTree) -> tuple[Array, Any]:
        values = jax.tree.map(lambda x: x.value, marked)
        moving = _Static(jax.tree.map(lambda x: x.perturbed, marked))
        return function(*values), (values, moving)

    def backward(kept: Any, cotangent: Any) -> Any:
        if isinstance(cotangent, SymbolicZero):
            return (None,) * len(arguments)
        return pull_back(kept[0], kept[1].value, cotangent)

    custom = jax.custom_vjp(function)
    custom.defvjp(forward, backward, symbolic_zeros=True)
    return custom(*arguments)


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)

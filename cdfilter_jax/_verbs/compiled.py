"""`jit` for a function of a model: never stale, and without derivatives where it has failed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Flag, Scalar
from .._numerics.tracing import chosen, merged, trace
from .._problem.fingerprint import Contents
from .._problem.model import Model, present_contents
from .._problem.status import Status
from .._problem.time import Time

Result = TypeVar("Result")
_Arrays = Sequence[Float[Array, "..."]]


def compiled(core: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `core(model, ...)`, whose result holds a `Status`."""

    def run(contents: Contents, model: Model, *args: Any) -> Result:
        result = _voiding_derivatives(lambda: core(model, *args))
        contents.after_tracing(present_contents(model))
        return result

    run.__name__ = run.__qualname__ = core.__name__  # as JAX's logs and profiles show it
    jitted = eqx.filter_jit(run)
    return lambda model, *args: jitted(present_contents(model), model, *args)


def _voiding_derivatives(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, where each NaN of a failed run has the derivative NaN in every input.

    The chain rule alone gives 0 whenever a `where` stands between the input and the failure.
    """
    traced, inputs = trace(function)
    result = traced(inputs)
    leaves, structure = jax.tree.flatten(result, lambda x: isinstance(x, Status | Time))
    ok = next(x.ok for x in leaves if isinstance(x, Status))
    computed = [eqx.is_inexact_array(x) and all(x is not y for y in inputs) for x in leaves]
    sources = [x for x in inputs if eqx.is_inexact_array(x)]
    tied = _tied(ok, chosen(leaves, computed), sources)
    return jax.tree.unflatten(structure, merged(leaves, computed, tied))


@jax.custom_jvp
def _tied(ok: Flag, results: _Arrays, sources: _Arrays) -> _Arrays:
    return results


def _tied_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Arrays, _Arrays]:
    ok, results, sources = primals
    moves = [jnp.sum(x).astype(float) for x in tangents[2] if not isinstance(x, SymbolicZero)]
    # The factor is tied too, for the sake of higher derivatives.
    factor, *results = _tied(ok, [jnp.where(ok, 0.0, jnp.nan).astype(float), *results], sources)
    void: Scalar = factor * sum(moves, jnp.zeros_like(factor))

    def tangent(result: Array, own: Any) -> Array:
        extra = jnp.where(~ok & jnp.isnan(result), void.astype(result.dtype), 0)
        return extra if isinstance(own, SymbolicZero) else own + extra

    return results, list(map(tangent, results, tangents[1]))


_tied.defjvp(_tied_jvp, symbolic_zeros=True)

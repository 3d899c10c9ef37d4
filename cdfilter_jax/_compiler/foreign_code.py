"""Runs a function from outside the library, so that `vmap` and `jit` keep its meaning."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool, PyTree

from .tracing import arrays_apart, contains, evaluated, interpreted, parts_of_while, trace


def as_written(function: Callable[[], PyTree]) -> PyTree:
    """Compute `function()`, from the present values of its constants and with its guards kept.

    JAX reuses the float32 form of a NumPy array for as long as any trace holds that form, even
    after the array has been changed in place. So the cache of compiled code is given copies.

    Under `vmap` a `cond` runs both its branches, and a loop that the other branch was guarding
    against may never end. So each loop also tests whether its branch is taken.

    A GPU rounds the factors of a float32 matrix product to three digits, unless it is told not to.
    """
    if jax.config.jax_default_matmul_precision is None and not jax.config.jax_enable_x64:
        with jax.default_matmul_precision("highest"):
            return as_written(function)
    if not isinstance(lax.iota(np.int32, 1), jax.core.Tracer):
        return function()  # nothing is being compiled, and known values should stay known
    arrays_alone, completed = arrays_apart(function)
    traced, closure = trace(arrays_alone)
    closure = [np.array(x) if isinstance(x, np.ndarray) else x for x in closure]
    if contains(traced.jaxpr, lambda eqn: eqn.primitive.name == "cond" and _has_loop(eqn)):
        arrays = traced.unflatten(_guarded(jnp.array(True), traced.jaxpr, *closure))
    else:
        arrays = traced(closure)
    return completed(arrays)


def _has_loop(eqn: JaxprEqn) -> bool:
    inner = jaxprs_in_params(eqn.params)
    return any(contains(x, lambda eqn: eqn.primitive.name == "while") for x in inner)


def _guarded(taken: Bool[Array, ""], jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr whose loops run only if `taken` holds."""

    def evaluate(body: Jaxpr, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "while":
            test, step, start = parts_of_while(eqn.params, operands, partial(_guarded, taken))
            return lax.while_loop(lambda x: taken & test(*x)[0], lambda x: step(*x), start)
        if name == "jit" and _has_loop(eqn):
            return _guarded(taken, eqn.params["jaxpr"], *operands)
        if name == "cond" and _has_loop(eqn):
            index, *rest = operands
            branches = enumerate(eqn.params["branches"])
            ways = [partial(_guarded, taken & (index == i), x, *rest) for i, x in branches]
            return lax.switch(index, ways)
        return evaluated(body, eqn, operands)

    return interpreted(jaxpr, arguments, evaluate)

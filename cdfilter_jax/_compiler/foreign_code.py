"""Runs a function from outside the library, so that `vmap` and `jit` keep its meaning."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Bool, PyTree

from .tracing import arrays_apart, contains, evaluated, trace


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
        arrays = traced.unflatten(_guarded(traced.jaxpr, jnp.array(True), *closure))
    else:
        arrays = traced(closure)
    return completed(arrays)


def _has_loop(eqn: JaxprEqn) -> bool:
    inner = jaxprs_in_params(eqn.params)
    return any(contains(x, lambda eqn: eqn.primitive.name == "while") for x in inner)


def _guarded(jaxpr: Any, taken: Bool[Array, ""], *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr whose loops run only if `taken` holds."""
    body = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = (*getattr(jaxpr, "consts", ()), *arguments)
    values = dict(zip([*body.constvars, *body.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        kind: Any = atom.aval
        return jnp.asarray(atom.val, kind.dtype) if isinstance(atom, Literal) else values[atom]

    for eqn in body.eqns:
        name, operands = eqn.primitive.name, list(map(read, eqn.invars))
        if name == "while":
            results = _guarded_loop(eqn.params, taken, operands)
        elif name == "jit" and _has_loop(eqn):
            results = _guarded(eqn.params["jaxpr"], taken, *operands)
        elif name == "cond" and _has_loop(eqn):
            index, *rest = operands
            branches = enumerate(eqn.params["branches"])
            ways = [partial(_guarded, x, taken & (index == i), *rest) for i, x in branches]
            results = lax.switch(index, ways)
        else:
            results = evaluated(body, eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in body.outvars]


def _guarded_loop(params: dict[str, Any], taken: Bool[Array, ""], operands: list[Any]) -> list[Any]:
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[Array]) -> Bool[Array, ""]:
        return taken & _guarded(params["cond_jaxpr"], taken, *operands[:tested], *carry)[0]

    def step(carry: list[Array]) -> list[Array]:
        return _guarded(params["body_jaxpr"], taken, *operands[tested:fixed], *carry)

    return lax.while_loop(goes_on, step, operands[fixed:])

"""Runs a function from outside the library, so that `vmap` and `jit` keep its meaning."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool, PyTree

from .integers import has_integers, without_overflow
from .tracing import (
    arrays_apart,
    contains,
    evaluated,
    has_operation,
    interpreted,
    parts_of_while,
    trace,
)


def call_user_function(function: Callable[[], PyTree], arguments: PyTree) -> PyTree:
    """Compute `function()`, which reads the `arguments`, as its author would expect.

    - Arithmetic on the arguments' integers does not wrap around.
    - A GPU keeps float32 matrix products precise, whose factors it would round to three digits.
    - A NumPy array counts with its present values. JAX reuses its float32 form for as long as any
      trace holds that form, even after an edit in place, so the trace is given a copy.
    - A loop in a branch runs only if that branch is taken. Under `vmap` a `cond` runs both, and a
      loop that the condition was guarding against might never end.
    """
    is_compiling = isinstance(lax.iota(np.int32, 1), jax.core.Tracer)
    arrays_alone, completed = arrays_apart(function)
    with _precise_products():
        if not (is_compiling or has_integers(arguments)):
            return function()  # known values should stay known
        traced, closure = trace(arrays_alone)
    closure = [np.array(x) if isinstance(x, np.ndarray) else x for x in closure]

    def run() -> PyTree:
        if contains(traced.jaxpr, lambda eqn: eqn.primitive.name == "cond" and _has_loop(eqn)):
            return traced.unflatten(_guarded(jnp.array(True), traced.jaxpr, *closure))
        return traced(closure)

    return completed(without_overflow(run) if has_integers(arguments) else run())


def _precise_products() -> AbstractContextManager[None]:
    is_settled = jax.config.jax_default_matmul_precision is not None or jax.config.jax_enable_x64
    return nullcontext() if is_settled else jax.default_matmul_precision("highest")


def _has_loop(eqn: JaxprEqn) -> bool:
    inner = jaxprs_in_params(eqn.params)
    return any(has_operation(x, {"while"}) for x in inner)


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

"""What a function's trace proves about how its result depends on an argument."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from .scalar.movement import MOVES
from .tracing import trace

_POLYNOMIAL = {"add", "cos", "dot_general", "mul", "neg", "reduce_sum", "sin", "square", "sub"}
_MOVEMENT = {*MOVES, "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"}
_HIGHEST_POWER = 3  # a high power of a sine is a narrow pulse


def _pruned(function: Callable[[Array], PyTree], argument: Array) -> tuple[Jaxpr, list[bool]]:
    """The part of the trace that the result needs, and which of the inputs that part reads."""
    return partial_eval.dce_jaxpr(trace(function, argument)[0].jaxpr, True)


def reads(function: Callable[[Array], PyTree], argument: Array) -> bool:
    """Whether a function's result is computed from its argument."""
    return _pruned(function, argument)[1][-1]


def is_trigonometric_polynomial(function: Callable[[Array], PyTree], argument: Array) -> bool:
    """Whether the argument passes only through sums, products, sines and cosines."""
    jaxpr, needed = _pruned(function, argument)
    marks = [False] * (len(jaxpr.invars) - 1) + [True]
    return not needed[-1] or _follow(jaxpr, marks) is not None


def _follow(jaxpr: Jaxpr, marks: Sequence[bool]) -> list[bool] | None:
    """Which outputs depend on the marked inputs; None if they do so through any other operation."""
    marked: set[Any] = {var for var, mark in zip(jaxpr.invars, marks, strict=True) if mark}

    def depend(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in marked for atom in atoms]

    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, depend(eqn.invars)
        if not any(inputs):
            continue
        outputs: list[bool] | None = None
        if name == "jit":
            inner = eqn.params["jaxpr"]
            outputs = _follow(getattr(inner, "jaxpr", inner), inputs)
        elif (
            name in _POLYNOMIAL | _MOVEMENT
            or (name == "div" and not inputs[1])
            or (name == "select_n" and not inputs[0])
            or (name == "integer_pow" and 0 <= eqn.params["y"] <= _HIGHEST_POWER)
            or (
                name == "convert_element_type"
                and jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
            )
        ):
            outputs = [True] * len(eqn.outvars)
        if outputs is None:
            return None
        marked.update(var for var, mark in zip(eqn.outvars, outputs, strict=True) if mark)
    return depend(jaxpr.outvars)

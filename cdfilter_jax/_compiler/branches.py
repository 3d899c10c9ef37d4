"""Reads the choices between two branches, as by `max`, `abs` or `where`, that a function makes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float

from .absorbing import is_ordinary_value
from .tracing import CALLS, called_jaxpr, contains, has_operation, trace, visited

_Scalar = Float[Array, ""]
_Function = Callable[[_Scalar], _Scalar]
_Branches = tuple[Bool[Array, "..."], Float[Array, "..."], Float[Array, "..."]]

_AS_WHERE: dict[str, Callable[..., _Branches]] = {
    "abs": lambda x: (x > 0, x, -x),
    "max": lambda x, y: (x > y, x, y),
    "min": lambda x, y: (x < y, x, y),
    "select_n": lambda condition, x, y: (condition, y, x),
}


class Choices(NamedTuple):
    """For each choice, its condition, and the chosen branch's value less the other's."""

    condition: Bool[Array, " count"]
    excess: Float[Array, " count"]


def choices(function: _Function, x: _Scalar) -> Choices:
    """List the choices whose conditions depend on x. Those within a loop or a `cond` are missed."""
    return _with_offsets(function, x, None)[1]


def choice_count(function: _Function, x: _Scalar) -> int:
    """Count the `choices`. A function with a `while_loop` has no reverse mode, and counts none."""
    if has_operation(trace(function, x)[0].jaxpr, {"while"}):
        return 0
    return len(jax.eval_shape(lambda: choices(function, x)).excess)


def choice_sensitivities(function: _Function, x: _Scalar) -> Float[Array, " count"]:
    """Differentiate the function in the result of each of its `choices`."""
    zeros = jnp.zeros(choice_count(function, x), x.dtype)
    return jax.grad(lambda offsets: _with_offsets(function, x, offsets)[0])(zeros)


def _is_choice(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "select_n" and eqn.invars[0].aval.dtype != bool:  # type: ignore[attr-defined]
        return False
    return eqn.primitive.name in _AS_WHERE


def _is_entered(eqn: JaxprEqn) -> bool:
    """Test for a call with choices. Those of a function such as softplus only prevent overflow."""
    if eqn.primitive.name not in CALLS:
        return False
    body = getattr(called_jaxpr(eqn), "jaxpr", called_jaxpr(eqn))
    has_rule = eqn.primitive.name.startswith("custom_") and not is_ordinary_value(eqn)
    is_smooth = has_rule and has_operation(body, {"exp", "log"})
    return contains(body, _is_choice) and not is_smooth


def _with_offsets(
    function: _Function, x: _Scalar, offsets: Float[Array, " count"] | None
) -> tuple[_Scalar, Choices]:
    """Evaluate the function, with any offsets added to the results of its choices."""
    found = [Choices(jnp.zeros(0, bool), jnp.zeros(0, x.dtype))]

    def visit(eqn: JaxprEqn, operands: list[Array], depends: list[bool]) -> Array | None:
        if not _is_choice(eqn) or operands[-1].dtype != x.dtype:
            return None
        if eqn.primitive.name == "select_n" and not depends[0]:
            return None
        condition, first, second = jnp.broadcast_arrays(*_AS_WHERE[eqn.primitive.name](*operands))
        result, start = jnp.where(condition, first, second), sum(len(x.excess) for x in found)
        excess = result - jnp.where(condition, second, first)
        found.append(Choices(condition.ravel(), excess.ravel()))
        if offsets is None:
            return result
        return result + offsets[start : start + result.size].reshape(result.shape)

    traced, closure = trace(function, x)
    (value,) = visited(traced.jaxpr, closure, x, _is_entered, visit)
    return value, Choices(*map(jnp.concatenate, zip(*found, strict=True)))

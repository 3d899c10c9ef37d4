"""Evaluates a function on the edge of its domain, where a root or a pole may lie."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool, Float, PyTree

from .absorbing import is_singular
from .tracing import contains, trace, visited

_Vector = Float[Array, " n"]
_Visit = Callable[[JaxprEqn, list[Array]], Array | None]
"""Sees a singular operation with its operands, and may give a result in place of its own."""

_ROOTS = {"pow", "sqrt"}
_SINGULAR_OPERAND = {"div": 1, "integer_pow": 0, "log": 0, "pow": 0, "rsqrt": 0, "sqrt": 0}
"""The operations that are singular where an operand is zero, with that operand's place."""


def at_edge(function: Callable[[_Vector], PyTree], x: _Vector, inside: _Vector) -> PyTree:
    """Compute `function(x)`, where `inside` is x moved a rounding error away from any edge.

    A root that is zero only because x lies on the edge gets a slope of zero in place of infinity.
    If x lies on a pole, as of a logarithm, the result is `function(inside)`.
    """
    traced, closure = trace(function, x)
    if not contains(traced.jaxpr, is_singular):
        return traced(closure, x)

    def run(point: _Vector, visit: _Visit) -> list[Array]:
        def if_singular(eqn: JaxprEqn, operands: list[Array], depends: list[bool]) -> Array | None:
            place = _SINGULAR_OPERAND.get(eqn.primitive.name)
            is_visited = (place is None or depends[place]) and _holds_singular(eqn)
            return visit(eqn, operands) if is_visited else None

        return visited(traced.jaxpr, closure, point, _is_entered, if_singular)

    def singular_operations(point: _Vector) -> list[tuple[JaxprEqn, list[Array]]]:
        found: list[tuple[JaxprEqn, list[Array]]] = []
        run(lax.stop_gradient(point), lambda *seen: found.append(seen))
        return found

    on_edge = singular_operations(x)
    if not on_edge:
        return traced(closure, x)
    point = jnp.where(reduce(jnp.logical_or, (_at_pole(*seen) for seen in on_edge)), inside, x)
    if not any(eqn.primitive.name in _ROOTS for eqn, _ in on_edge):
        return traced(closure, point)
    off_edge = iter(singular_operations(inside))

    def with_flat_roots(eqn: JaxprEqn, operands: list[Array]) -> Array | None:
        _, inner = next(off_edge)
        if eqn.primitive.name not in _ROOTS:
            return None
        return _root((operands[0] == 0) & (inner[0] != 0), *operands)

    return traced.unflatten(run(point, with_flat_roots))


def _at_pole(eqn: JaxprEqn, operands: list[Array]) -> Bool[Array, ""]:
    """Test an operation for a pole. One whose poles are not known here always counts as at one."""
    name = eqn.primitive.name
    if name not in _SINGULAR_OPERAND:
        return jnp.array(True)
    if name == "sqrt":
        return jnp.array(False)
    zero = operands[_SINGULAR_OPERAND[name]] == 0
    return jnp.any(zero & (operands[1] <= 0) if name == "pow" else zero)


def _root(flat: Bool[Array, "..."], base: Array, exponent: Array | None = None) -> Array:
    """Compute a square root or a power. Where it is `flat`, no infinite derivative is kept."""
    safe = jnp.where(flat, 1, base)
    if exponent is None:
        return jnp.where(flat, 0, jnp.sqrt(safe))
    polynomial = jnp.where(exponent == 1, base, jnp.where(exponent == 2, base * base, 0))
    return jnp.where(flat, polynomial, lax.pow(safe, exponent))


def _is_entered(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "jit" and _holds_singular(eqn)


def _holds_singular(eqn: JaxprEqn) -> bool:
    return is_singular(eqn) or any(contains(x, is_singular) for x in jaxprs_in_params(eqn.params))

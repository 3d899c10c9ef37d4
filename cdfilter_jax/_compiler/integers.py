"""Runs a function so that arithmetic on whole numbers does not wrap around.

Users type 4186 for a heat capacity, and 2 for an index. Both must work, so integers stay integers,
but each computed one is shadowed by a float. Where the integer has overflowed, the float is used.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Bool, Float, PyTree

from .scalar.movement import MOVES
from .tracing import evaluated, interpreted, trace

_ARITHMETIC = {
    *("abs", "add", "clamp", "cummax", "cummin", "cumprod", "cumsum", "dot_general"),
    *("integer_pow", "max", "min", "mul", "neg", "reduce_max", "reduce_min", "reduce_prod"),
    *("reduce_sum", "rem", "sign", "square", "sub"),
}
_SCATTERS: dict[str, Callable[..., Array]] = {
    "scatter": lax.scatter,
    "scatter-add": lax.scatter_add,
    "scatter-max": lax.scatter_max,
    "scatter-min": lax.scatter_min,
    "scatter-mul": lax.scatter_mul,
    "scatter-sub": lax.scatter_sub,
}
_COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}
_MOVED_OPERANDS = {
    **dict.fromkeys(MOVES, slice(None)),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "select_n": slice(1, None),
    "sort": slice(None),
    "stop_gradient": slice(None),
}


class _Whole(NamedTuple):
    """An integer array that depends on an argument. It has a `shadow` if it may have overflowed."""

    value: Array
    shadow: Float[Array, "..."] | None = None


def _is_integer(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.integer)


def _value(operand: Any) -> Array:
    return operand.value if isinstance(operand, _Whole) else operand


def _has_shadow(operand: Any) -> bool:
    return isinstance(operand, _Whole) and operand.shadow is not None


def _as_float(operand: Any) -> Float[Array, "..."]:
    return operand.shadow if _has_shadow(operand) else jnp.asarray(_value(operand)).astype(float)


def _are_exact(operands: Sequence[Any]) -> Bool[Array, ""]:
    checks = [jnp.all(x.value.astype(float) == x.shadow) for x in operands if _has_shadow(x)]
    return reduce(jnp.logical_and, checks, jnp.array(True))


def has_integers(tree: PyTree) -> bool:
    """Test whether any leaf is an array of integers."""
    return any(map(_is_integer, jax.tree.leaves(tree)))


def without_overflow(function: Callable[[], PyTree]) -> PyTree:
    """Compute `function()`, with a float shadow for the integers that it closes over."""
    traced, closure = trace(function)
    inputs = [_Whole(x) if _is_integer(x) else x for x in closure]
    return traced.unflatten([_value(x) for x in _run(traced.jaxpr, *inputs)])


def _run(jaxpr: Any, *arguments: Any) -> list[Any]:
    eqns = getattr(jaxpr, "jaxpr", jaxpr).eqns
    powers = _powers(eqns)
    seen: list[list[Any]] = []

    def evaluate(body: Jaxpr, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        results, index = _evaluate(body, eqn, operands), len(seen)
        seen.append(operands)
        if (start := powers.get(index)) is None:
            return results
        return [_power(_value(results[0]), seen[start][0], seen[start + 1][0])]

    return interpreted(jaxpr, arguments, evaluate)


def _run_branch(jaxpr: Any, *arguments: Any) -> list[Any]:
    """Every integer result gets a shadow, since all the branches must return the same."""
    results = _run(jaxpr, *arguments)
    return [_Whole(_value(x), _as_float(x)) if _is_integer(_value(x)) else x for x in results]


@cache
def _steps_of_a_power() -> tuple[list[str], int]:
    """The primitives that JAX writes for integer ** integer, and which of them gives the result."""
    jaxpr = jax.make_jaxpr(jnp.power)(1, 1).jaxpr
    last = next(i for i, eqn in enumerate(jaxpr.eqns) if eqn.outvars[0] is jaxpr.outvars[0])
    return [eqn.primitive.name for eqn in jaxpr.eqns], last


def _powers(eqns: Sequence[JaxprEqn]) -> dict[int, int]:
    """Map the last operation of each power to its first. The first two test base and exponent."""
    (steps, last), names = _steps_of_a_power(), [eqn.primitive.name for eqn in eqns]
    starts = [i for i in range(len(eqns)) if names[i : i + len(steps)] == steps]
    return {i + last: i for i in starts}


def _power(value: Array, *operands: Any) -> _Whole:
    """JAX gives nonsense for a negative exponent, as in 10 ** -pH, which has no whole value."""
    power = jnp.broadcast_to(jnp.power(*map(_as_float, operands)), value.shape)
    return _checked(value, power, _are_exact(operands) & (jnp.abs(power) >= 1))


def _on_floats(eqn: JaxprEqn, operands: Sequence[Any], which: slice = slice(None)) -> list[Array]:
    arguments = [_value(x) for x in operands]
    arguments[which] = map(_as_float, operands[which])
    for_floats = {"preferred_element_type": None, "out_dtype": None, "fill_value": float("nan")}
    params = {key: for_floats.get(key, value) for key, value in eqn.params.items()}
    results = eqn.primitive.bind(*arguments, **params)
    return results if eqn.primitive.multiple_results else [results]


def _checked(value: Array, shadow: Float[Array, "..."], exact: Bool[Array, "..."]) -> _Whole:
    """The integer if its operands were exact and it has not wrapped, and else the float."""
    half_range = 2.0 ** (jnp.iinfo(value.dtype).bits - 1)
    sound = exact & (jnp.abs(value.astype(float) - shadow) < half_range)
    return _Whole(
        jnp.where(sound, value, shadow.astype(value.dtype)),
        jnp.where(sound, value.astype(float), shadow),
    )


def _evaluate(body: Jaxpr, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    if not any(isinstance(x, _Whole) for x in operands):
        return evaluated(body, eqn, list(map(_value, operands)))
    whole = all(_is_integer(var.aval) for var in eqn.outvars)
    if name == "jit":
        return _run(params["jaxpr"], *operands)
    if name == "cond":
        branches = [partial(_run_branch, branch, *operands[1:]) for branch in params["branches"]]
        return lax.switch(_value(operands[0]), branches)

    results, shadowed = (
        evaluated(body, eqn, list(map(_value, operands))),
        any(map(_has_shadow, operands)),
    )
    if whole and name in _ARITHMETIC:
        return [_checked(results[0], _on_floats(eqn, operands)[0], _are_exact(operands))]
    if whole and shadowed and name == "div":
        return [_checked(results[0], jnp.trunc(_on_floats(eqn, operands)[0]), _are_exact(operands))]
    if whole and shadowed and name in _MOVED_OPERANDS:
        return list(map(_Whole, results, _on_floats(eqn, operands, _MOVED_OPERANDS[name])))
    if whole and name in _SCATTERS and (name != "scatter" or params["update_jaxpr"] is None):
        target, indices, updates = operands
        arguments = _as_float(target), _value(indices), _as_float(updates)
        shadow = _SCATTERS[name](*arguments, params["dimension_numbers"], mode=params["mode"])
        return [_checked(results[0], shadow, _are_exact(operands))]
    if shadowed and name in _COMPARISONS:
        return [jnp.where(_are_exact(operands), results[0], _on_floats(eqn, operands)[0])]
    if shadowed and name == "convert_element_type":
        if whole:
            return [_checked(results[0], operands[0].shadow, _are_exact(operands))]
        return [operands[0].shadow.astype(results[0].dtype)]
    if shadowed:
        return [_nan_unless(_are_exact(operands), x) for x in results]
    return [_Whole(x) if _is_integer(x) else x for x in results]


def _nan_unless(exact: Bool[Array, ""], result: Array) -> Any:
    """An operation that has no form for floats cannot go on from an overflow, and must say so."""
    if _is_integer(result):
        return _Whole(result, jnp.where(exact, result.astype(float), jnp.nan))
    is_float = jnp.issubdtype(result.dtype, jnp.floating)
    return jnp.where(exact, result, jnp.nan) if is_float else result

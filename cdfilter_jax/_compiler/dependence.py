"""What a function's trace proves about how its result depends on an argument."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, PyTree

from .scalar.movement import MOVES
from .tracing import contains, trace

_Rule = Callable[[JaxprEqn, list[bool]], bool]
"""Whether an operation is allowed, given which of its operands depend on the argument."""

_LINEAR = {*MOVES, "add", "add_any", "cumsum", "neg", "reduce_sum", "sub"}
_BILINEAR = {"conv_general_dilated", "dot_general", "mul"}
_LINEAR_IN_SOME = {
    "div": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "scatter-sub": (0, 2),
    "triangular_solve": (1,),
}
_DISCONTINUOUS = {"ceil", "floor", "rem", "round", "sign", "stop_gradient", "while"}
_HIGHEST_POWER = 3  # a high power of a sine is a narrow pulse


def _pruned(function: Callable[[PyTree], PyTree], argument: PyTree) -> tuple[Jaxpr, list[bool]]:
    """The part of the trace that the result needs, and which of its inputs are the argument's."""
    jaxpr = trace(function, argument)[0].jaxpr
    first = len(jaxpr.invars) - len(jax.tree.leaves(argument))
    jaxpr, needed = partial_eval.dce_jaxpr(jaxpr, True)
    return jaxpr, [index >= first for index, kept in enumerate(needed) if kept]


def reads(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether a function's result is computed from its argument."""
    return any(_pruned(function, argument)[1])


def is_affine(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether a function is a constant plus a linear map of its argument, by its every step."""
    return _follow(*_pruned(function, argument), _keeps_affine) is not None


def is_trigonometric_polynomial(function: Callable[[Array], PyTree], argument: Array) -> bool:
    """Whether the argument passes only through sums, products, sines and cosines."""
    return _follow(*_pruned(function, argument), _keeps_polynomial) is not None


def is_continuous(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether the argument reaches no comparison or rounding, which would hide it from autodiff."""
    return _follow(*_pruned(function, argument), _keeps_continuity) is not None


def _keeps_continuity(eqn: JaxprEqn, _: list[bool]) -> bool:
    if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):  # its author has seen to it
        return True
    return not _jumps(eqn) and not any(contains(x, _jumps) for x in jaxprs_in_params(eqn.params))


def _jumps(eqn: JaxprEqn) -> bool:
    """Whether an operation rounds a real number, or turns it into a flag, an index or a count."""

    def are_real(atoms: Sequence[Any]) -> list[bool]:
        return [jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in atoms]

    name, is_call = eqn.primitive.name, any(True for _ in jaxprs_in_params(eqn.params))
    is_draw = name.startswith("random_") and not name.startswith("random_gamma")
    leaves_the_reals = not is_call and not all(are_real(eqn.outvars))
    return any(are_real(eqn.invars)) and (name in _DISCONTINUOUS or is_draw or leaves_the_reals)


def _keeps_affine(eqn: JaxprEqn, depends: list[bool]) -> bool:
    name, params = eqn.primitive.name, eqn.params
    if name in _LINEAR_IN_SOME:
        if name == "scatter" and params["update_jaxpr"] is not None:  # from `.at[].apply`
            return False
        return all(i in _LINEAR_IN_SOME[name] for i, mark in enumerate(depends) if mark)
    if name == "custom_linear_solve":  # the right-hand side comes last
        return not any(depends[: sum(params["const_lengths"])])
    return (
        name in _LINEAR
        or (name in _BILINEAR and not all(depends))
        or (name == "select_n" and not depends[0])
        or (name == "integer_pow" and params["y"] == 1)
        or (name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.floating))
    )


def _keeps_polynomial(eqn: JaxprEqn, depends: list[bool]) -> bool:
    name = eqn.primitive.name
    return (
        name in _BILINEAR | {"cos", "sin", "square"}
        or (name == "integer_pow" and 0 <= eqn.params["y"] <= _HIGHEST_POWER)
        or _keeps_affine(eqn, depends)
    )


def _follow(jaxpr: Any, marks: Sequence[bool], allows: _Rule) -> list[bool] | None:
    """Which outputs depend on the marked inputs; None if they do so in a forbidden way."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marked: set[Any] = {var for var, mark in zip(jaxpr.invars, marks, strict=True) if mark}

    def depend(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in marked for atom in atoms]

    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, depend(eqn.invars)
        if not any(inputs):
            continue
        if name == "jit":
            ways = [_follow(eqn.params["jaxpr"], inputs, allows)]
        elif name == "cond" and not inputs[0]:
            ways = [_follow(branch, inputs[1:], allows) for branch in eqn.params["branches"]]
        else:
            ways = [[True] * len(eqn.outvars) if allows(eqn, inputs) else None]
        for outputs in ways:
            if outputs is None:
                return None
            marked.update(var for var, mark in zip(eqn.outvars, outputs, strict=True) if mark)
    return depend(jaxpr.outvars)


_WAVES = "sin", "cos"


def highest_frequency(
    function: Callable[[Float[Array, ""]], PyTree], t: Float[Array, ""]
) -> Float[Array, ""]:
    """Give the largest |dφ/dt| of any sin φ or cos φ in the function, whatever its amplitude."""
    traced, closure = trace(function, t)
    closure, t = jax.lax.stop_gradient((closure, t))

    def phases(t: Float[Array, ""]) -> list[Array]:
        return list(_phases(traced.jaxpr, [*closure, t]))

    rates = jax.jvp(phases, (t,), (jnp.ones_like(t),))[1]
    sizes = [jnp.abs(x).ravel().astype(t.dtype) for x in rates]
    every = jnp.concatenate([jnp.zeros(1, t.dtype), *sizes])
    return jnp.max(jnp.where(jnp.isfinite(every), every, 0))


def _phases(closed: Any, inputs: Sequence[Array]) -> Iterator[Array]:
    """Evaluate the operand of each sine and cosine, in nested functions and branches too."""
    jaxpr = getattr(closed, "jaxpr", closed)
    eqns = [eqn for eqn in jaxpr.eqns if eqn.primitive.name in (*_WAVES, "jit", "cond")]
    wanted = [atom for eqn in eqns for atom in eqn.invars]
    info = jaxpr.debug_info.with_unknown_names()
    exposed = Jaxpr((), [*jaxpr.constvars, *jaxpr.invars], wanted, jaxpr.eqns, jaxpr.effects, info)
    values = iter(jax.core.eval_jaxpr(exposed, (), *getattr(closed, "consts", ()), *inputs))
    for eqn in eqns:
        operands = [next(values) for _ in eqn.invars]
        if eqn.primitive.name in _WAVES:
            yield jnp.asarray(operands[0])
        elif eqn.primitive.name == "jit":
            yield from _phases(eqn.params["jaxpr"], operands)
        else:
            for branch in eqn.params["branches"]:
                yield from _phases(branch, operands[1:])

"""Reads from a function's trace how fast its sines and cosines turn."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, PyTree

from .tracing import trace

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

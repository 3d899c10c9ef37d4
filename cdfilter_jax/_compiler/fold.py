"""Has XLA compile a loop of small operations as one CPU kernel instead of hundreds.

jax 0.12 does so unasked. Earlier versions must be asked, by an experimental attribute on a call,
and abort the process on code that their small-call emitter cannot take. So the request is made here
alone, for code whose every primitive is listed below. It sits behind a primitive so that
derivatives and batches are checked and folded afresh, and so that no other platform sees it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, mlir, partial_eval
from jaxtyping import Array, PyTree

from .scalar.elements import DTYPES, ELEMENTWISE
from .scalar.movement import MOVES
from .tracing import Traced, perturbed, replace_by_mask, select_by_mask, trace
from .versions import OLD_COMPILER, define_batching

_ARITHMETIC = ELEMENTWISE | {"absorbing_div", "absorbing_mul", "add_any"}
_REDUCTIONS = {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
_MOVEMENT = {
    *MOVES,
    "dynamic_slice",
    "dynamic_update_slice",
    "iota",
    "name",
    "fusion_barrier",
    "gather_entries",
    "unperturbed",
    "unvmap_any",
}
_CONTROL = {"closed_call", "cond", "custom_jvp_call", "fold", "jit", "remat2", "scan", "while"}

_MOST_REDUCED = 1024  # XLA hands larger reductions to a library, which a small call cannot reach
_MOST_COMPUTED = 8192  # a folded loop has one thread, and larger arrays are worth several


def folded(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, as one CPU kernel if that is known to be safe."""
    if not OLD_COMPILER:
        return function()
    traced, closure = trace(function)
    if not is_safe(traced.jaxpr):
        return traced(closure)
    flat = Traced(traced.jaxpr, jax.tree.leaves(traced.result))
    return traced.unflatten(_fold().bind(*closure, body=flat))


def is_safe(jaxpr: Jaxpr) -> bool:
    """Whether jax 0.10 and 0.11 can compile all of it into one kernel."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        arrays: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if eqn.effects or any(getattr(x, "dtype", None) not in DTYPES for x in arrays):
            return False
        size = max((math.prod(x.shape) for x in arrays), default=0)
        known = (
            name in _MOVEMENT
            or (name == "in_float64" and eqn.params["foldable"])
            or (name in _ARITHMETIC and size <= _MOST_COMPUTED)
            or (name in _REDUCTIONS and size <= _MOST_REDUCED)
            or (name in _CONTROL and all(map(is_safe, jaxprs_in_params(eqn.params))))
        )
        if not known:
            return False
    return True


def _inline(*closure: Array, body: Traced) -> list[Array]:
    return body(closure)


def _as_small_call(*closure: Array, body: Traced) -> list[Array]:
    """The tagged call. jaxlib 0.10 aborts if the call leaves a parameter unused.

    So the barrier stops XLA from inlining constant arguments, the receipt reads every argument
    whatever XLA finds to be dead code, and empty arrays are made inside.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    filled = [x.size > 0 for x in closure]

    def call(*arrays: Array) -> tuple[list[Array], Array]:
        receipt = sum((x.ravel()[0].astype(np.float32) for x in arrays), jnp.float32(0))
        blanks = [jnp.zeros(x.shape, x.dtype) if x.size == 0 else None for x in closure]
        return body(replace_by_mask(blanks, filled, arrays)), receipt

    outputs, receipt = jax.jit(call)(*lax.optimization_barrier(select_by_mask(closure, filled)))
    receipt = set_xla_metadata(receipt, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((outputs, receipt))[0]


def _lower_on_cpu(context: Any, *closure: Any, body: Traced) -> Any:
    """A program that XLA splits over devices gains collectives, which a small call cannot hold."""
    split = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    lower = mlir.lower_fun(_inline if split else _as_small_call, multiple_results=True)
    return lower(context, *closure, body=body)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, body: Traced) -> tuple[Any, Any]:
    """Two folds, so that the second is linear in the tangents and can be transposed."""
    moving = perturbed(tangents)
    real = [jnp.issubdtype(x.dtype, jnp.floating) for x in body.result]

    def of_moving(*arrays: Array) -> tuple[list[Array], list[Array]]:
        outputs = body(replace_by_mask(primals, moving, arrays))
        return select_by_mask(outputs, real), outputs

    def linearise() -> tuple[Callable[..., list[Array]], list[Array]]:
        return jax.linearize(of_moving, *select_by_mask(primals, moving), has_aux=True)[1:]

    linear, outputs = folded(linearise)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, replace_by_mask(
        zeros, real, folded(lambda: linear(*select_by_mask(tangents, moving)))
    )


def _transpose(cotangents: Sequence[Any], *closure: Any, body: Traced) -> list[Any]:
    linear = [ad.is_undefined_primal(x) for x in closure]
    used = perturbed(cotangents)
    shapes = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in select_by_mask(closure, linear)
    ]

    def pull_back() -> tuple[Array, ...]:
        transposed = jax.linear_transpose(
            lambda *arrays: select_by_mask(body(replace_by_mask(closure, linear, arrays)), used),
            *shapes,
        )
        return transposed(select_by_mask(cotangents, used))

    return replace_by_mask([None] * len(closure), linear, folded(pull_back))


def _batch(closure: Sequence[Array], axes: Sequence[Any], *, body: Traced) -> tuple[Any, Any]:
    mapped = jax.vmap(lambda *arrays: body(arrays), tuple(axes))
    return folded(lambda: mapped(*closure)), [0] * len(body.result)


def _prune(used: list[bool], eqn: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the results that nobody reads: XLA does not look into the call for dead code."""
    if not any(used):
        return [False] * len(eqn.invars), None
    body = eqn.params["body"]
    jaxpr, needed = partial_eval.dce_jaxpr(body.jaxpr, used)
    pruned = Traced(jaxpr, select_by_mask(body.result, used))
    invars, outvars = select_by_mask(eqn.invars, needed), select_by_mask(eqn.outvars, used)
    return needed, eqn.replace(invars=invars, outvars=outvars, params={"body": pruned})


@cache
def _fold() -> Primitive:
    """The primitive, made on first use: the tables of rules differ in other JAX versions."""
    fold = Primitive("fold")
    fold.multiple_results = True
    fold.def_impl(_inline)
    fold.def_abstract_eval(lambda *_, body: [var.aval for var in body.jaxpr.outvars])
    mlir.register_lowering(fold, mlir.lower_fun(_inline, multiple_results=True))
    mlir.register_lowering(fold, _lower_on_cpu, "cpu")
    ad.primitive_jvps[fold] = _jvp
    ad.primitive_transposes[fold] = _transpose
    define_batching(fold, _batch)
    partial_eval.dce_rules[fold] = cast(Any, _prune)
    return fold

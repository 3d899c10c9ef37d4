"""Derivatives in which zero absorbs, so that 0 · ∞ and 0 / 0 are 0.

A reverse pass multiplies the zero cotangent of a value that nothing reads by that value's own
derivative. If that is infinite, as for log 0, the NaN spreads to the whole gradient.

A product that is infinite all the same becomes a huge number, so that the zeros of ordinary code
absorb it too. That number is always positive, so that two of them do not cancel, and it becomes NaN
before it leaves the library.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from .tracing import (
    Traced,
    contains,
    has_operation,
    mapped_with,
    perturbed,
    replace_by_mask,
    select_by_mask,
    trace,
)

_Array = Float[Array, "*shape"]

_ROOTS = {"acos", "acosh", "asin", "cbrt", "pow", "sqrt"}
_POLES = {"atan2", "atanh", "erf_inv", "lgamma", "log", "log1p", "log2", "rsqrt"}


def has_singularities(function: Callable[[], PyTree], *, poles: bool) -> bool:
    """Whether a function takes any step that can have an infinite slope at a finite point.

    Without `poles`, only those count whose value is finite there, as a root's is.
    """
    jaxpr = trace(function)[0].jaxpr
    return contains(jaxpr, lambda eqn: eqn.primitive.name in _ROOTS or (poles and _has_pole(eqn)))


def is_singular(eqn: JaxprEqn) -> bool:
    """Whether an operation can have an infinite slope at a finite point."""
    return eqn.primitive.name in _ROOTS or _has_pole(eqn)


def _has_pole(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "div":
        return not isinstance(eqn.invars[1], Literal)
    return name in _POLES or (name == "integer_pow" and eqn.params["y"] < 0)


def with_absorbing_derivatives(function: Callable[[], PyTree]) -> PyTree:
    """Compute `function()`. Zero absorbs in its derivatives of any order, but not in its value."""
    traced, closure = trace(function)
    flat = Traced(traced.jaxpr, jax.tree.leaves(traced.result))
    real = [jnp.issubdtype(x.dtype, jnp.floating) for x in flat.result]
    # Branches share the slots of their residuals, so `vmap` can map a tangent but not its value.
    has_branches = has_operation(traced.jaxpr, {"cond"})
    aligned = mapped_with if has_branches else lambda _, results: results

    @jax.custom_jvp
    def ordinary_value(*closure: Array) -> list[Array]:
        return aligned(closure, flat(closure))

    @partial(ordinary_value.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = perturbed(tangents)

        def of_moving(*arrays: Array) -> tuple[list[Array], list[Array]]:
            outputs = flat(replace_by_mask(primals, moving, arrays))
            return select_by_mask(outputs, real), outputs

        def linearised() -> tuple[Callable[..., list[Array]], list[Array]]:
            return jax.linearize(of_moving, *select_by_mask(primals, moving), has_aux=True)[1:]

        linear, outputs = with_absorbing_derivatives(lambda: _with_absorbing_slopes(linearised))
        changes = with_absorbing_zeros(lambda: linear(*select_by_mask(tangents, moving)))
        zeros = [SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in outputs]
        return aligned(primals, outputs), replace_by_mask(zeros, real, changes)

    return traced.unflatten(ordinary_value(*closure))


def with_absorbing_zeros(function: Callable[[], PyTree]) -> PyTree:
    """Compute `function()`, in whose every product and quotient zero absorbs."""
    traced, closure = trace(function)
    return _rewritten(traced)(closure)


def _with_absorbing_slopes(linearised: Callable[[], tuple[PyTree, PyTree]]) -> PyTree:
    """Compute a linear map and a value, and let zero absorb in the map's coefficients.

    A derivative's rule may divide before it meets the tangent, as `xlogy`'s does in x / y.
    """
    traced, closure = trace(linearised)
    slopes, values = (len(jax.tree.leaves(part)) for part in traced.result)
    jaxpr = _with_outputs_rewritten(traced.jaxpr, [False] * slopes + [True] * values)
    return Traced(jaxpr, traced.result)(closure)


def _with_outputs_rewritten(jaxpr: Any, kept: list[bool]) -> Any:
    """Rewrite the last product or quotient of each output, unless it is `kept` or read again."""
    if not isinstance(jaxpr, Jaxpr):
        return jaxpr.replace(jaxpr=_with_outputs_rewritten(jaxpr.jaxpr, kept))
    read = {id(var) for eqn in jaxpr.eqns for var in eqn.invars}
    read.update(map(id, select_by_mask(jaxpr.outvars, kept)))

    def rewritten(eqn: JaxprEqn) -> JaxprEqn:
        are_read = [id(var) in read for var in eqn.outvars]
        if all(are_read):
            return eqn
        if eqn.primitive.name == "jit":
            body = _with_outputs_rewritten(eqn.params["jaxpr"], are_read)
            return eqn.replace(params={**eqn.params, "jaxpr": body})
        return _rewritten_operation(eqn) if eqn.primitive.name in _ABSORBING else eqn

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _rewritten(item: Any) -> Any:
    """Replace the products and quotients in a jaxpr, or in an operation's parameter."""
    if isinstance(item, Traced):
        return Traced(_rewritten(item.jaxpr), item.result)
    if isinstance(item, Jaxpr):
        return item.replace(eqns=list(map(_rewritten_operation, item.eqns)))
    if isinstance(item, ClosedJaxpr):
        return item.replace(jaxpr=_rewritten(item.jaxpr))
    if type(item) is tuple:
        return tuple(map(_rewritten, item))
    if isinstance(item, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in item):
        return type(item)(*map(_rewritten, item))
    return item


def _rewritten_operation(eqn: JaxprEqn) -> JaxprEqn:
    name = eqn.primitive.name
    if is_ordinary_value(eqn):
        return eqn
    if name in _ABSORBING:
        types = {x.aval.dtype for x in (*eqn.invars, *eqn.outvars)}  # type: ignore[attr-defined]
        if len(types) == 1 and jnp.issubdtype(types.pop(), jnp.floating):
            return eqn.replace(primitive=_ABSORBING[name], params={})
    eqn = eqn.replace(params={key: _rewritten(x) for key, x in eqn.params.items()})
    return _as_selection(eqn) if name == "cond" else eqn


def _as_selection(cond: JaxprEqn) -> JaxprEqn:
    """Compute every branch and select, unless one has a loop that might then never end.

    `vmap` would do the same, but with a `stop_gradient` that has no transpose.
    """
    branches = cond.params["branches"]
    has_loop = any(has_operation(x.jaxpr, {"while"}) for x in branches)
    if has_loop or cond.effects or cond.params.get("branches_platforms") is not None:
        return cond

    @jax.jit
    def selection(index: Array, *operands: Array) -> list[Array]:
        results = (jax.core.eval_jaxpr(x.jaxpr, x.consts, *operands) for x in branches)
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    (call,) = jax.make_jaxpr(selection)(*(x.aval for x in cond.invars)).eqns
    return call.replace(invars=cond.invars, outvars=cond.outvars)


def is_ordinary_value(eqn: JaxprEqn) -> bool:
    """Recognise a value of `with_absorbing_derivatives`, which a checkpoint computes again.

    It then stands among the derivatives, but must come out as before, with -∞ still negative.
    """
    if eqn.primitive.name != "custom_jvp_call":
        return False
    return eqn.params["call_jaxpr"].jaxpr.debug_info.func_name == "ordinary_value"


def _finite(x: _Array) -> _Array:
    return jnp.where(jnp.isinf(x), huge(x.dtype), x)


def huge(dtype: Any) -> float:
    """Give what stands for infinity in an absorbing product."""
    return float(jnp.finfo(dtype).max) ** 0.7


def is_finite_derivative(x: Any, dtype: Any) -> Any:
    """Test that the entries, computed in that type, are finite and do not stand for infinity."""
    return abs(x) < float(jnp.finfo(dtype).max) ** 0.5


def _product(x: _Array, y: _Array) -> _Array:
    x, y = jnp.broadcast_arrays(x, y)
    return jnp.where((x == 0) | (y == 0), 0, _finite(x * y))


def _quotient(x: _Array, y: _Array) -> _Array:
    x, y = jnp.broadcast_arrays(x, y)
    return jnp.where(x == 0, 0, _finite(x / y))


def _summed_to(kind: Any, x: _Array) -> _Array:
    """Undo the broadcast of an operand, which is a scalar or has axes of length one."""
    axes = [i for i in range(x.ndim) if not kind.shape or kind.shape[i] != x.shape[i]]
    return jnp.sum(x, tuple(axes)).reshape(kind.shape)


def _transpose(primitive: Primitive, cotangent: Any, x: Any, y: Any) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(x):
        return [_summed_to(x.aval, primitive.bind(cotangent, y)), None]
    return [None, _summed_to(y.aval, primitive.bind(x, cotangent))]


def _primitive(name: str, compute: Callable[[_Array, _Array], _Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(lambda x, y: lax.add_p.abstract_eval(x, y)[0])
    ad.primitive_transposes[primitive] = partial(_transpose, primitive)
    batching.defbroadcasting(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive


_MUL, _DIV = _primitive("absorbing_mul", _product), _primitive("absorbing_div", _quotient)
_ABSORBING = {"mul": _MUL, "div": _DIV}
ad.defjvp(_MUL, lambda dx, x, y: _MUL.bind(dx, y), lambda dy, x, y: _MUL.bind(x, dy))
ad.defjvp(
    _DIV,
    lambda dx, x, y: _DIV.bind(dx, y),
    lambda dy, x, y: _DIV.bind(_MUL.bind(-dy, _DIV.bind(x, y)), y),
)

"""The derivatives of a run that may fail: NaN if its results are used, and zero if they are masked.

The chain rule alone gets both wrong. It gives 0 whenever a `where` stands between an input and the
failure, and 0 · NaN for a result that the user has masked. So a verdict passes around the run, as
one more tangent. On the way back, each result's cotangent adds to that verdict, and the verdict
then decides what reaches the inputs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from .absorbing import is_finite_derivative
from .adjoint import LinearMap, kinds_of, linear_map
from .tracing import (
    has_operation,
    perturbed,
    replace_by_mask,
    restricted,
    select_by_mask,
    trace,
)

_Arrays = Sequence[Array]


def with_failure_derivatives(
    function: Callable[[], PyTree],
    succeeded: Callable[[PyTree], Bool[Array, ""]],
    is_exempt: Callable[[Any], bool],
) -> PyTree:
    """Compute `function()`, with those derivatives unless it has `succeeded`.

    Parts of the result for which `is_exempt` holds keep their ordinary derivatives.
    """
    traced, inputs = trace(function)
    kinds, structure = jax.tree.flatten(traced.result)
    flags = jax.tree.map(
        lambda part: jax.tree.map(lambda _: is_exempt(part), part), traced.result, is_leaf=is_exempt
    )
    given = {id(var): x for var, x in zip(traced.jaxpr.invars, inputs, strict=True)}
    passed_on = [id(var) in given for var in traced.jaxpr.outvars]
    real = [jnp.issubdtype(x.dtype, jnp.inexact) for x in kinds]
    exempt = [a and b for a, b in zip(real, jax.tree.leaves(flags), strict=True)]
    judged = [a and not (b or c) for a, b, c in zip(real, exempt, passed_on, strict=True)]
    if has_operation(traced.jaxpr, {"custom_vjp_call"}):
        return traced(inputs)  # it has no tangents, so the chain rule alone must do
    run = jax.jit(lambda *inputs: jax.tree.leaves(traced(inputs)))

    @jax.custom_jvp
    def guarded(*inputs: Array) -> list[Array]:
        # Under `vmap`, a result must be mapped wherever its tangent is.
        results, mapped = run(*inputs), _false_for_each_run(inputs)
        return replace_by_mask(
            results, judged, [jnp.where(mapped, x, x) for x in select_by_mask(results, judged)]
        )

    @partial(guarded.defjvp, symbolic_zeros=True)
    def differentiate(primals: _Arrays, tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = perturbed(tangents)

        def push(changes: _Arrays) -> tuple[list[Array], list[Array | None]]:
            of_moving = restricted(lambda inputs: run(*inputs), primals, moving)
            return _jvp_of_reached(of_moving, select_by_mask(primals, moving), changes)

        *changes, verdict = _entered(primals, select_by_mask(tangents, moving))
        results, found = push(changes)
        ok = succeeded(jax.tree.unflatten(structure, results))
        if any(x is not None for x in select_by_mask(found, exempt)):
            found = replace_by_mask(
                found, exempt, select_by_mask(push(select_by_mask(tangents, moving))[1], exempt)
            )
        found = replace_by_mask(found, passed_on, [None] * sum(passed_on))
        pairs = zip(select_by_mask(results, judged), select_by_mask(found, judged), strict=True)
        found = replace_by_mask(found, judged, [_left(ok, *pair, verdict) for pair in pairs])
        zeros = (SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in results)
        return results, [zero if x is None else x for x, zero in zip(found, zeros, strict=True)]

    originals = [given[id(var)] for var in select_by_mask(traced.jaxpr.outvars, passed_on)]
    return jax.tree.unflatten(structure, replace_by_mask(guarded(*inputs), passed_on, originals))


def _linear(
    direct: Any, transposed: Any, fixed: _Arrays, changes: _Arrays, like: _Arrays
) -> _Arrays:
    maps = (
        LinearMap(direct, direct, kinds_of(like)),
        LinearMap(transposed, transposed, kinds_of(changes)),
    )
    return linear_map(*maps, fixed, changes)


def _false_for_each_run(inputs: _Arrays) -> Bool[Array, ""]:
    def unchanged(_: _Arrays, same: _Arrays) -> _Arrays:
        return same

    no: list[Any] = [np.array(False)]
    return _linear(unchanged, unchanged, inputs, no, no)[0]


def _entered(inputs: _Arrays, tangents: _Arrays) -> _Arrays:
    """Add the verdict to the tangents. Under `vmap`, each run gets a copy of them all.

    Its cotangent is 0 after a success, positive after a masked failure, and otherwise NaN.
    """
    blank: Any = np.zeros((), np.float32)

    def gate(inputs: _Arrays, cotangents: _Arrays) -> _Arrays:
        *of_inputs, verdict = cotangents
        # The NaN is a product with the inputs, so that its own derivatives are NaN too.
        firsts = (x.ravel()[:1].astype(np.float32) for x in inputs if eqx.is_inexact_array(x))
        nan = jnp.where(jnp.isnan(verdict), verdict * jnp.concatenate(list(firsts)).sum(), 0)
        return [
            jnp.where(verdict == 0, _unless_infinite(x), nan.astype(x.dtype)) for x in of_inputs
        ]

    return _linear(lambda _, changes: [*changes, blank], gate, inputs, tangents, [*tangents, blank])


def _left(ok: Bool[Array, ""], result: Array, tangent: Array | None, verdict: Array) -> Array:
    """Give a result's tangent, which is NaN wherever a failure has made the result NaN."""
    given = [] if tangent is None else [tangent]

    def forward(fixed: _Arrays, changes: _Arrays) -> _Arrays:
        ok, result = fixed
        found = _unless_infinite(changes[0]) if given else jnp.zeros_like(result)
        return [jnp.where(~ok & jnp.isnan(result), result, found)]

    def backward(fixed: _Arrays, cotangents: _Arrays) -> _Arrays:
        failure = jnp.where(jnp.any(cotangents[0] != 0), np.float32(np.nan), np.float32(1))
        return [*cotangents[: len(given)], jnp.where(fixed[0], np.float32(0), failure)]

    return _linear(forward, backward, [ok, result], [*given, verdict], [result])[0]


def _unless_infinite(derivative: Array) -> Array:
    """Turn what stands for infinity in an absorbing product into NaN."""
    is_kept = is_finite_derivative(derivative, derivative.dtype) | jnp.isinf(derivative)
    return derivative * jnp.where(is_kept, 1, jnp.nan).astype(derivative.dtype)


def _jvp_of_reached(
    function: Callable[..., list[Array]], primals: _Arrays, tangents: _Arrays
) -> tuple[list[Array], list[Array | None]]:
    """Do as `jax.jvp`, but give None for each result that does not depend on the arguments."""
    reached: set[int] = set()

    def watched(*arrays: Array) -> list[Array]:
        results = function(*arrays)
        seen = jax.custom_jvp(lambda *same: same)

        @partial(seen.defjvp, symbolic_zeros=True)
        def note(values: Any, changes: Any) -> tuple[Any, Any]:
            reached.update(i for i, x in enumerate(changes) if not isinstance(x, SymbolicZero))
            return values, changes

        seen(*results)
        return results

    results, found = jax.jvp(watched, list(primals), list(tangents))
    return results, [x if i in reached else None for i, x in enumerate(found)]

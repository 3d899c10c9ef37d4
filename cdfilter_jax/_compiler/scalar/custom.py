"""Keeps an operation's own derivative rule, while its values come from scalar code."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..tracing import perturbed, replace_by_mask, select_by_mask, trace
from .elements import objects
from .graph import Graph, Node, NotScalarisable
from .movement import Elements


def with_own_derivative(
    graph: Graph, eqn: JaxprEqn, args: Sequence[Elements], results: Sequence[Elements]
) -> list[Elements]:
    """Return the results, with the derivatives that the operation itself would give them."""
    operands = {x: y for x, y in zip(eqn.invars, args, strict=True) if not isinstance(x, Literal)}
    inputs, outputs = (
        [x for array in arrays for x in array.flat] for arrays in (operands.values(), results)
    )
    # Whatever the matrix, the solution for a zero stays zero.
    keeps_zeros = eqn.primitive.name == "custom_linear_solve"
    live = [
        x.value.dtype.kind == "f" and (isinstance(x.value, Node) or not keeps_zeros)
        for x in outputs
    ]
    unknown = [isinstance(x.value, Node) for x in inputs]
    if not any(live) or not any(unknown):
        return list(results)
    blank = trace(lambda: ())[0].jaxpr
    jaxpr = Jaxpr((), list(operands), eqn.outvars, [eqn], debug_info=blank.debug_info)

    def operation(*scalars: jax.Array) -> list[jax.Array]:
        values = iter(replace_by_mask([x.value for x in inputs], unknown, scalars))
        arrays = [
            jnp.array([next(values) for _ in array.flat], var.aval.dtype).reshape(array.shape)  # type: ignore[attr-defined]
            for var, array in operands.items()
        ]
        found = jax.core.eval_jaxpr(jaxpr, (), *arrays)
        return select_by_mask([x for array in found for x in jnp.unstack(jnp.ravel(array))], live)

    jacobian = jax.jacrev if "vjp" in eqn.primitive.name else jax.jacfwd
    compute = partial(
        _attached, partial(_partials, graph.subprogram, operation, jacobian), sum(live)
    )
    attached = graph.apply_together(
        compute, select_by_mask(outputs, live), select_by_mask(inputs, unknown)
    )
    entries = iter(replace_by_mask(outputs, live, attached))
    return [objects([next(entries) for _ in x.flat]).reshape(x.shape) for x in results]


def _partials(
    subprogram: Callable[..., Any],
    operation: Callable[..., Any],
    jacobian: Any,
    inputs: Sequence[jax.Array],
    moving: list[bool],
) -> list[list[Any]]:
    """Give each result's derivatives by the moving inputs, with None for a known zero."""

    def table(*inputs: jax.Array) -> jax.Array:
        def of_moving(vector: jax.Array) -> jax.Array:
            varied = [
                x.astype(y.dtype)
                for x, y in zip(vector, select_by_mask(inputs, moving), strict=True)
            ]
            return jnp.array(
                [x.astype(float) for x in operation(*replace_by_mask(inputs, moving, varied))]
            )

        return jacobian(of_moving)(
            jnp.array([x.astype(float) for x in select_by_mask(inputs, moving)])
        )

    try:
        program = subprogram(table, *inputs)
    except NotScalarisable:
        return [list(row) for row in table(*inputs)]
    pairs = zip(program.on_scalars(list(inputs)), program.nonzero(), strict=True)
    flat, width = [x if nonzero else None for x, nonzero in pairs], sum(moving)
    return [flat[start : start + width] for start in range(0, len(flat), width)]


def _attached(partials: Callable[..., list[list[Any]]], count: int, *operands: Any) -> Any:
    """Return the first `count` operands, as functions of the others."""

    @jax.custom_jvp
    def attach(values: list[jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
        return values

    @partial(attach.defjvp, symbolic_zeros=True)
    def differentiate(primals: Any, tangents: Any) -> tuple[Any, Any]:
        values, inputs = primals
        moving = perturbed(tangents[1])
        rows = partials(inputs, moving) if any(moving) else [[]] * count

        def tangent(value: jax.Array, row: list[Any]) -> Any:
            pairs = zip(row, select_by_mask(tangents[1], moving), strict=True)
            terms = [
                x.astype(value.dtype) * dx.astype(value.dtype) for x, dx in pairs if x is not None
            ]
            return sum(terms[1:], terms[0]) if terms else np.zeros((), value.dtype)

        return attach(values, inputs), list(map(tangent, values, rows))

    arrays = [jnp.asarray(x) for x in operands]
    return attach(jax.lax.stop_gradient(arrays[:count]), arrays[count:])

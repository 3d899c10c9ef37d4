"""A loop whose length is known only at run time, as one operation with scalar code inside."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from ..tracing import replace_by_mask, select_by_mask
from .elements import Operand, as_elements, objects
from .graph import Element, Graph, Node
from .movement import Elements


def while_loop(graph: Graph, eqn: JaxprEqn, *args: Operand) -> list[Elements]:
    """Give the loop's results. Its test and its body become programs of their own."""
    params, arrays = eqn.params, [as_elements(x) for x in args]
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    closure, start = (
        graph.finish([x for array in part for x in array.flat])
        for part in (arrays[:fixed], arrays[fixed:])
    )
    unknown = [isinstance(x, Node) for x in closure]

    def rebuilt(held: Sequence[Any], carry: Sequence[Any]) -> list[jax.Array]:
        values, kinds = (
            iter([*replace_by_mask(closure, unknown, held), *carry]),
            [x.aval for x in eqn.invars],
        )
        return [
            jnp.array([next(values) for _ in array.flat], kind.dtype).reshape(array.shape)  # type: ignore[attr-defined]
            for kind, array in zip(kinds, arrays, strict=True)
        ]

    def test(*scalars: Sequence[Any]) -> Any:
        operands = rebuilt(*scalars)
        return _evaluated(params["cond_jaxpr"], *operands[:tested], *operands[fixed:])

    def body(*scalars: Sequence[Any]) -> Any:
        return _evaluated(params["body_jaxpr"], *rebuilt(*scalars)[tested:])

    held = select_by_mask(closure, unknown)
    shapes = [[jax.ShapeDtypeStruct((), x.dtype) for x in part] for part in (held, start)]
    compute = partial(
        _run, graph.subprogram(test, *shapes), graph.subprogram(body, *shapes), len(start)
    )
    ends = iter(
        graph.apply_together(compute, *([Element(x) for x in part] for part in (start, held)))
    )
    return [objects([next(ends) for _ in x.flat]).reshape(x.shape) for x in arrays[fixed:]]


def _evaluated(closed: Any, *args: jax.Array) -> list[jax.Array]:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)


def _run(test: Any, body: Any, count: int, *operands: Any) -> list[jax.Array]:
    scalars = [jnp.asarray(x) for x in operands]
    start, held = scalars[:count], scalars[count:]
    return lax.while_loop(
        lambda carry: test.on_scalars([*held, *carry])[0],
        lambda carry: body.on_scalars([*held, *carry]),
        start,
    )

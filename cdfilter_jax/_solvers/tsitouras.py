"""Tsitouras's (2011) explicit Runge–Kutta pair of orders 5 and 4."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compiler import as_pytree, fusion_barrier, replace_by_mask, select_by_mask, with_pull_back
from .._numerics.arrays import Scalar, Vector
from .runge_kutta import StepEquation, weighted_sum

# The last stage is taken at the new state.
_STAGE_WEIGHTS: tuple[list[float], ...] = (
    [],
    [0.161],
    [-0.008480655492356989, 0.335480655492357],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
    [
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ],
    [
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ],
)
_STAGES = np.array([row + [0.0] * (6 - len(row)) for row in _STAGE_WEIGHTS])
_NODES = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
_ERROR = np.array(
    [
        0.0017800110522257773,
        0.0008164344596567463,
        -0.007880878010261994,
        0.1447110071732629,
        -0.5823571654525552,
        0.45808210592918686,
        -0.015151515151515152,
    ]
)


Stages = Float[Array, "7 size"]


def tsitouras(step: StepEquation) -> tuple[Vector, Vector, Stages]:
    """Take the step, and give an estimate of its error and each stage's derivative k."""
    derivative, start, dtype = step.derivative, step.start, step.start.dtype

    # A loop, so that the model is compiled once rather than seven times.
    def stage(carry: tuple[Array, Vector], row: PyTree) -> PyTree:
        (k, _), (index, node, weights) = carry, row
        y = start + weighted_sum(weights, k)
        return (lax.dynamic_update_index_in_dim(k, derivative(node, y), index, 0), y), None

    tableau = np.arange(7, dtype=np.uint32), _NODES.astype(dtype), _STAGES.astype(dtype)
    (k, y), _ = lax.scan(stage, (jnp.zeros((7, start.size), dtype), start), tableau)
    return y, weighted_sum(jnp.asarray(_ERROR, dtype), k), k


def from_stages(derivative: Callable[[Scalar, Vector], Vector], start: Vector, k: Stages) -> Vector:
    """Give the end of a step whose stages are known, with a reverse mode that reuses them.

    For the cotangents Ȳ of the stages' states, of which the last is the end's:

        Ȳᵢ = (∂derivative/∂y at stage i)ᵀ Σⱼ aⱼᵢ Ȳⱼ            the start's is Σᵢ Ȳᵢ
    """
    leaves, structure = jax.tree.flatten(as_pytree(derivative, start[0], start))
    stages, nodes = _STAGES.astype(start.dtype), _NODES.astype(start.dtype)

    def end(start: Vector, k: Stages, leaves: list[Array]) -> Vector:
        return start + weighted_sum(jnp.asarray(stages[-1]), k)

    def pull_back(arguments: Any, moving: Any, cotangent: Vector) -> Any:
        (start, k, leaves), moving = arguments, moving[2]

        def stage(carry: tuple[Stages, list[Array]], row: PyTree) -> PyTree:
            (cotangents, sums), (index, node, earlier, later) = carry, row

            def rate(y: Vector, varied: list[Array]) -> Vector:
                return jax.tree.unflatten(structure, replace_by_mask(leaves, moving, varied))(
                    node, y
                )

            pull = jax.vjp(rate, start + weighted_sum(earlier, k), select_by_mask(leaves, moving))[
                1
            ]
            of_y, terms = pull(fusion_barrier(weighted_sum(later, cotangents)))
            cotangents = lax.dynamic_update_index_in_dim(cotangents, of_y, index, 0)
            return (cotangents, list(map(jnp.add, sums, terms))), None

        last = jnp.where((np.arange(7) == 6)[:, None], cotangent[None], 0)
        first = last, [jnp.zeros_like(x) for x in select_by_mask(leaves, moving)]
        tableau = np.arange(6, dtype=np.uint32), nodes[:6], stages[:6], stages.T
        (cotangents, sums), _ = lax.scan(stage, first, tableau, reverse=True)
        return (
            jnp.sum(cotangents, axis=0),
            None,
            replace_by_mask([None] * len(leaves), moving, sums),
        )

    return with_pull_back(end, pull_back, start, k, leaves)

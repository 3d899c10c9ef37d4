"""Tsitouras's (2011) explicit Runge–Kutta pair of orders 5 and 4."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._numerics.arrays import Vector
from .runge_kutta import Step, weighted_sum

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


def tsitouras(step: Step) -> tuple[Vector, Vector]:
    """Take the step, and estimate its error."""
    derivative, start, dtype = step.derivative, step.start, step.start.dtype

    # A loop, so that the model is compiled once rather than seven times.
    def stage(carry: tuple[Array, Vector], row: PyTree) -> PyTree:
        (k, _), (index, node, weights) = carry, row
        y = start + weighted_sum(weights, k)
        return (lax.dynamic_update_index_in_dim(k, derivative(node, y), index, 0), y), None

    tableau = np.arange(7, dtype=np.uint32), _NODES.astype(dtype), _STAGES.astype(dtype)
    (k, y), _ = lax.scan(stage, (jnp.zeros((7, start.size), dtype), start), tableau)
    return y, weighted_sum(jnp.asarray(_ERROR, dtype), k)

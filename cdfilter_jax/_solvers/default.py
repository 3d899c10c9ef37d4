"""The solver that runs when none is named: embedded pairs under step-size control."""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays import Vector
from .._problem.checks import check_type
from .base import Solver
from .controlled import ControlledSolver, Derivative, Settings
from .step_size import Budget

# Tsitouras's (2011) pair of orders 5 and 4. The last stage is taken at the new state.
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

_TOLERANCE = {"float64": (1e-7, 100), "float32": (1e-5, 10)}  # and how far it tightens


@final
class DefaultSolver(ControlledSolver):
    """The default: Tsitouras's pair for moments and sigma points, and stochastic Heun for paths."""

    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        if paths:
            return Settings(rtol=1e-6, atol=0, budget=Budget(2**14, 2**12))
        rtol, tightening = _TOLERANCE[dtype.name]
        return Settings(rtol, atol=0, budget=Budget(2**16, 2**12, tightening))

    def _pair(
        self, derivative: Derivative, start: Vector, allowed: Vector
    ) -> tuple[Vector, Vector]:
        dtype = start.dtype

        def weighted_sum(weights: Float[Array, " count"], k: Float[Array, "7 size"]) -> Vector:
            terms = [weights[i] * k[i] for i in range(len(weights))]
            return sum(terms[1:], terms[0])

        # A loop, so that the model is compiled once rather than seven times.
        def stage(carry: tuple[Array, Vector], row: PyTree) -> PyTree:
            (k, _), (index, node, weights) = carry, row
            y = start + weighted_sum(weights, k)
            return (lax.dynamic_update_index_in_dim(k, derivative(node, y), index, 0), y), None

        tableau = np.arange(7, dtype=np.uint32), _NODES.astype(dtype), _STAGES.astype(dtype)
        (k, y), _ = lax.scan(stage, (jnp.zeros((7, start.size), dtype), start), tableau)
        return y, weighted_sum(jnp.asarray(_ERROR, dtype), k)


def as_solver(solver: Any) -> Solver:
    """Check a `solver` argument, and put the default in place of None."""
    check_type("solver", solver, Solver | None, "a solver such as `RK4(10)`, or None")
    return DefaultSolver() if solver is None else solver

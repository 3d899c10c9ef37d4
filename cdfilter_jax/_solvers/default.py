"""The solver that runs when none is named: embedded pairs under step-size control."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Vector
from .controlled import Change, ControlledSolver, Settings
from .step_size import Effort

# Dormand and Prince's pair of orders 5 and 4. The last stage is taken at the new state.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

_TOLERANCE = {"float64": (1e-7, 100), "float32": (1e-5, 10)}  # and how far it tightens


@final
class DefaultSolver(ControlledSolver):
    """Dormand–Prince for moments and sigma points, and stochastic Heun for sampled paths."""

    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        if paths:
            return Settings(rtol=1e-6, atol=0, effort=Effort(2**14, 2**12))
        rtol, tightening = _TOLERANCE[dtype.name]
        return Settings(rtol, atol=0, effort=Effort(2**16, 2**12, tightening))

    def _pair(self, change: Change, start: Vector, allowed: Vector) -> tuple[Vector, Vector]:
        dtype = start.dtype

        def weighed(weights: Float[Array, " 7"], slopes: Float[Array, "7 size"]) -> Vector:
            return sum((weights[i] * slopes[i] for i in range(1, 7)), weights[0] * slopes[0])

        # A loop, so that the model is compiled once rather than seven times.
        def stage(carry: tuple[Array, Vector], row: PyTree) -> PyTree:
            (slopes, _), (index, node, weights) = carry, row
            y = start + weighed(weights, slopes)
            return (lax.dynamic_update_index_in_dim(slopes, change(node, y), index, 0), y), None

        tableau = np.arange(7, dtype=np.int32), _NODES.astype(dtype), _STAGES.astype(dtype)
        (slopes, y), _ = lax.scan(stage, (jnp.zeros((7, start.size), dtype), start), tableau)
        return y, weighed(jnp.asarray(_ERROR, dtype), slopes)

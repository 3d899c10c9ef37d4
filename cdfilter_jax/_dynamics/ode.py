"""The equation dx/dt = f of a model that has no noise, in a solver's steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp

from .._model.status import Cause, Code, first_cause, passed
from .._model.system import System
from .._numerics.arrays import Flag, Vector, dense
from .._numerics.moments import Moments
from .._solvers.base import MEAN_WEIGHT
from .._solvers.probe import ProbedStates
from .base import solver_cause
from .boundary import stopped_drift


def solve_ode(
    system: System,
    solve: Callable[..., tuple[Vector, Flag]],
    stability: Callable[[Moments, Moments], tuple[Flag, Cause]],
    start: Vector,
) -> tuple[Vector, Code]:
    """Give the state at the interval's end, by a `SteppedSde`'s own `solve` and `stability`."""
    zeros = dense(jnp.zeros_like(start))

    def scale(x: Vector, least: float, _: Any) -> Vector:
        return least + system.least_scales + MEAN_WEIGHT * jnp.abs(x)

    probed = ProbedStates(
        lambda x: x, lambda x: jnp.ones(len(x), bool), least=system.least_scales / MEAN_WEIGHT
    )
    end, accurate = solve(partial(stopped_drift, system), scale, start, probed=probed)
    stable = stability(Moments(start, zeros), Moments(end, zeros))
    return end, first_cause(passed(solver_cause(accurate, end)), stable)

"""The equation dx/dt = f of a model that has no noise, in a solver's steps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from .._data.time import Interval
from .._model.status import Cause, Code, first_cause, passed
from .._model.system import System
from .._numerics.arrays import Flag, Scalar, Vector, dense
from .._numerics.implicit import fastest_rate
from .._numerics.moments import Moments
from .._solvers.base import MEAN_WEIGHT
from .base import solver_cause
from .stability import drift_jacobian


def solve_ode(
    system: System,
    interval: Interval,
    solve: Callable[..., tuple[Vector, Flag]],
    stability: Callable[[Moments, Moments], tuple[Flag, Cause]],
    start: Vector,
) -> tuple[Vector, Code]:
    """Give the state at the interval's end, by a `SteppedSde`'s own `solve` and `stability`."""
    zeros = dense(jnp.zeros_like(start))

    def rates(t: Scalar, x: Vector, u: PyTree) -> Vector:
        return system.bounds.stop(x, system.equation.drift(t, x, u), zeros, zeros)[0]

    def scale(x: Vector, least: float, _: Any) -> Vector:
        return least + system.least_scales + MEAN_WEIGHT * jnp.abs(x)

    def rate() -> Scalar:
        return fastest_rate(drift_jacobian(system, interval, start))

    end, accurate = solve(rates, scale, start, fastest_rate=rate)
    stable = stability(Moments(start, zeros), Moments(end, zeros))
    return end, first_cause(passed(solver_cause(accurate, end)), stable)

"""How the Gaussian filters keep to a model's bounds. Without bounds, nothing here has any effect.

On a bound a derivative may be infinite, so the model is linearised about a point a little inside.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._compiler import matmul
from ..._numerics.arrays import Matrix, Scalar, Vector, dense
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..._numerics.sigma_points import UnscentedTransform
from ..._problem.charts import chart_about
from ..._problem.system import System
from ..._problem.time import Interval
from .forms import Normal


def clipped(system: System, belief: Normal) -> Normal:
    """Move the mean to the nearest state within the bounds."""
    return belief._replace(mean=system.bounds.clip(belief.mean))


def recentred(
    system: System, linearisation: Linearisation, point: Vector, mean: Vector
) -> Linearisation:
    """Give a linearisation about `point` its value at the mean, with the same Jacobian."""
    if point is mean:
        return linearisation
    change = matmul(linearisation.jacobian, system.bounds.clip(mean) - point)
    return linearisation._replace(value=linearisation.value + change)


def within_bounds(
    system: System, belief: Normal, linearise: Callable[[Moments], Linearisation]
) -> Linearisation:
    """Linearise about a point that is clear of the bounds, and give the value at the mean."""
    cov = belief.cov
    point = system.bounds.linearisation_point(belief.mean, cov)
    return recentred(system, linearise(Moments(point, cov)), point, belief.mean)


def augmented_shrinkage(
    system: System,
    transform: UnscentedTransform,
    mean: Vector,
    L: Matrix,
    interval: Interval,
    dw_dt: Scalar,
) -> Float[Array, "1 n+m"] | float:
    """Find how far to draw in each pair of the augmented UKF's points, so that it stays inside."""
    chart = chart_about(system, mean)
    system, mean = chart.system, chart.centre
    diffusion = dense(system.diffusion(interval.start, mean, interval.u))
    reach = jnp.hstack([L, diffusion * dw_dt * interval.duration])
    point = system.bounds.linearisation_point(mean, matmul(reach, reach.T))
    shrinkage = system.bounds.shrinkage(point, transform.c**0.5 * reach)
    return 1.0 if shrinkage is None else shrinkage[None]

"""Gives back the variance that fixed steps take from a decaying state by truncation error.

A step of order p shrinks a variance by e⁻ᶻ less about zᵖ⁺¹ / (p + 1)!, while its covariances, which
decay half as fast, err far less. With no noise of its own to make up for that, the state ends with
a correlation beyond 1, however many steps there are.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._compiler import if_any
from ..._numerics.arrays import Flag, Vector, dense, diagonal
from ..._numerics.moments import Moments
from ..._numerics.rounding import is_valid
from ..._problem.system import System
from ..._problem.time import Interval
from ..._solvers.fixed import FixedStepSolver
from ..stability import drift_jacobian

_MULTIPLES = 4 * 0.5 ** np.arange(12)  # of the estimated error


def with_truncation_restored(
    system: System, solver: FixedStepSolver, interval: Interval, belief: Moments
) -> tuple[Moments, Flag]:
    """Return the predicted belief, and whether its covariance is valid.

    One that is not gets the least multiple of the truncation error that makes it so, if any does.
    """
    cov, valid = lax.stop_gradient(belief.cov), is_valid(belief.cov)

    def restore() -> tuple[Vector, Flag]:
        steps, power = jnp.asarray(solver.steps * system.refinement, cov.dtype), solver.order + 1
        z = -2 * diagonal(drift_jacobian(system, interval, belief.mean)) * interval.duration / steps
        z = lax.stop_gradient(jnp.where((z > 0) & (z < 1), z, 0))
        error = steps * z**power / math.factorial(power) * diagonal(cov)
        multiples = jnp.asarray(_MULTIPLES, cov.dtype)
        enough = lax.map(lambda multiple: is_valid(cov + dense(multiple * error)), multiples)
        return jnp.min(jnp.where(enough, multiples, multiples[0])) * error, enough.any()

    error, restored = if_any(~valid, restore, lambda: (jnp.zeros_like(cov[0]), valid))
    return Moments(belief.mean, belief.cov + dense(jnp.where(valid, 0, error))), valid | restored

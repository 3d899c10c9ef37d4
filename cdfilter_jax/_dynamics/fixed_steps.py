"""The moment equations in fixed steps, which solve them for P as they stand.

    dm/dt = f              dP/dt = A P + P Aᵀ + G Gᵀ

A step of order p shrinks a variance by e⁻ᶻ less about zᵖ⁺¹ / (p + 1)!, while its covariances, which
decay half as fast, err far less. With no noise of its own to make up for that, the state ends with
a correlation beyond 1, however many steps there are. So it gets that truncation error back.
"""

import math
from dataclasses import dataclass
from typing import final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._compiler import if_any
from .._data.time import Interval
from .._model.rule import Rule
from .._model.status import Cause, Code, first_cause, passed
from .._model.system import System
from .._numerics.arrays import Flag, Matrix, Scalar, Vector, dense, diagonal, flushed, symmetric
from .._numerics.forms import Normal
from .._numerics.moments import Moments
from .._numerics.rounding import is_valid, rounding_error, without_vanished
from .._numerics.transition import standard_deviations
from .._solvers.fixed import FixedStepSolver
from .base import prediction_cause
from .stability import blame_jacobian, drift_jacobian, is_stable
from .stepped import SteppedSde, moment_rates

_MULTIPLES = 4 * 0.5 ** np.arange(12)  # of the estimated error


@final
@dataclass(frozen=True)
class FixedStepSde(SteppedSde):
    """The equations of `SteppedSde`, for `Euler` and `RK4`."""

    solver: FixedStepSolver

    def predict(self, rule: Rule, belief: Normal) -> tuple[Normal, Code]:
        system, interval = self.system, self.interval
        if isinstance(belief, Moments):
            moments, accurate = self._predict_moments(rule, belief)
            predicted, valid = _with_truncation_restored(system, self.solver, interval, moments)
            code = prediction_cause(accurate, moments, valid)
            code = blame_jacobian(system, interval, rule, belief.mean, code)
        else:
            predicted, code = super().predict(rule, belief)
        limit = self.solver.unstable_beyond() / 2  # a variance decays twice as fast as its state
        stable = is_stable(system, interval, limit, belief, predicted)
        return predicted, first_cause(passed(code), (stable, Cause.UNSTABLE))

    def truncation_error(self, cov: Matrix, predicted: Matrix) -> Matrix:
        std, error = standard_deviations(cov), cov - predicted
        return flushed(error, jnp.abs(error) <= rounding_error(jnp.outer(std, std)))

    def _predict_moments(self, rule: Rule, belief: Moments) -> tuple[Moments, Flag]:
        def rates(t: Scalar, belief: Moments, u: PyTree) -> Moments:
            return moment_rates(self.linearise(rule, self.system, belief, t, u), belief.cov)

        (mean, cov), accurate = self._solve(rates, None, belief)
        return Moments(mean, without_vanished(symmetric(cov), belief.variances)), accurate


def _with_truncation_restored(
    system: System, solver: FixedStepSolver, interval: Interval, belief: Moments
) -> tuple[Normal, Flag]:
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

"""The iterated measurement update, which linearises h again about each new posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._compiler import matmul
from ..._model.system import System
from ..._numerics.arrays import Scalar, Vector, diagonal
from ..._numerics.channels import decorrelate
from ..._numerics.cholesky import cholesky_and_inverse
from ..._numerics.forms import Normal, Posterior
from ..._numerics.linearisation import with_error_cov
from ..._numerics.moments import Moments
from ..measurement import InnovationStatistics, Measurement
from .kalman_filter import KalmanFilter, LinearSensor

_STEP_LENGTHS = 2.0 ** -np.arange(12)


@final
@dataclass(frozen=True)
class IteratedFilter(KalmanFilter):
    """Gauss–Newton's method for the most probable state, given the prior and one measurement.

    Whole steps can overshoot a strongly nonlinear h without end. So a line search moves the point
    of linearisation to the most probable of several places along each step. The gate and the
    reported innovation stay those of the first linearisation.
    """

    iterations: int

    def _condition(
        self,
        system: System,
        prior: Normal,
        measurement: Measurement,
        sensor: LinearSensor,
        statistics: InnovationStatistics,
    ) -> Posterior:
        (t, u, y, *_), sensors, used = measurement, system.sensors, statistics.used
        whitener = cholesky_and_inverse(prior.cov)[1]
        if_exact = float(jnp.finfo(y.dtype).eps) * diagonal(sensor.S)

        def cost(x: Vector) -> Scalar:
            """Compute (y - h(x))ᵀ R⁻¹ (y - h(x)) + (x - m)ᵀ P⁻¹ (x - m)."""
            residual = sensors.angles.residual(y, sensors.measurement(t, x, u))
            variances, residuals = decorrelate(sensor.R, used, residual[:, None])
            total = jnp.sum(residuals[:, 0] ** 2 / jnp.where(variances > 0, variances, if_exact))
            total += jnp.sum(matmul(whitener, x - prior.mean) ** 2)
            return jnp.where(jnp.isnan(total), jnp.inf, total)

        def iterate(carry: tuple[Vector, Posterior], _: None) -> tuple[tuple, None]:
            point, posterior = carry[0], carry[1][0]
            point = system.bounds.clip(_line_search(cost, point, posterior.mean - point))
            about = Moments(point, posterior.cov)
            value, H, error_cov = self.linearise_measurement(system, about, t, u)
            innovation = sensors.angles.residual(y, value) - matmul(H, prior.mean - point)
            noise = with_error_cov(sensor.R, error_cov)
            return (point, self.form.update(prior, H, innovation, noise, used)), None

        first = super()._condition(system, prior, measurement, sensor, statistics)
        return lax.scan(iterate, (prior.mean, first), length=self.iterations - 1)[0][1]


def _line_search(cost: Callable[[Vector], Scalar], point: Vector, step: Vector) -> Vector:
    lengths = jnp.asarray(_STEP_LENGTHS, point.dtype)
    costs = jax.vmap(cost)(lax.stop_gradient(point[None] + lengths[:, None] * step[None]))
    # Once it has converged, rounding must not shorten the step that the derivative takes.
    good = costs <= jnp.min(costs) * (1 + float(jnp.finfo(point.dtype).eps) ** 0.5)
    return point + jnp.max(jnp.where(good, lengths, 0)) * step

"""The iterated measurement update, which linearises h again about each new posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._compiler import matmul
from ..._numerics.arrays import FullOrDiagonal, Matrix, Scalar, Vector, diagonal
from ..._numerics.channels import decorrelate
from ..._numerics.cholesky import cholesky_and_inverse
from ..._numerics.linearisation import Linearisation, with_error_cov
from ..._numerics.moments import Moments
from ..._problem.system import System
from ..measurement import InnovationStatistics, Measurement
from .forms import Form, Normal, Posterior

_STEP_LENGTHS = 2.0 ** -np.arange(12)


@dataclass(frozen=True)
class IteratedUpdate:
    """Gauss–Newton's method for the most probable state, given the prior and one measurement.

    Whole steps can overshoot a strongly nonlinear h without end. So a line search moves the point
    of linearisation to the most probable of several places along each step. The gate and the
    reported innovation stay those of the first linearisation, in `statistics`.
    """

    system: System
    form: Form
    prior: Normal
    measurement: Measurement
    R: FullOrDiagonal
    statistics: InnovationStatistics

    def run(
        self,
        linearise: Callable[[System, Moments, Measurement], Linearisation],
        first: Posterior,
        count: int,
    ) -> Posterior:
        """Update the prior `count` more times, starting from the `first` update's posterior."""
        system, prior, measurement = self.system, self.prior, self.measurement
        cost = partial(self._cost, cholesky_and_inverse(prior.cov)[1])

        def iterate(carry: tuple[Vector, Posterior], _: None) -> tuple[tuple, None]:
            point, posterior = carry[0], carry[1][0]
            point = system.bounds.clip(_line_search(cost, point, posterior.mean - point))
            value, H, error_cov = linearise(system, Moments(point, posterior.cov), measurement)
            innovation = system.residual(measurement.y, value) - matmul(H, prior.mean - point)
            noise = with_error_cov(self.R, error_cov)
            return (
                point,
                self.form.update(prior, H, innovation, noise, self.statistics.used),
            ), None

        return lax.scan(iterate, (prior.mean, first), length=count)[0][1]

    def _cost(self, prior_whitener: Matrix, x: Vector) -> Scalar:
        """Compute (y - h(x))ᵀ R⁻¹ (y - h(x)) + (x - m)ᵀ P⁻¹ (x - m)."""
        t, u, y, *_ = self.measurement
        residual = self.system.residual(y, self.system.measurement(t, x, u))
        variances, residuals = decorrelate(self.R, self.statistics.used, residual[:, None])
        if_exact = float(jnp.finfo(x.dtype).eps) * diagonal(self.statistics.cov)
        cost = jnp.sum(residuals[:, 0] ** 2 / jnp.where(variances > 0, variances, if_exact))
        cost += jnp.sum(matmul(prior_whitener, x - self.prior.mean) ** 2)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)


def _line_search(cost: Callable[[Vector], Scalar], point: Vector, step: Vector) -> Vector:
    lengths = jnp.asarray(_STEP_LENGTHS, point.dtype)
    costs = jax.vmap(cost)(lax.stop_gradient(point[None] + lengths[:, None] * step[None]))
    # Once it has converged, rounding must not shorten the step that the derivative takes.
    good = costs <= jnp.min(costs) * (1 + float(jnp.finfo(point.dtype).eps) ** 0.5)
    return point + jnp.max(jnp.where(good, lengths, 0)) * step

"""The bootstrap particle filter."""

import math
from functools import partial
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.kalman import Channels, log_density, whiten
from .._numerics.linalg import Compact, Matrix, Scalar, Vector, dense, matmul
from .._numerics.sampling import (
    Points,
    Seed,
    Weights,
    draw_normal,
    systematic_resample,
    weighted_moments,
)
from .._problem.checks import as_count, as_setting
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .base import Method, Outcome, Reading, measure, propagate, solver_cause, update_cause


class Cloud(NamedTuple):
    """Weighted states. The moments date from before any resampling, which only adds noise."""

    particles: Points
    log_weights: Weights
    mean: Vector
    cov: Matrix


def _cloud(particles: Points, log_weights: Weights) -> Cloud:
    return Cloud(particles, log_weights, *weighted_moments(particles, jnp.exp(log_weights)))


@final
class ParticleFilter(Method):
    """The bootstrap particle filter with systematic resampling.

    Each particle follows the stochastic equation between rows. At a row its weight is multiplied
    by N(y; h(xᵢ), R). The estimate is the weighted mean and covariance, before resampling.

    Args:
        particles: their number, at least 2.
        solver: `Euler(steps)` or `RK4(steps)`. With none named, the error is controlled.
        resample_below: resample when the effective share 1 / (particles Σ wᵢ²) falls below this.
            1 resamples at every measurement, as in the paper, and 0 never does.
    """

    draws: ClassVar[bool] = True
    particles: int = eqx.field(static=True, converter=partial(as_count, "particles", least=2))
    resample_below: float = eqx.field(
        default=0.5,
        converter=partial(as_setting, "resample_below", low=0, high=1),
        static=True,
        kw_only=True,
    )

    def start(self, mean: Vector, cov: Compact, seed: Seed) -> Cloud:
        log_weights = jnp.full(self.particles, -math.log(self.particles), mean.dtype)
        return _cloud(draw_normal(seed, mean, cov, self.particles), log_weights)

    def predict(
        self, system: System, belief: Cloud, interval: Interval, seed: Seed
    ) -> tuple[Cloud, Code]:
        particles, accurate = propagate(system, self.solver, belief.particles, interval, seed)
        cloud = _cloud(particles, belief.log_weights)
        return cloud, solver_cause(accurate, cloud.mean, cloud.cov)

    def update(
        self, system: System, belief: Cloud, reading: Reading, seed: Seed
    ) -> tuple[Cloud, Outcome]:
        t, u, y, observed = reading

        def weigh(x: Vector, value: Channels) -> tuple[Scalar, Compact, Code]:
            noise, noise_code = system.measurement_cov(t, x, u, observed)
            variances, residuals = whiten(noise, observed, (y - value)[:, None])
            density = log_density(residuals[:, 0], variances, observed)
            noisy = jnp.all(variances > 0)
            code = first_cause(passed(noise_code), (noisy, Cause.EXACT_SENSOR))
            return density, noise, code

        values = measure(system, belief.particles, reading)
        densities, noises, codes = jax.vmap(weigh)(belief.particles, values)
        weights = jnp.exp(belief.log_weights)
        expected, spread = weighted_moments(values, weights)
        noise = matmul(weights[None], noises.reshape(self.particles, -1)).reshape(noises.shape[1:])

        joint = belief.log_weights + densities
        # Not `logsumexp`: after a wild value, joint - log_likelihood would lose the small term.
        peak = lax.stop_gradient(jnp.max(joint))
        log_total = jnp.log(jnp.sum(jnp.exp(joint - peak)))
        log_likelihood = peak + log_total
        cloud = self._resample(_cloud(belief.particles, joint - peak - log_total), seed)
        code = update_cause(reading, expected[None], jnp.max(codes), log_likelihood)
        return cloud, Outcome(expected, spread + dense(noise), log_likelihood, code)

    def _resample(self, cloud: Cloud, seed: Seed) -> Cloud:
        weights = lax.stop_gradient(jnp.exp(cloud.log_weights))
        share = 1 / (self.particles * jnp.sum(weights**2))
        due = (share < self.resample_below) | (self.resample_below == 1)
        parents = systematic_resample(seed, weights)
        # Equal weights that keep their parents' derivative; without it the gradient of the
        # likelihood is biased (Ścibior and Wood 2021).
        inherited = cloud.log_weights[parents]
        equal = inherited - lax.stop_gradient(inherited) - math.log(self.particles)
        return cloud._replace(
            particles=jnp.where(due, cloud.particles[parents], cloud.particles),
            log_weights=jnp.where(due, equal, cloud.log_weights),
        )

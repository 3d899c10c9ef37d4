"""The bootstrap particle filter."""

import math
from functools import partial
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.kalman import Channels, log_density, whiten
from .._numerics.linalg import Compact, Flag, Matrix, Scalar, Vector, dense, matmul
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


def _cloud(system: System, particles: Points, log_weights: Weights) -> Cloud:
    mean, cov = weighted_moments(particles, jnp.exp(log_weights))
    return Cloud(particles, log_weights, system.bounds.clip(mean), cov)


@final
class ParticleFilter(Method):
    """The bootstrap particle filter with systematic resampling.

    Each particle follows the stochastic equation between rows. At a row its weight is multiplied
    by N(y; h(xᵢ), R). The estimate is the weighted mean and covariance, before resampling.
    The result has the `effective_size` 1 / Σ wᵢ², and a plain call warns when that collapses.

    Args:
        particles: their number, at least 2.
        solver, gate: as in `EKF`.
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

    def sample_size(self) -> int:
        return self.particles

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Cloud:
        log_weights = jnp.full(self.particles, -math.log(self.particles), mean.dtype)
        particles = system.bounds.clip(draw_normal(seed, mean, cov, self.particles))
        return _cloud(system, particles, log_weights)

    def predict(
        self, system: System, belief: Cloud, interval: Interval, seed: Seed
    ) -> tuple[Cloud, Code]:
        particles, accurate = propagate(system, self.solver, belief.particles, interval, seed)
        cloud = _cloud(system, particles, belief.log_weights)
        return cloud, solver_cause(accurate, cloud.mean, cloud.cov)

    def update(
        self, system: System, belief: Cloud, reading: Reading, seed: Seed
    ) -> tuple[Cloud, Outcome]:
        t, u, y, observed = reading
        weights = jnp.exp(belief.log_weights)
        values = system.gathered(measure(system, belief.particles, reading), weights)
        expected, spread = weighted_moments(values, weights)
        if system.follows_state("measurement_cov", t, belief.mean, u):
            noises, codes = jax.vmap(system.measurement_cov, (None, 0, None, None))(
                t, belief.particles, u, observed
            )
            noise = matmul(weights[None], noises.reshape(self.particles, -1))
            noise, noise_code = noise.reshape(noises.shape[1:]), jnp.max(codes)
        else:
            noises, (noise, noise_code) = None, system.measurement_cov(t, belief.mean, u, observed)
        found = self._compare(system, reading, expected, spread + dense(noise))

        def weigh(value: Channels, own: Compact | None) -> tuple[Scalar, Flag]:
            residual = (system.near(y, value) - value)[:, None]
            variances, residuals = whiten(noise if own is None else own, found.used, residual)
            return log_density(residuals[:, 0], variances, found.used), jnp.all(variances > 0)

        densities, noisy = jax.vmap(weigh)(values, noises)
        joint = belief.log_weights + densities
        # Not `logsumexp`: after a wild value, joint - log_likelihood would lose the small term.
        peak = lax.stop_gradient(jnp.max(joint))
        log_total = jnp.log(jnp.sum(jnp.exp(joint - peak)))
        log_likelihood = peak + log_total
        cloud = _cloud(system, belief.particles, joint - peak - log_total)
        effective_size = 1 / jnp.sum(jnp.exp(cloud.log_weights) ** 2)
        code = first_cause(passed(noise_code), (jnp.all(noisy), Cause.EXACT_SENSOR))
        code = update_cause(reading, expected[None], code, log_likelihood)
        outcome = Outcome(found, log_likelihood, code, effective_size)
        return self._resample(cloud, effective_size, seed), outcome

    def _resample(self, cloud: Cloud, effective_size: Scalar, seed: Seed) -> Cloud:
        weights = lax.stop_gradient(jnp.exp(cloud.log_weights))
        due = (effective_size < self.resample_below * self.particles) | (self.resample_below == 1)
        parents = systematic_resample(seed, weights)
        # Equal weights that keep their parents' derivative; without it the gradient of the
        # likelihood is biased (Ścibior and Wood 2021).
        inherited = cloud.log_weights[parents]
        equal = inherited - lax.stop_gradient(inherited) - math.log(self.particles)
        return cloud._replace(
            particles=jnp.where(due, cloud.particles[parents], cloud.particles),
            log_weights=jnp.where(due, equal, cloud.log_weights),
        )

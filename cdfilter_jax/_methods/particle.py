"""The particle filter."""

import math
from functools import partial
from typing import ClassVar, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.kalman import Channels, Observed, log_density, whiten
from .._numerics.linalg import Compact, Flag, Scalar, Vector, dense, matmul
from .._numerics.sampling import (
    Cloud,
    Points,
    Seed,
    Weights,
    draw_normal,
    systematic_resample,
    weighted_moments,
)
from .._problem.checks import as_count, as_setting, check_choice
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .base import Outcome, Reading, Smoother, measure, update_cause
from .kernels import guided, jittered
from .sample_smoothers import AncestrySmoother
from .sampled import SampledMethod
from .time_update import solver_cause


def _cloud(system: System, particles: Points, log_weights: Weights) -> Cloud:
    cloud = Cloud.of(particles, log_weights)
    return cloud._replace(mean=system.bounds.clip(cloud.mean))


def _densities(
    system: System,
    particles: Points,
    values: Float[Array, "count ny"],
    reading: Reading,
    used: Observed,
) -> tuple[Weights, Code]:
    """log p(y | x) at each particle, where h(x) has the given values."""
    t, u, y = reading.t, reading.u, reading.y
    if system.has_density:
        own = jax.vmap(system.log_density, (None, 0, None, None, None, 0))
        densities = own(t, particles, u, y, used, values)
        return densities, first_cause((jnp.all(densities < jnp.inf), Cause.LOG_DENSITY))

    def weigh(x: Vector, value: Channels) -> tuple[Scalar, Flag]:
        noise = system.measurement_cov(t, x, u, used)[0]
        variances, residuals = whiten(noise, used, (system.near(y, value) - value)[:, None])
        return log_density(residuals[:, 0], variances, used), jnp.all(variances > 0)

    densities, noisy = jax.vmap(weigh)(particles, values)
    return densities, first_cause((jnp.all(noisy), Cause.EXACT_SENSOR))


def _mean_noise(system: System, cloud: Cloud, reading: Reading) -> tuple[Compact, Code]:
    """R, averaged over the particles."""

    def noise_at(x: Vector) -> tuple[Compact, Code]:
        return system.measurement_cov(reading.t, x, reading.u, reading.observed)

    if not system.follows_state("measurement_cov", reading.t, cloud.mean, reading.u):
        return noise_at(cloud.mean)
    noises, codes = jax.vmap(noise_at)(cloud.particles)
    noise = matmul(jnp.exp(cloud.log_weights)[None], noises.reshape(len(noises), -1))
    return noise.reshape(noises.shape[1:]), jnp.max(codes)


@final
class ParticleFilter(SampledMethod):
    """The particle filter with systematic resampling.

    Each particle follows the stochastic equation between rows. At a row its weight is multiplied
    by N(y; h(xᵢ), R), or by the model's own density. The estimate is the weighted mean and
    covariance, before resampling. The result has the `effective_size` 1 / Σ wᵢ², and a plain call
    warns when that collapses.

    Args:
        particles: their number, at least 2.
        solver, gate, joint_gate: as in `EKF`.
        resample_below: resample when the effective share 1 / (particles Σ wᵢ²) falls below this.
            1 resamples at every measurement, as in the paper, and 0 never does.
        regularization: after resampling, draw each particle from a Gaussian kernel of this many
            times Scott's bandwidth, particles^(-1 / (n + 4)). About 1 suits a model with little
            process noise, whose copies would otherwise never part.
        proposal: `"guided"` draws each particle from its kernel given the measurement, and
            corrects its weight. That keeps the particles alive under a precise sensor.
        sharding: a `jax.NamedSharding` that splits the particles over devices. The results stay
            the same, up to rounding.
    """

    takes_density: ClassVar[bool] = True
    particles: int = eqx.field(static=True, converter=partial(as_count, "particles", least=2))
    resample_below: float = eqx.field(
        default=0.5,
        converter=partial(as_setting, "resample_below", low=0, high=1),
        static=True,
        kw_only=True,
    )
    regularization: float = eqx.field(
        default=0.0,
        converter=partial(as_setting, "regularization", low=0),
        static=True,
        kw_only=True,
    )
    proposal: Literal["bootstrap", "guided"] = eqx.field(
        default="bootstrap", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("proposal", self.proposal, "bootstrap", "guided")

    def sample_size(self) -> int:
        return self.particles

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Cloud:
        log_weights = jnp.full(self.particles, -math.log(self.particles), mean.dtype)
        particles = system.bounds.clip(draw_normal(seed, mean, cov, self.particles))
        return _cloud(system, self._placed(particles), log_weights)

    def predict(
        self, system: System, belief: Cloud, interval: Interval, seed: Seed
    ) -> tuple[Cloud, Code]:
        particles, accurate = self._propagate(system, belief.particles, interval, seed)
        cloud = _cloud(system, particles, belief.log_weights)
        return cloud, solver_cause(accurate, cloud.mean, cloud.cov)

    def update(
        self, system: System, belief: Cloud, reading: Reading, seed: Seed
    ) -> tuple[Cloud, Outcome]:
        particles, joint = belief.particles, belief.log_weights
        weights = jnp.exp(joint)
        values = measure(system, particles, reading)
        expected, spread = weighted_moments(system.gathered(values, weights), weights)
        noise, noise_code = _mean_noise(system, belief, reading)
        found = self._compare(system, reading, expected, spread + dense(noise))
        if self.proposal == "guided":
            particles, ratios = guided(system, belief, reading, found.used, seed)
            particles, joint = system.bounds.clip(particles), joint + ratios
            values = measure(system, particles, reading)
        densities, code = _densities(system, particles, values, reading, found.used)
        joint += densities
        # Not `logsumexp`: after a wild value, joint - log_likelihood would lose the small term.
        peak = lax.stop_gradient(jnp.max(joint))
        log_total = jnp.log(jnp.sum(jnp.exp(joint - peak)))
        log_likelihood = peak + log_total
        cloud = _cloud(system, particles, joint - peak - log_total)
        size = 1 / jnp.sum(jnp.exp(cloud.log_weights) ** 2)
        code = first_cause(passed(noise_code), passed(code))
        code = update_cause(reading, expected[None], code, log_likelihood)
        resampled, parents = self._resample(system, cloud, size, seed)
        return resampled, Outcome(found, log_likelihood, code, size, cloud, parents)

    def smoother(self, system: System, paths: int) -> Smoother:
        return AncestrySmoother(system, paths, self.proposal == "guided" or self.regularization > 0)

    def _resample(
        self, system: System, cloud: Cloud, effective_size: Scalar, seed: Seed
    ) -> tuple[Cloud, Int[Array, " count"]]:
        weights = lax.stop_gradient(jnp.exp(cloud.log_weights))
        due = (effective_size < self.resample_below * self.particles) | (self.resample_below == 1)
        # XLA takes quadratic time over a cumulative sum that is split over devices.
        parents = self._everywhere(systematic_resample(seed, self._everywhere(weights)))
        children = cloud.particles[parents]
        if self.regularization:
            children = system.bounds.clip(jittered(cloud, children, self.regularization, seed))
        # Equal weights that keep their parents' derivative; without it the gradient of the
        # likelihood is biased (Ścibior and Wood 2021).
        inherited = cloud.log_weights[parents]
        equal = inherited - lax.stop_gradient(inherited) - math.log(self.particles)
        return cloud._replace(
            particles=self._placed(jnp.where(due, children, cloud.particles)),
            log_weights=self._everywhere(jnp.where(due, equal, cloud.log_weights)),
        ), jnp.where(due, parents, jnp.arange(self.particles, dtype=parents.dtype))

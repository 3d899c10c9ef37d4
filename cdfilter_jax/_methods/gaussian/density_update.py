"""A Gaussian filter's measurement update under the model's own density, such as that of a count.

The posterior is replaced by the Gaussian with the same mean and covariance. Channels that have
densities of their own are taken one at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compiler import Seed, if_any, matmul, with_one_sided_derivatives, without_derivative
from ..._model.status import Cause, first_cause, passed
from ..._model.system import System
from ..._numerics.arrays import (
    Matrix,
    Observed,
    Points,
    Scalar,
    Vector,
    Weights,
    diagonal,
    row_at,
    select,
)
from ..._numerics.forms import Normal, form_of
from ..._numerics.laplace import longest_column, standard_posterior
from ..measurement import InnovationStatistics, Measurement, UpdateResult, update_cause
from .kalman_filter import KalmanFilter, LinearSensor

_Factored = tuple[Vector, Matrix]
_Results = tuple[Array, ...]
"""The log-likelihood, the three checks of a `StandardPosterior`, and whether y is possible."""

_PROBE_DISTANCES = np.linspace(-5.5, 5.5, 16)  # standard deviations
_ROOT_DISTANCE, _BISECTIONS = 6, 20


@final
class DensityFilter(KalmanFilter):
    """The Kalman filter, for which h and R give only the statistics and a first guess."""

    def update(
        self, system: System, belief: Normal, measurement: Measurement, seed: Seed
    ) -> tuple[Normal, UpdateResult]:
        sensor = self.sensor(system, belief, measurement)
        statistics = self.gates.statistics(system, measurement, sensor.predicted, sensor.S)
        posterior, result = _update(system, belief, measurement, sensor, statistics)
        return select(jnp.any(statistics.used), posterior, belief), result


def _update(
    system: System,
    prior: Normal,
    measurement: Measurement,
    sensor: LinearSensor,
    statistics: InnovationStatistics,
) -> tuple[Normal, UpdateResult]:
    (t, u, y, *_), H, form = measurement, sensor.H, form_of(prior)
    predicted, innovation, _, used, _ = statistics
    noise = diagonal(system.sensors.measurement_cov(t, prior.mean, u, used)[0])

    def update(state: _Factored, channels: Observed) -> tuple[_Factored, _Results]:
        mean, L = state
        HL = jnp.where(channels[:, None], matmul(H, L), 0)
        residual = jnp.where(channels, innovation - matmul(H, mean - prior.mean), 0)
        guesses, whitened = _kalman_guesses(*lax.stop_gradient((HL, residual, noise)))

        def misses(z: Vector) -> Scalar:
            values = system.sensors.measurement(t, mean + matmul(L, z), u)
            return jnp.sum(jnp.where(channels, y - values, 0))

        guesses = jnp.vstack([guesses, without_derivative(partial(_root, misses), guesses[0])])
        density = with_one_sided_derivatives(
            lambda x: system.sensors.log_density(t, x, u, y, channels, predicted),
            probes=lambda: _probes(mean, L, guesses, whitened),
        )
        z, F, *results = standard_posterior(
            lambda z: density(mean + matmul(L, z)), guesses, whitened
        )
        updated = mean + matmul(L, z)
        return (updated, matmul(L, F)), (*results, system.is_possible(t, updated, u, y, channels))

    def update_if_measured(state: _Factored, channels: Observed) -> tuple[_Factored, _Results]:
        measured, yes = jnp.any(channels), jnp.array(True)
        unchanged = state, (jnp.zeros((), y.dtype), yes, yes, yes, yes)
        found = if_any(measured, lambda: update(state, channels), lambda: unchanged)
        return select(measured, found, unchanged)

    joint = system.sensors.is_joint_density(t, prior.mean, u, y)
    groups = used[None] if joint else used[None] & np.eye(len(y), dtype=bool)
    start = prior.mean, form.square_root(prior)
    (mean, L), results = lax.scan(update_if_measured, start, groups)
    terms, found, precise, resolved, possible = results
    code = first_cause(
        passed(sensor.code),
        (precise.all(), Cause.PRECISION),
        (found.all(), Cause.NO_MODE),
        (resolved.all(), Cause.QUADRATURE),
        (possible.all(), Cause.IMPOSSIBLE),
    )
    code = update_cause(measurement, predicted[None], code, jnp.sum(terms))
    posterior = form.from_square_root(mean, L, jnp.zeros_like(L))
    return posterior, UpdateResult(statistics, jnp.sum(terms), code)


def _probes(
    mean: Vector, L: Matrix, guesses: Points, H: Float[Array, "ny n"]
) -> tuple[Points, Weights]:
    """Place states along the line on which h changes, and at the guesses of a narrow peak.

    Their log-weights are the prior's, and for a guess also the peak's width.
    """
    line = jnp.outer(_PROBE_DISTANCES.astype(H.dtype), longest_column(H.T)[0])
    z, narrowing = jnp.vstack([line, guesses]), jnp.log1p(jnp.sum(H**2))
    costs = jnp.sum(z**2, axis=1) + jnp.where(np.arange(len(z)) < len(line), 0, narrowing)
    return mean[None] + matmul(z, L.T), -costs / 2


def _root(misses: Callable[[Vector], Scalar], like: Vector) -> Vector:
    """Find a z at which h meets y, by bisection along an axis. Give zero if there is no such axis.

    Kalman's guesses follow h's tangent, which says nothing where a sensor is saturated.
    """
    n, origin = len(like), jnp.zeros_like(like)
    ends = jnp.asarray(_ROOT_DISTANCE * n**0.5 * np.vstack([np.eye(n), -np.eye(n)]), like.dtype)
    side = jnp.sign(misses(origin))
    beyond = side * jax.vmap(misses)(ends) < 0
    end = jnp.where(jnp.any(beyond), row_at(ends, jnp.argmax(beyond).astype(np.int32)), 0)

    def halve(bracket: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
        near, length = bracket[0], bracket[1] / 2
        return (jnp.where(side * misses(near + length) > 0, near + length, near), length), None

    return lax.scan(halve, (origin, end), length=_BISECTIONS)[0][0]


def _kalman_guesses(
    H: Float[Array, "ny n"], residual: Float[Array, " ny"], noise: Float[Array, " ny"]
) -> tuple[Float[Array, "2 n"], Float[Array, "ny n"]]:
    """Give Kalman's mean for z ~ N(0, I), with and without noise, and H over the noise's root."""
    H = jnp.where(jnp.isfinite(H), H, 0)
    signal = jnp.sum(H**2, axis=1)
    noise = jnp.maximum(noise, float(jnp.finfo(H.dtype).eps) * signal)
    informs = (signal > 0) & jnp.isfinite(noise + residual)
    steps = jnp.stack([jnp.where(informs, residual / x, 0) for x in (signal + noise, signal)])
    guesses = matmul(steps, H) / jnp.maximum(jnp.sum(informs.astype(H.dtype)), 1)
    return guesses, jnp.where(informs[:, None], H * lax.rsqrt(noise)[:, None], 0)

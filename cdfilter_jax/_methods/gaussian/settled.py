"""The Kalman filter of a linear model whose covariance has settled, so that only the mean moves."""

from dataclasses import dataclass
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._compiler import Seed, is_affine, matmul, reads
from ..._data.rows import Row
from ..._dynamics.affine import AffineDynamics
from ..._dynamics.base import Dynamics
from ..._model.rule import Rule
from ..._model.status import Cause, Code, first_cause
from ..._model.system import System
from ..._numerics.arrays import Matrix, Observed, Scalar, Vector, all_finite, dense, transformed_cov
from ..._numerics.channels import log_density
from ..._numerics.forms import COVARIANCE_FORM
from ..._numerics.kalman import Gain, kalman_gain
from ..._numerics.moments import Belief, Moments
from ..filter import Filter, FilterWrapper
from ..gates import Gates
from ..measurement import Measurement, UpdateResult, update_cause
from .kalman_filter import KalmanFilter


class SteadyState(NamedTuple):
    """Φ, the covariances and the gain of a row, which each later row like it repeats."""

    transition: Matrix
    predicted_cov: Matrix
    S: Float[Array, "ny ny"]
    gain: Gain


def can_settle(filter: Filter, dynamics: Dynamics, row: Row) -> bool:
    """Test that only the gaps and the missing values have any effect on the covariance."""
    if type(filter) is not KalmanFilter or row.event is not None:
        return False
    if filter.form is not COVARIANCE_FORM or filter.gates != Gates():
        return False
    if type(filter.rule) is Rule:  # nothing proves that a user's rule ignores the mean
        return False
    sensors, t = dynamics.system.sensors, row.time.rounded
    x = jnp.zeros(dynamics.system.size, t.dtype)

    def coefficients(arguments: tuple[Scalar, Vector, PyTree]) -> PyTree:
        H = jax.jacfwd(sensors.measurement, 1)(*arguments)
        return H, sensors.measurement_cov(*arguments, jnp.ones(len(H), bool))[0]

    return (
        dynamics.repeats_for_equal_gaps
        and is_affine(lambda x: sensors.measurement(t, x, row.u), x)
        and not reads(coefficients, (t, x, row.u))
    )


def steady_state(
    filter: Filter, dynamics: AffineDynamics, settled: Belief, u: PyTree, observed: Observed
) -> tuple[SteadyState, Matrix]:
    """Find what a row repeats, from the belief before it, and the closed loop (I - K H) Φ."""
    no_seed: Any = None
    predicted = filter.predict(dynamics, settled, no_seed)[0]
    sensors, t, P = dynamics.system.sensors, dynamics.interval.end, predicted.cov
    H = sensors.measurement_and_jacobian(t, predicted.mean, u).jacobian
    R = sensors.measurement_cov(t, predicted.mean, u, observed)[0]
    transition = dynamics.solution().linearisation(settled.mean).jacobian
    S, gain = transformed_cov(H, P) + dense(R), kalman_gain(P, H, R, observed)
    measured = jnp.where(observed[:, None], matmul(H, transition), 0)
    return SteadyState(transition, P, S, gain), transition - matmul(gain.K, measured)


@final
@dataclass(frozen=True)
class SettledFilter(FilterWrapper):
    """The `base` filter for a row that repeats the covariances of a `steady` one.

    `cov` is the covariance after the update, which is that before the row as well.
    """

    steady: SteadyState
    cov: Matrix

    def predict(
        self, dynamics: AffineDynamics, belief: Moments, seed: Seed
    ) -> tuple[Moments, Code]:
        offset = dynamics.solution().mean(jnp.zeros_like(belief.mean))
        mean = matmul(self.steady.transition, belief.mean) + offset
        code = first_cause((all_finite(mean), Cause.DYNAMICS))
        return Moments(mean, self.steady.predicted_cov), code

    def update(
        self, system: System, belief: Moments, measurement: Measurement, seed: Seed
    ) -> tuple[Moments, UpdateResult]:
        (t, u, _, observed, _), (K, W, s) = measurement, self.steady.gain
        predicted = system.sensors.measurement(t, belief.mean, u)
        statistics = Gates().statistics(system, measurement, predicted, self.steady.S)
        innovation = jnp.where(observed, statistics.innovation, 0)
        log_likelihood = log_density(matmul(W, innovation), s, observed)
        code = update_cause(measurement, predicted[None], first_cause(), log_likelihood)
        posterior = Moments(belief.mean + matmul(K, innovation), self.cov)
        return posterior, UpdateResult(statistics, log_likelihood, code)

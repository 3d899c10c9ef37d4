"""Checks the smoothed means of a linear map that has an exact sensor, by a second computation.

The predicted covariances of such a model are singular, so the gain of Rauch, Tung and Striebel can
blow up their rounding error. The recursion of Bryson and Frazier (Bierman 1973) inverts only S:

    smoothed mean = m + P λ            λ ← Φᵀ (λ + Hᵀ (S⁻¹ e - Kᵀ λ))
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compiler import if_any, matmul, without_derivative
from .._data.rows import Row
from .._dynamics.affine import AffineDynamics
from .._dynamics.base import Dynamics
from .._methods.base import Method
from .._methods.gaussian.kalman_filter import KalmanFilter
from .._methods.smoothers.base import FilterStep
from .._model.status import Cause, Status, first_cause, with_cause
from .._model.system import System
from .._numerics.arrays import Vector, diagonal, take
from .._numerics.channels import restrict
from .._numerics.kalman import kalman_gain
from .._numerics.moments import Moments
from .._numerics.rounding import MOST_ROUNDING, eigenvalue_tolerance


def with_means_checked(
    system: System, method: Method, rows: Row, steps: FilterStep, found: tuple[PyTree, Status]
) -> Status:
    """Fail at the last row whose smoothed mean is off by more than 1% of a standard deviation."""
    ((mean, cov, *_), *_), status = found
    if method._is_sampled or system.model.dynamics is None or rows.event is not None:
        return status
    dynamics = method._dynamics(system, take(rows.interval, 0))
    if not isinstance(dynamics, AffineDynamics):
        return status
    if type(filter := method._filter(system)) is not KalmanFilter:
        return status

    def sensor_at(step: FilterStep) -> PyTree:
        return filter._sensor(system, step.predicted, step.measurement)

    def back(adjoint: Vector, dynamics: Dynamics, step: FilterStep) -> tuple[Vector, Vector]:
        smoothed = step.filtered.mean + matmul(step.filtered.cov, adjoint)
        sensor, predicted = sensor_at(step), Moments(step.predicted.mean, step.predicted.cov)
        seen = filter.gates.statistics(system, step.measurement, sensor.predicted, sensor.S)
        H, e = jnp.where(seen.used[:, None], sensor.H, 0), jnp.where(seen.used, seen.innovation, 0)
        K, W, s = kalman_gain(predicted.cov, H, restrict(sensor.noise, seen.used), seen.used)
        adjoint += matmul(H.T, matmul(W.T, matmul(W, e) / s) - matmul(K.T, adjoint))
        identity = jnp.eye(len(adjoint), dtype=adjoint.dtype)
        transition = dynamics.transition(filter.rule, predicted, identity)[0].jacobian
        return matmul(transition.T, adjoint), smoothed

    def rows_that_differ() -> Array:
        _, second = dynamics.scan(back, jnp.zeros_like(mean[0]), rows.interval, steps, reverse=True)
        std = jnp.sqrt(cov if cov.ndim == 2 else jax.vmap(diagonal)(cov))
        rounding = eigenvalue_tolerance(mean.dtype) * jnp.max(jnp.abs(mean), axis=0, keepdims=True)
        return jnp.any(jnp.abs(mean - second) > MOST_ROUNDING * std + rounding, axis=1)

    def check() -> Array:
        exact = jnp.any(jax.vmap(lambda step: diagonal(sensor_at(step).R))(steps) == 0)
        return exact & if_any(exact, rows_that_differ, lambda: jnp.zeros(len(mean), bool))

    differs = without_derivative(check)
    row = (len(mean) - 1 - jnp.argmax(differs[::-1])).astype(np.int32)
    return with_cause(status, first_cause((~differs.any(), Cause.SMOOTHED_COV)), row)

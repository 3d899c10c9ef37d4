"""The smoother of a linear map that has an exact sensor, such as an ARIMA model.

The predicted covariances of such a model are singular, so the gain of Rauch, Tung and Striebel
blows up their rounding error from row to row. The modified Bryson–Frazier recursion (Bierman 1973)
inverts only S. It carries the adjoint λ and its covariance Λ backwards, with B = I - K H:

    λ ← Φᵀ (Hᵀ S⁻¹ e + Bᵀ λ)            Λ ← Φᵀ (Hᵀ S⁻¹ H + Bᵀ Λ B) Φ
    smoothed mean = m + P λ             smoothed covariance = P - P Λ P

With Λ kept as L D Lᵀ, that subtraction loses about as much as the filter's covariance form does. It
draws no paths, and cannot follow the square-root form to a far wider prior. There the results are
those of Rauch, Tung and Striebel, and must agree with the recursion to within its rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from ..._compiler import Seed, if_any, matmul, with_derivative_if, without_derivative
from ..._dynamics.affine import AffineDynamics
from ..._dynamics.base import GaussianDynamics
from ..._model.status import Cause, Code, first_cause, passed
from ..._numerics.arrays import (
    Flag,
    Vector,
    dense,
    diagonal,
    safe_sqrt,
    select,
    transformed_cov,
)
from ..._numerics.channels import restrict
from ..._numerics.forms import Normal
from ..._numerics.kalman import kalman_gain
from ..._numerics.moments import Belief, Moments
from ..._numerics.rounding import (
    MOST_ROUNDING,
    rounding_error,
    without_negative_variances,
    without_vanished,
)
from ..._numerics.square_root import LDL, factorise, factorise_product
from ..filter import Filter
from ..gaussian.kalman_filter import KalmanFilter
from .base import FilterStep, SmoothedEstimate, Smoother
from .rts import Smoothed

_MOST_LOST = 1e-4  # ε times the range of S, beyond which the subtraction is too coarse


class _Recursion(NamedTuple):
    """The state of the recursion at a row.

    Attributes:
        adjoint: λ as its mean, and Λ as its covariance.
        peak: the largest diagonal that Λ has had, which sets its rounding error.
    """

    adjoint: LDL
    peak: Vector


_Carried = tuple[Smoothed, _Recursion]


def for_exact_sensors(
    smoother: Smoother, filter: Filter, dynamics: GaussianDynamics, steps: FilterStep, paths: int
) -> Smoother:
    """Give this file's smoother in place of a Kalman filter's own, if the model is a linear map."""
    system = dynamics.system
    is_linear_map = isinstance(dynamics, AffineDynamics) and system.model.dynamics is not None
    if not (is_linear_map and type(filter) is KalmanFilter):
        return smoother

    def classify() -> tuple[Flag, Flag]:
        """A channel counts as exact if its noise stays below √ε of its innovation's variance."""
        sensors = jax.vmap(lambda x: filter.sensor(system, x.predicted, x.measurement))(steps)
        noise, S = (jax.vmap(diagonal)(x) for x in (sensors.noise, sensors.S))
        observed, eps = steps.measurement.observed, float(jnp.finfo(S.dtype).eps)
        least = jnp.min(jnp.where(observed, S, jnp.inf), axis=0, keepdims=True)
        is_exact = jnp.any(observed & (noise <= eps**0.5 * least))
        return is_exact, is_exact & jnp.all(eps * S <= _MOST_LOST * least) & (paths == 0)

    return BrysonFrazier(smoother, filter, *without_derivative(classify))


@dataclass(frozen=True)
class BrysonFrazier(Smoother):
    """The recursion runs if a sensor `is_exact`. It `replaces` the smoother `rts`, or checks it."""

    rts: Smoother
    filter: KalmanFilter
    is_exact: Flag
    replaces: Flag

    def start(self, last: FilterStep, seed: Seed) -> _Carried:
        zeros = jnp.zeros_like(last.filtered.mean)
        return self.rts.start(last, seed), _Recursion(factorise(zeros, zeros), zeros)

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: GaussianDynamics, seed: Seed
    ) -> tuple[Callable[[_Carried], _Carried], Code]:
        rts_step, code = self.rts.backward_step(before, after, dynamics, seed)

        def recur(later: _Recursion) -> _Recursion:
            adjoint = self._adjoint_before(later.adjoint, before, after, dynamics)
            return _Recursion(adjoint, jnp.maximum(later.peak, adjoint.variances))

        def step(later: _Carried) -> _Carried:
            return (
                _only_if(~self.replaces, partial(rts_step, later[0]), later[0]),
                _only_if(self.is_exact, partial(recur, later[1]), later[1]),
            )

        return step, code

    def _adjoint_before(
        self, adjoint: LDL, before: FilterStep, after: FilterStep, dynamics: GaussianDynamics
    ) -> LDL:
        """Take λ and Λ back over a row's measurement, the gap before it, and any earlier jump."""
        system, predicted = dynamics.system, Moments(after.predicted.mean, after.predicted.cov)
        sensor = self.filter.sensor(system, after.predicted, after.measurement)
        seen = self.filter.gates.statistics(system, after.measurement, sensor.predicted, sensor.S)
        H, e = jnp.where(seen.used[:, None], sensor.H, 0), jnp.where(seen.used, seen.innovation, 0)
        K, W, s = kalman_gain(predicted.cov, H, restrict(sensor.noise, seen.used), seen.used)
        identity, whitened = jnp.eye(len(K), dtype=K.dtype), matmul(W, H)
        B = identity - matmul(K, H)
        vector = matmul(whitened.T, matmul(W, e) / s) + matmul(B.T, adjoint.mean)
        factor = jnp.hstack([whitened.T, matmul(B.T, adjoint.L)])
        transition = dynamics.transition(self.filter.rule, predicted, identity)[0].jacobian
        transition = jnp.where(dynamics.is_skipped, identity, transition)
        if (jump := before.jump) is not None and jump.linearisation is not None:
            jacobian = jnp.where(jump.happens, jump.linearisation.jacobian, identity)
            transition = matmul(transition, jacobian)
        weights = block_diag(dense(1 / s), adjoint.D)
        return factorise_product(
            matmul(transition.T, vector), matmul(transition.T, factor), weights
        )

    def estimate(self, step: FilterStep, carried: _Carried) -> SmoothedEstimate:
        usual, (adjoint, peak) = self.rts.estimate(step, carried[0]), carried[1]
        m, P = step.filtered.mean, step.filtered.cov

        def by_recursion() -> tuple[Normal, Flag]:
            mean, taken = m + matmul(P, adjoint.mean), matmul(P, adjoint.L)
            cov = without_vanished(P - transformed_cov(taken, adjoint.D), diagonal(P))
            found = Moments(mean, without_negative_variances(cov))
            # tr(P Λ) is the factor by which the later rows narrow this one, at most.
            narrowing = jnp.sum(diagonal(P) * peak)
            survives = float(jnp.finfo(P.dtype).eps) * narrowing < MOST_ROUNDING
            rounding = rounding_error(safe_sqrt(1 + narrowing) * jnp.abs(diagonal(P)))
            valid = jnp.where(self.replaces, survives, _agree(usual.belief, found, rounding))
            return self.filter.form.start(*found), valid

        belief, valid = _only_if(self.is_exact, by_recursion, (usual.belief, jnp.array(True)))
        assert usual.code is not None
        checks = passed(jnp.where(self.replaces, 0, usual.code)), (valid, Cause.SMOOTHED_COV)
        belief = select(self.replaces, belief, usual.belief)
        return usual._replace(belief=belief, code=first_cause(*checks))


def _only_if(flag: Flag, compute: Callable[[], PyTree], idle: PyTree) -> PyTree:
    """Give `compute()` if the flag holds. Otherwise not even a NaN of its derivative gets out."""
    return if_any(flag, lambda: select(flag, with_derivative_if(flag, compute), idle), lambda: idle)


def _agree(belief: Belief, other: Moments, rounding: Vector) -> Flag:
    """Compare two beliefs, the second of which has that `rounding` error in its variances."""
    allowed = MOST_ROUNDING * belief.variances + rounding
    of_mean = safe_sqrt(MOST_ROUNDING * allowed) + rounding_error(jnp.abs(belief.mean))
    close = jnp.abs(belief.mean - other.mean) <= of_mean
    return jnp.all(close & (jnp.abs(belief.variances - other.variances) <= allowed))

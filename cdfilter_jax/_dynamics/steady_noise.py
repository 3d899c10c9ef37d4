"""An equation whose noise is held steady over the interval, as in the paper's unscented filter.

For n states and m Wiener processes, with c = α² (n + m + κ):

    dxᵢ = f(xᵢ) dt                from the mean, and from the mean ± √c Lᵢ, where L Lᵀ = P
    dxⱼ = f(xⱼ) dt + g dwⱼ        from the mean, with a steady dwⱼ that adds up to ±√(c Δt) eⱼ
    m = Σ Wm xᵢ                   P = Σ Wc (xᵢ - m) (xᵢ - m)ᵀ
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import matmul
from .._model.geometry.charts import chart_about
from .._model.rule import Rule
from .._model.system import System
from .._numerics.arrays import Flag, Matrix, Scalar, Vector, dense, reciprocal
from .._numerics.linearisation import Linearisation
from .._numerics.moments import Moments
from .._numerics.sigma_points import UnscentedTransform
from .._solvers.base import MEAN_WEIGHT
from .._solvers.probe import ProbedStates
from .base import Dynamics
from .boundary import projected, stopped_drift, stopped_rate
from .linear import LinearSde
from .stepped import SteppedSde

_Augmented = tuple[
    Float[Array, "*points n"], Float[Array, "*points m"], Float[Array, "*points n"] | None
]
"""A state, its constant dw/dt, and if g depends on the state, where it would be without noise."""


class AugmentedPoints(NamedTuple):
    """The transform for so many points, its α, and the noise increments in one interval."""

    transform: Callable[[int], UnscentedTransform]
    alpha: float
    increments: int


def with_steady_noise(dynamics: Dynamics, points: AugmentedPoints) -> Dynamics:
    """Hold the noise of an equation's dynamics steady. Any other dynamics stay as they are."""
    if isinstance(dynamics, LinearSde):
        return _LinearSteadyNoise(**vars(dynamics))
    if isinstance(dynamics, SteppedSde):
        return _SteadyNoise(**vars(dynamics), points=points)
    return dynamics


@dataclass(frozen=True)
class _SteadyNoise(SteppedSde):
    points: AugmentedPoints

    predict = Dynamics.predict

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        """Propagate the sigma points. Their mean and covariance are the prediction."""
        system, (t, _, duration, u, _) = self.system, self.interval
        n, m = len(belief.mean), system.equation.noise_count(t, belief.mean, u)
        transform, space = self.points.transform(n + m), system.space
        dw_dt = jnp.sqrt(self.points.increments / jnp.where(duration > 0, duration, 1))
        shrinkage = self._shrinkage(transform, belief.mean, L, dw_dt)
        zero = jnp.zeros_like(belief.mean)
        offsets = transform.points(zero, jnp.pad(L, ((0, 0), (0, m))) * shrinkage)
        states = space.plus(belief.mean[None], offsets)
        directions = np.eye(m, n + m, n, dw_dt.dtype)
        noises = transform.points(jnp.zeros(m, dw_dt.dtype), dw_dt * directions * shrinkage)

        g_varies = system.equation.noise_depends_on_state(t, belief.mean, u)
        start = states, noises, states if g_varies else None
        probed = ProbedStates(lambda y: y[0][0], lambda y: jnp.all(y[0] == y[0][:1], axis=0))
        (states, *_), accurate = self._solve(
            self._rates, self._error_scales, start, project=_projected, batched=True, probed=probed
        )
        offsets = space.minus(states, states[:1])
        differences = transform.central_differences(offsets) / shrinkage
        of_state, of_noise = jnp.split(differences, [n], axis=1)
        Q = matmul(of_noise, of_noise.T) + transform.error_cov(offsets)
        Q += _noise_of_no_time(self, belief.mean)
        return Linearisation(space.plus(states[0], transform.mean(offsets)), of_state, Q), accurate

    def _rates(self, t: Scalar, point: _Augmented, u: PyTree) -> _Augmented:
        # g is taken along the path without noise, as Itô's integral needs.
        (x, noise, noiseless), equation = point, self.system.equation
        x_for_g = x if noiseless is None else noiseless
        rate = equation.drift(t, x, u) + equation.noise_increment(t, x_for_g, u, noise)
        noiseless_rate = None if noiseless is None else stopped_drift(self.system, t, noiseless, u)
        return stopped_rate(self.system, t, x, u, rate), jnp.zeros_like(noise), noiseless_rate

    def _error_scales(self, points: _Augmented, least: float, steps: Int[Array, ""]) -> _Augmented:
        """Give the sizes against which error control judges the points."""
        states, noises, noiseless = points
        extent = jnp.max(jnp.abs(states - states[:1]), axis=0, keepdims=True)
        sizes = extent + self.points.alpha * (MEAN_WEIGHT * jnp.abs(states) + least)
        sizes = self.system.space.pooled(sizes)
        return sizes, jnp.ones_like(noises), None if noiseless is None else sizes

    def _shrinkage(
        self, transform: UnscentedTransform, mean: Vector, L: Matrix, dw_dt: Scalar
    ) -> Float[Array, "1 n+m"] | float:
        """Find how far to draw in each pair of points, so that it stays in the model's domain."""
        chart, (t, _, duration, u, _) = chart_about(self.system, mean), self.interval
        system, mean = chart.system, chart.centre
        reach = jnp.hstack([L, dense(system.equation.diffusion(t, mean, u)) * dw_dt * duration])
        point = system.bounds.linearisation_point(mean, matmul(reach, reach.T))
        shrinkage = system.shrinkage(point, transform.c**0.5 * reach)
        return 1.0 if shrinkage is None else shrinkage[None]


def _projected(system: System, t: Scalar, point: _Augmented, u: PyTree) -> _Augmented:
    x, noise, noiseless = point
    noiseless = None if noiseless is None else projected(system, t, noiseless, u)
    return projected(system, t, x, u), noise, noiseless


class _LinearSteadyNoise(LinearSde):
    predict = Dynamics.predict
    repeats_for_equal_gaps = False

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        """Give what the points come to in a linear model, where a steady dw adds Γ₁ G dw / Δt."""
        solution, duration = self.solution(), self.interval.duration
        mean, transition, _ = solution.linearisation(belief.mean)
        G = self.interval.during(self.system.equation.diffusion)(0 * duration, belief.mean)
        response = matmul(solution.discretisation.step_gain, dense(G))
        Q = matmul(response * reciprocal(duration, duration > 0), response.T)
        Q += _noise_of_no_time(self, belief.mean)
        return Linearisation(mean, matmul(transition, L), Q), solution.accurate


def _noise_of_no_time(dynamics: Dynamics, mean: Vector) -> Matrix:
    """Give G Gᵀ Δt at a gap of zero, where a steady dw/dt would be infinite, for its derivative."""
    chart, (t, _, duration, u, _) = chart_about(dynamics.system, mean), dynamics.interval
    process_cov = chart.system.equation.process_cov(t, chart.centre, u)
    return jnp.where(duration == 0, duration * lax.stop_gradient(process_cov), 0)

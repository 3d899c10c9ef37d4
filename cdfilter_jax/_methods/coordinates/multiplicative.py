"""The multiplicative filters, for a model with quaternions.

A measurement update estimates the error e in x = reference ⊞ e. The next time update starts with a
reset, which moves the reference to the mean and takes the covariance with it:

    x̂ = reference ⊞ m            P ← J P Jᵀ            J = ∂((reference ⊞ e) ⊟ x̂) / ∂e at m

Between rows the mean follows the drift, and P the error dynamics of `ErrorChart`. A Gaussian filter
does its update in the coordinates of `swing_twist.py`, and so learns nothing that is not measured.
"""

from dataclasses import dataclass, replace
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._compiler import Seed, matmul
from ..._dynamics.base import Dynamics, GaussianDynamics
from ..._model.geometry.charts import Chart, ErrorChart, chart_about
from ..._model.geometry.swing_twist import swing_twist_chart
from ..._model.rule import Rule, TaylorRule
from ..._model.status import Cause, Code
from ..._model.system import System
from ..._numerics.arrays import (
    Flag,
    Matrix,
    Observed,
    Points,
    Scalar,
    Vector,
    Weights,
    select,
    transformed_cov,
)
from ..._numerics.forms import Normal, form_of
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.moments import Belief, Moments, weighted_moments
from ..gaussian.base import GaussianFilter
from ..measurement import Measurement, UpdateResult
from ..sampled.base import SampledFilter
from .base import ChartBelief, ChartFilter


def _reset(chart: Chart, mean: Vector) -> Linearisation:
    """Give x̂ and J."""
    assert isinstance(chart, ErrorChart)
    x, jacobian, _ = value_and_jacobian(chart.state, mean)
    return Linearisation(x, matmul(jax.jacfwd(chart.space.to_first_order().minus)(x, x), jacobian))


class _Multiplicative(ChartFilter):
    def chart(self, system: System, reference: Vector) -> Chart:
        return chart_about(system, reference)

    def between(self, dynamics: Dynamics, start: Chart, end: Chart) -> GaussianDynamics:
        assert isinstance(end, ErrorChart)
        return _BetweenCharts(start.system, dynamics.interval, dynamics, start, end)

    def update(
        self, system: System, belief: ChartBelief, measurement: Measurement, seed: Seed
    ) -> tuple[ChartBelief, UpdateResult]:
        # The way through the chart would round a belief that nothing was measured of.
        updated, result = self._update(system, belief, measurement, seed)
        measured = jnp.any(result.statistics.used)
        if (weighted := result.before_resampling) is not None:
            result = result._replace(before_resampling=select(measured, weighted, belief))
        return select(measured, updated, belief), result

    def _update(
        self, system: System, belief: ChartBelief, measurement: Measurement, seed: Seed
    ) -> tuple[ChartBelief, UpdateResult]:
        return super().update(system, belief, measurement, seed)


@final
class MultiplicativeGaussian(_Multiplicative):
    """A Kalman filter whose covariance is that of the errors."""

    def between(self, dynamics: Dynamics, start: Chart, end: Chart) -> GaussianDynamics:
        if self.nominal is not None:  # a smoother's later pass moves the mean between rows as well
            system, (t, u) = end.system, dynamics.interval.at(jnp.ones((), end.centre.dtype))
            every = jnp.ones(system.sensors.channel_count(t, end.centre, u), bool)
            end = self._about_nominal(end, t, u, every)
        return super().between(dynamics, start, end)

    def _about_nominal(self, chart: Chart, t: Scalar, u: PyTree, observed: Observed) -> Chart:
        assert isinstance(chart, ErrorChart)
        assert self.nominal is not None
        nominal = Moments(
            chart.coordinates(self.nominal[1].mean), chart.coordinate_cov(*self.nominal[1])
        )
        return swing_twist_chart(chart, nominal, t, u, observed, updates=False)

    def _update(
        self, system: System, belief: ChartBelief, measurement: Measurement, seed: Seed
    ) -> tuple[ChartBelief, UpdateResult]:
        (t, u, _, observed, _), chart = measurement, self.chart(system, belief.reference)
        assert isinstance(chart, ErrorChart)
        local: Any = belief.local
        if self.nominal is not None:
            split = self._about_nominal(chart, t, u, observed)
            local, result = self.inner(chart).update(split.system, local, measurement, seed)
            return self.belief(chart, local), result
        form, near = form_of(local), chart
        at_mean_alone = self._evaluates_at_mean_alone(system)
        if not at_mean_alone:  # after an update at the same time, the mean is off the centre
            reset = _reset(chart, local.mean)
            near = chart.near(reset.value)
            local = form.transform(local, reset._replace(value=near.centre))
        moments = Moments(local.mean, local.cov)
        split = swing_twist_chart(near, moments, t, u, observed, updates=True)
        # At the mean both charts have one value and Jacobian, and the ordinary one compiles sooner.
        seen = chart if at_mean_alone else split
        local, result = self.inner(chart).update(seen.system, local, measurement, seed)

        def in_chart(z: Vector) -> Vector:
            return split.in_base_chart(z) if at_mean_alone else chart.coordinates(split.state(z))

        local = form.transform(local, value_and_jacobian(in_chart, local.mean))
        return self.belief(chart, local), result

    def _evaluates_at_mean_alone(self, system: System) -> bool:
        assert isinstance(method := self.method, GaussianFilter)
        is_plain = method.iterations == 1 and not system.sensors.has_density
        return is_plain and isinstance(method._rule(), TaylorRule)

    def _predict(
        self, dynamics: Dynamics, start: Chart, local: Normal, seed: Seed
    ) -> tuple[Chart, Normal, Code]:
        reset = form_of(local).transform(local, _reset(start, local.mean))
        predicted: Any
        predicted, code = self.inner(start).predict(dynamics, reset, seed)
        end = start.near(predicted.mean)
        return end, predicted._replace(mean=end.centre), code


@final
class MultiplicativeSampled(_Multiplicative):
    """A sampled filter whose paths run on the sphere, and are averaged there."""

    def _predict(
        self, dynamics: Dynamics, start: Chart, local: Any, seed: Seed
    ) -> tuple[Chart, Any, Code]:
        assert isinstance(start, ErrorChart)
        assert isinstance(sampled := self.method, SampledFilter)
        on_sphere = sampled.mapped(dynamics.system, local, start.state)
        predicted: Any
        predicted, code = sampled.predict(dynamics, on_sphere, seed)
        end = start.near(start.space.average(*predicted.sample))
        return end, sampled.mapped(end.system, predicted, end.coordinates), code

    def _sample_moments(self, chart: Chart, points: Points, weights: Weights) -> Moments:
        assert isinstance(chart, ErrorChart)
        near = chart_about(chart.outer, chart.space.average(points, weights))
        errors = weighted_moments(jax.vmap(near.coordinates)(points), weights)
        mean, J, _ = value_and_jacobian(near.state, errors.mean)
        return Moments(mean, transformed_cov(J, errors.cov))


@final
@dataclass(frozen=True)
class _BetweenCharts(GaussianDynamics):
    """The `base` dynamics of the states, from the errors in one chart to those in another."""

    base: Dynamics
    start: Chart
    end: ErrorChart

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        x, J, _ = _reset(self.start, belief.mean)
        reset = Moments(x, transformed_cov(J, belief.cov))
        (x, propagated, Q), accurate = self.base.transition(rule, reset, matmul(J, L))
        z, K, _ = value_and_jacobian(
            lambda error: self.end.coordinates(self.end.space.plus(x, error)), jnp.zeros_like(x)
        )
        assert Q is not None
        return Linearisation(z, matmul(K, propagated), transformed_cov(K, Q)), accurate

    def stability(self, before: Belief, after: Belief) -> tuple[Flag, Cause]:
        return replace(self.base, system=self.system).stability(before, after)

    def truncation_error(self, cov: Matrix, predicted: Matrix) -> Matrix | None:
        return self.base.truncation_error(cov, predicted)

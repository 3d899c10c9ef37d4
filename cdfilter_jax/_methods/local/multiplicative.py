"""The multiplicative filters, for a model with quaternions.

A measurement update estimates the error e in x = reference ⊞ e. The next time update starts with a
reset, which moves the reference to the mean and takes the covariance with it:

    x̂ = reference ⊞ m            P ← J P Jᵀ            J = ∂((reference ⊞ e) ⊟ x̂) / ∂e at m

Between rows the mean follows the drift, and P the error dynamics of `ErrorChart`.
"""

from typing import Any, final

import jax
import jax.numpy as jnp

from ..._compiler import Seed, matmul
from ..._numerics.arrays import Flag, Matrix, Points, Vector, Weights, transformed_cov
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.moments import Moments, weighted_moments
from ..._problem.charts import Chart, ErrorChart, chart_about
from ..._problem.status import Code
from ..._problem.system import System
from ..._problem.time import Interval
from ..base import Method
from ..gaussian.base import GaussianFilter
from ..gaussian.delegate import Delegate
from ..gaussian.forms import Normal
from .base import LocalFilter


def _reset(chart: Chart, mean: Vector) -> Linearisation:
    """Give x̂ and J."""
    assert isinstance(chart, ErrorChart)
    x, jacobian, _ = value_and_jacobian(chart.state, mean)
    return Linearisation(x, matmul(jax.jacfwd(chart.space.to_first_order().minus)(x, x), jacobian))


@final
class MultiplicativeGaussian(LocalFilter):
    """A Kalman filter whose covariance is that of the errors."""

    base: GaussianFilter

    def _time_update(
        self, system: System, start: Chart, local: Normal, interval: Interval, seed: Seed
    ) -> tuple[Chart, Normal, Code]:
        reset = self.base._form.transform(local, _reset(start, local.mean))
        predicted: Any
        predicted, code = self.base.checked_predict(system, reset, interval, seed)
        end = chart_about(system, predicted.mean)
        return end, predicted._replace(mean=end.centre), code

    def _between(self, start: Chart, end: Chart) -> Method:
        return _BetweenCharts(self.base, start, end, solver=self.base.solver)


@final
class _BetweenCharts(Delegate):
    """A Kalman filter whose transition starts in one chart and ends in another."""

    origin: Any
    destination: Any

    @property
    def _uses_transition(self) -> bool:
        return self.base._uses_transition

    def _transition(
        self, system: System, belief: Moments, L: Matrix, interval: Interval
    ) -> tuple[Linearisation, Flag]:
        start, end = self.origin, self.destination
        x, J, _ = _reset(start, belief.mean)
        (x, propagated, Q), accurate = self.base._transition(
            start.outer, Moments(x, transformed_cov(J, belief.cov)), matmul(J, L), interval
        )
        z, K, _ = value_and_jacobian(
            lambda error: end.coordinates(end.space.plus(x, error)), jnp.zeros_like(x)
        )
        assert Q is not None
        return Linearisation(z, matmul(K, propagated), transformed_cov(K, Q)), accurate


@final
class MultiplicativeSampled(LocalFilter):
    """A sampled filter whose paths run on the sphere, and are averaged there."""

    def _time_update(
        self, system: System, start: Chart, local: Any, interval: Interval, seed: Seed
    ) -> tuple[Chart, Any, Code]:
        assert isinstance(start, ErrorChart)
        on_sphere = self.base.jump(system, local, start.state)[0]
        predicted: Any
        predicted, code = self.base.checked_predict(system, on_sphere, interval, seed)
        end = chart_about(system, start.space.average(*predicted.sample))
        return end, self.base.jump(end.system, predicted, end.coordinates)[0], code

    def _sample_moments(self, chart: Chart, points: Points, weights: Weights) -> Moments:
        assert isinstance(chart, ErrorChart)
        near = chart_about(chart.outer, chart.space.average(points, weights))
        errors = weighted_moments(jax.vmap(near.coordinates)(points), weights)
        mean, J, _ = value_and_jacobian(near.state, errors.mean)
        return Moments(mean, transformed_cov(J, errors.cov))

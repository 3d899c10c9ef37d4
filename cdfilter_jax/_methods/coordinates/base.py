"""A filter that hands each step to another, in the coordinates of a chart near the estimate."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from ..._compiler import Seed
from ..._dynamics.base import Dynamics, GaussianDynamics
from ..._model.geometry.charts import Chart
from ..._model.prior import Prior
from ..._model.status import Code, Status
from ..._model.system import System
from ..._numerics.arrays import (
    Channels,
    FullOrDiagonal,
    Matrix,
    Points,
    Vector,
    Weights,
    diagonal,
    take,
)
from ..._numerics.forms import COVARIANCE_FORM
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.moments import Moments, weighted_moments
from ..._numerics.samples import Ensemble
from ..arguments import Call
from ..base import Method, Nominal
from ..filter import Filter, Jump
from ..measurement import Measurement, UpdateResult
from ..smoothers.base import FilterStep, SmoothedEstimate, Smoother


class Sample(NamedTuple):
    """Weighted states, with their moments."""

    points: Points
    weights: Weights
    mean: Vector
    cov: Matrix


class ChartBelief(NamedTuple):
    """A `local` belief about the coordinates near a reference, and what it says of the `states`."""

    reference: Vector
    local: Any
    states: Any

    @property
    def mean(self) -> Vector:
        return self.states.mean

    @property
    def cov(self) -> Matrix:
        return self.states.cov

    @property
    def variances(self) -> Vector:
        return diagonal(self.cov)

    @property
    def sample(self) -> tuple[Points, Weights]:
        """The states and their weights. Like any Gaussian belief, one of `Moments` has none."""
        return self.states.points, self.states.weights


@dataclass(frozen=True)
class ChartFilter(Filter):
    """A method's filter, in charts. A row keeps one chart from its prediction until its jump.

    A subclass says how a belief passes from one row's chart to the next.
    """

    method: Method
    nominal: Nominal | None

    @abc.abstractmethod
    def chart(self, system: System, reference: Vector) -> Chart:
        """Give the chart of a belief's reference."""

    @abc.abstractmethod
    def between(self, dynamics: Dynamics, start: Chart, end: Chart) -> GaussianDynamics:
        """Give the dynamics that lead from one chart's coordinates to another's."""

    @abc.abstractmethod
    def _predict(
        self, dynamics: Dynamics, start: Chart, local: Any, seed: Seed
    ) -> tuple[Chart, Any, Code]:
        """Give a chart about the prediction, and the predicted belief in it."""

    def _first_chart(self, system: System, prior: Prior) -> Chart:
        return self.chart(system, prior.mean)

    def _sample_moments(self, chart: Chart, points: Points, weights: Weights) -> Moments:
        """Find the mean and covariance of weighted states."""
        return weighted_moments(points, weights)

    def start(self, system: System, prior: Prior, seed: Seed) -> ChartBelief:
        chart = self._first_chart(system, prior)
        local = self.inner(chart).start(chart.system, chart.coordinate_prior(prior), seed)
        return self.belief(chart, local)

    def predict(
        self, dynamics: Dynamics, belief: ChartBelief, seed: Seed
    ) -> tuple[ChartBelief, Code]:
        start = self.chart(dynamics.system, belief.reference)
        if self.nominal is None:
            end, local, code = self._predict(dynamics, start, belief.local, seed)
        else:
            end = start.near(self.nominal[1].mean)
            between = self.between(dynamics, start, end)
            local, code = self.inner(start, end).predict(between, belief.local, seed)
        return self.belief(end, local), code

    def predict_measurement(
        self, system: System, belief: ChartBelief, measurement: Measurement
    ) -> tuple[Channels, FullOrDiagonal]:
        chart = self.chart(system, belief.reference)
        return self.inner(chart).predict_measurement(chart.system, belief.local, measurement)

    def update(
        self, system: System, belief: ChartBelief, measurement: Measurement, seed: Seed
    ) -> tuple[ChartBelief, UpdateResult]:
        chart = self.chart(system, belief.reference)
        local: Any
        local, result = self.inner(chart).update(chart.system, belief.local, measurement, seed)
        if result.before_resampling is None:
            return self.belief(chart, local), result
        weighted = self.belief(chart, result.before_resampling)
        points, weights = local.sample
        states = weighted.states._replace(points=jax.vmap(chart.state)(points), weights=weights)
        updated = ChartBelief(chart.reference, local, states)
        return updated, result._replace(before_resampling=weighted)

    def jump(
        self, system: System, belief: ChartBelief, jump: Jump
    ) -> tuple[ChartBelief, Linearisation | None]:
        start, function = self.chart(system, belief.reference), jump.function
        end = start.near(function(belief.mean))
        jump = jump._replace(function=lambda z: end.coordinates(function(start.state(z))))
        local, linearisation = self.inner(start).jump(start.system, belief.local, jump)
        return self.belief(end, local), linearisation

    def smoother(self, system: System, paths: int) -> Smoother:
        return ChartSmoother(system, paths, self)

    def preallocated(self, system: System, belief: ChartBelief, call: Call) -> ChartBelief:
        chart = self.chart(system, belief.reference)
        local = self.inner(chart).preallocated(chart.system, belief.local, call)
        return belief._replace(local=local)

    def inner(self, start: Chart, end: Chart | None = None) -> Filter:
        """Give the filter for a row whose interval leads from the chart `start`, to any other."""
        if self.nominal is None:
            return self.method._filter(start.system)
        before, here = (
            Moments(chart.coordinates(x.mean), chart.coordinate_cov(*x))
            for chart, x in zip((start, end or start), self.nominal, strict=True)
        )
        return self.method._filter(start.system, (before, here))

    def belief(
        self, chart: Chart, local: Any, state: Callable[[Vector], Vector] | None = None
    ) -> ChartBelief:
        """Find what a belief about coordinates says of their `state`, by default the chart's."""
        state = state or chart.state
        states: Any
        if self.method._is_sampled:
            points, weights = jax.vmap(state)(local.sample[0]), local.sample[1]
            mean, cov = self._sample_moments(chart, points, weights)
            unbiased = len(points) / (len(points) - 1) if isinstance(local, Ensemble) else 1
            states = Sample(points, weights, mean, unbiased * cov)
        else:
            linearisation = value_and_jacobian(state, local.mean)
            states = COVARIANCE_FORM.transform(Moments(local.mean, local.cov), linearisation)
        return ChartBelief(chart.reference, local, states)


@dataclass(frozen=True)
class ChartSmoother(Smoother):
    """The inner filter's smoother. At each row, what it carries is in that row's chart."""

    system: System
    paths: int
    filter: ChartFilter

    def _chart(self, belief: ChartBelief) -> Chart:
        return self.filter.chart(self.system, belief.reference)

    def _inner(self, chart: Chart) -> Smoother:
        return self.filter.inner(chart).smoother(chart.system, self.paths)

    def prepared(self, steps: FilterStep, status: Status, lag: int | None) -> tuple[Any, Status]:
        smoother = self._inner(self._chart(take(steps.filtered, 0)))
        found, status = smoother.prepared(_local(steps), status, lag)
        return steps._replace(filtered=steps.filtered._replace(local=found.filtered)), status

    def start(self, last: FilterStep, seed: Seed) -> PyTree:
        return self._inner(self._chart(last.filtered)).start(_local(last), seed)

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: Dynamics, seed: Seed
    ) -> tuple[Callable[[PyTree], PyTree], Code]:
        start = self._chart(before.filtered if before.jump is None else before.jump.belief)
        end = self._chart(after.predicted)
        smoother = self.filter.inner(start, end).smoother(end.system, self.paths)
        between = self.filter.between(dynamics, start, end)
        return smoother.backward_step(_local(before), _local(after), between, seed)

    def estimate(self, step: FilterStep, carried: PyTree) -> SmoothedEstimate:
        chart = self._chart(step.filtered)
        found = self._inner(chart).estimate(_local(step), carried)
        paths = None if found.paths is None else jax.vmap(chart.state)(found.paths)
        return found._replace(belief=self.filter.belief(chart, found.belief), paths=paths)


def _local(step: FilterStep) -> FilterStep:
    def is_belief(node: Any) -> bool:
        return isinstance(node, ChartBelief)

    return jax.tree.map(lambda x: x.local if is_belief(x) else x, step, is_leaf=is_belief)

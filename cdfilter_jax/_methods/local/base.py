"""A filter that hands each step to another, in the coordinates of a chart near the estimate."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from ..._compiler import Seed
from ..._numerics.arrays import FullOrDiagonal, Matrix, Points, Vector, Weights, diagonal
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.moments import Moments, weighted_moments
from ..._numerics.samples import Ensemble
from ..._problem.charts import Chart, chart_about
from ..._problem.status import Code, Status
from ..._problem.system import System
from ..._problem.time import Interval
from ..base import Method
from ..gaussian.forms import COVARIANCE_FORM
from ..measurement import Measurement, UpdateResult
from ..smoothers.base import FilterStep, SmoothedEstimate, Smoother
from ..smoothers.relinearised import Nominal, relinearised


class Sample(NamedTuple):
    """Weighted states, with their moments."""

    points: Points
    weights: Weights
    mean: Vector
    cov: Matrix


class LocalBelief(NamedTuple):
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


class LocalFilter(Method):
    """The `base` filter, in charts. A row keeps one chart from its prediction until its jump.

    A subclass says how a belief passes from one row's chart to the next.
    """

    base: Method
    nominal: Nominal | None

    @abc.abstractmethod
    def _time_update(
        self, system: System, start: Chart, local: Any, interval: Interval, seed: Seed
    ) -> tuple[Chart, Any, Code]:
        """Give a chart about the prediction, and the predicted belief in it."""

    def chart(self, system: System, reference: Vector) -> Chart:
        """Give the chart of a belief's reference."""
        return chart_about(system, reference)

    def _between(self, start: Chart, end: Chart) -> Method:
        """Give the filter whose transition leads from one chart to another."""
        return self.base

    def _sample_moments(self, chart: Chart, points: Points, weights: Weights) -> Moments:
        """Find the mean and covariance of weighted states."""
        return weighted_moments(points, weights)

    @property
    def label(self) -> str:
        return self.base.label

    @property
    def has_gate(self) -> bool:
        return self.base.has_gate

    @property
    def draws(self) -> bool:  # type: ignore[override]
        return self.base.draws

    @property
    def keeps_constraints(self) -> bool:  # type: ignore[override]
        return self.base.keeps_constraints

    def start(self, system: System, mean: Vector, cov: FullOrDiagonal, seed: Seed) -> LocalBelief:
        return self.start_in(chart_about(system, mean), mean, cov, seed)

    def start_in(self, chart: Chart, mean: Vector, cov: FullOrDiagonal, seed: Seed) -> LocalBelief:
        """Make the belief that stands for the prior, in that chart."""
        prior = chart.coordinates(mean), chart.coordinate_cov(mean, cov)
        local = self.base.start(chart.system, *prior, seed)
        return self.belief(chart, local)

    def predict(
        self, system: System, belief: LocalBelief, interval: Interval, seed: Seed
    ) -> tuple[LocalBelief, Code]:
        start = self.chart(system, belief.reference)
        if self.nominal is None:
            end, local, code = self._time_update(system, start, belief.local, interval, seed)
        else:
            end = start.near(self.nominal[1].mean)
            method = self.inner(start, end)
            local, code = method.checked_predict(start.system, belief.local, interval, seed)
        return self.belief(end, local), code

    checked_predict = predict

    def update(
        self, system: System, belief: LocalBelief, measurement: Measurement, seed: Seed
    ) -> tuple[LocalBelief, UpdateResult]:
        chart = self.chart(system, belief.reference)
        method = self.base if self.nominal is None else self.inner(chart, chart)
        local: Any
        local, result = method.update(chart.system, belief.local, measurement, seed)
        if result.before_resampling is None:
            return self.belief(chart, local), result
        weighted = self.belief(chart, result.before_resampling)
        points, weights = local.sample
        states = weighted.states._replace(points=jax.vmap(chart.state)(points), weights=weights)
        return LocalBelief(chart.reference, local, states), result._replace(
            before_resampling=weighted
        )

    def jump(
        self, system: System, belief: LocalBelief, function: Callable[[Vector], Vector]
    ) -> tuple[LocalBelief, Linearisation | None]:
        start = self.chart(system, belief.reference)
        end = start.near(function(belief.mean))
        local, linearisation = self.inner(start, start).jump(
            start.system, belief.local, lambda z: end.coordinates(function(start.state(z)))
        )
        return self.belief(end, local), linearisation

    def smoother(self, system: System, paths: int) -> Smoother:
        return _LocalSmoother(system, paths, self)

    def inner(self, start: Chart, end: Chart) -> Method:
        """Give the filter for a row in the chart `end`, whose interval begins in `start`."""
        if self.nominal is None:
            return self._between(start, end)
        before, here = (
            Moments(chart.coordinates(x.mean), chart.coordinate_cov(*x))
            for chart, x in zip((start, end), self.nominal, strict=True)
        )
        return relinearised(self._between(start, end), (before, here))

    def belief(
        self, chart: Chart, local: Any, state: Callable[[Vector], Vector] | None = None
    ) -> LocalBelief:
        """Find what a belief about coordinates says of their `state`, by default the chart's."""
        state = state or chart.state
        states: Any
        if self.base.draws:
            points, weights = jax.vmap(state)(local.sample[0]), local.sample[1]
            mean, cov = self._sample_moments(chart, points, weights)
            unbiased = len(points) / (len(points) - 1) if isinstance(local, Ensemble) else 1
            states = Sample(points, weights, mean, unbiased * cov)
        else:
            linearisation = value_and_jacobian(state, local.mean)
            states = COVARIANCE_FORM.transform(Moments(local.mean, local.cov), linearisation)
        return LocalBelief(chart.reference, local, states)


@dataclass(frozen=True)
class _LocalSmoother(Smoother):
    """The base filter's smoother. At each row, what it carries is in that row's chart."""

    system: System
    paths: int
    method: LocalFilter

    def _chart(self, belief: LocalBelief) -> Chart:
        return self.method.chart(self.system, belief.reference)

    def prepared(self, steps: FilterStep, status: Status, lag: int | None) -> tuple[Any, Status]:
        chart = self._chart(jax.tree.map(lambda x: x[0], steps.filtered))
        smoother = self.method.base.smoother(chart.system, self.paths)
        found, status = smoother.prepared(_local(steps), status, lag)
        return steps._replace(filtered=steps.filtered._replace(local=found.filtered)), status

    def start(self, last: FilterStep, seed: Seed) -> PyTree:
        smoother = self.method.base.smoother(self._chart(last.filtered).system, self.paths)
        return smoother.start(_local(last), seed)

    def backward_step(
        self, before: FilterStep, after: FilterStep, interval: Interval, seed: Seed
    ) -> tuple[Callable[[PyTree], PyTree], Code]:
        start = self._chart(before.filtered if before.jump is None else before.jump.belief)
        end = self._chart(after.predicted)
        smoother = self.method.inner(start, end).smoother(end.system, self.paths)
        return smoother.backward_step(_local(before), _local(after), interval, seed)

    def estimate(self, step: FilterStep, carried: PyTree) -> SmoothedEstimate:
        chart = self._chart(step.filtered)
        found = self.method.base.smoother(chart.system, self.paths).estimate(_local(step), carried)
        paths = None if found.paths is None else jax.vmap(chart.state)(found.paths)
        return found._replace(belief=self.method.belief(chart, found.belief), paths=paths)


def _local(step: FilterStep) -> FilterStep:
    def is_belief(node: Any) -> bool:
        return isinstance(node, LocalBelief)

    return jax.tree.map(lambda x: x.local if is_belief(x) else x, step, is_leaf=is_belief)

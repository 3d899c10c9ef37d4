"""Any filter on the differential states of a model that also has algebraic ones.

The algebraic states depend on the time and the input as well. So a step leaves the last root in
their place, and `solved_at` finds the new one wherever a belief is reported.
"""

from typing import Any, final

from jaxtyping import PyTree

from ..._compiler import Seed
from ..._numerics.arrays import Scalar, Vector, all_finite
from ..._problem.algebraic import AlgebraicChart, blame_root, consistent, root_cause
from ..._problem.charts import Chart
from ..._problem.status import Cause, Code, first_cause, passed
from ..._problem.system import System
from ..._problem.time import Interval
from ..measurement import Measurement, UpdateResult
from .base import LocalBelief, LocalFilter


@final
class AlgebraicFilter(LocalFilter):
    """A filter of the model from which the algebraic states have been eliminated."""

    def chart(self, system: System, reference: Vector) -> Chart:
        return AlgebraicChart(system, reference)

    def _time_update(
        self, system: System, start: Chart, local: Any, interval: Interval, seed: Seed
    ) -> tuple[Chart, Any, Code]:
        predicted, code = self.base.checked_predict(start.system, local, interval, seed)
        return start, predicted, blame_root(system, code)

    def update(
        self, system: System, belief: LocalBelief, measurement: Measurement, seed: Seed
    ) -> tuple[LocalBelief, UpdateResult]:
        updated, result = super().update(system, belief, measurement, seed)
        # If h is finite where the last root stands, it was a new one that was missing.
        is_finite = all_finite(system.measurement(measurement.t, belief.mean, measurement.u))
        no_root = is_finite & (result.code == Cause.MEASUREMENT.value)
        code = first_cause((~no_root, Cause.NO_ROOT), passed(result.code))
        return updated, result._replace(code=code)

    def solved_at(
        self, system: System, belief: LocalBelief, t: Scalar, u: PyTree
    ) -> tuple[LocalBelief, Code]:
        """Make the mean and any sample satisfy the equations, and say why if they cannot."""
        chart = self.chart(system, belief.reference)

        def state(z: Vector) -> Vector:
            return consistent(system, t, chart.state(z), u)

        mean, guess = state(belief.local.mean), chart.state(belief.local.mean)
        near = chart.near(mean)
        found = self.belief(near, belief.local, lambda z: consistent(system, t, near.state(z), u))
        code = root_cause(system, t, guess, u, mean, found.variances)
        return found._replace(states=found.states._replace(mean=mean)), code

"""The time update of the extended and the unscented filter."""

import abc
from functools import partial
from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from ..._compiler import Jacobian
from ..._numerics.arrays import Flag, Matrix, Scalar, Vector, symmetric
from ..._numerics.kalman import moment_rates
from ..._numerics.linearisation import LinearDynamics, Linearisation
from ..._numerics.moments import Moments
from ..._numerics.rounding import without_vanished
from ..._problem.charts import chart_about
from ..._problem.checks import as_switch
from ..._problem.system import System
from ..._problem.time import Interval
from ..._solvers.fixed import FixedStepSolver
from ..time_update import integrate
from .base import GaussianFilter
from .bounds import recentred
from .exact import ExactTransition
from .forms import COVARIANCE_FORM, SQUARE_ROOT_FORM, Form, Normal
from .transition import TransitionEquations
from .truncation import with_truncation_restored


class MomentFilter(GaussianFilter):
    """A filter that solves dm/dt = f and dP/dt = A P + P Aᵀ + G Gᵀ between two rows.

    Fixed steps solve these equations as they stand. Error control and the square-root form solve
    them through the transition matrix, which keeps the narrow directions of a wide covariance.
    """

    rate_multiple: ClassVar[int] = 2
    square_root: bool = eqx.field(
        default=False, converter=partial(as_switch, "square_root"), static=True, kw_only=True
    )

    @abc.abstractmethod
    def _linearise_dynamics(
        self, system: System, t: Scalar, belief: Moments, u: PyTree, point: Vector
    ) -> tuple[Linearisation, Matrix]:
        """Linearise the drift about the point, and give G Gᵀ."""

    def _time_update(
        self, system: System, belief: Normal, interval: Interval
    ) -> tuple[Normal, Flag]:
        if self._uses_transition:
            return self._transition_equations(system, interval).predict(belief)

        def rates(t: Scalar, belief: Moments, u: PyTree) -> Moments:
            return moment_rates(self._dynamics(system, t, belief, u), belief.cov)

        (mean, cov), accurate = integrate(system, self.solver, rates, None, belief, interval)
        return Moments(mean, without_vanished(symmetric(cov), belief.variances)), accurate

    def _dynamics(self, system: System, t: Scalar, belief: Moments, u: PyTree) -> LinearDynamics:
        """Give f, A and G Gᵀ at the mean. Without quaternions, the chart changes nothing."""
        chart = chart_about(system, belief.mean, first_order=self.needs_jacobian)
        system, belief = chart.system, belief._replace(mean=chart.centre)
        point = system.bounds.linearisation_point(*belief)
        about_point, process_cov = self._linearise_dynamics(system, t, belief, u, point)
        f, A, _ = recentred(system, about_point, point, belief.mean)
        f, A = system.bounds.stop(belief.mean, f, A, process_cov)
        is_jacobian = self.needs_jacobian and not system.has_bounds
        drift = system.drift_at(t, u) if is_jacobian else None
        jacobian = Jacobian(A, drift, point, 1 + self._uses_transition)
        return LinearDynamics(chart.state_rate(t, f, u), jacobian, process_cov)

    def _transition(
        self, system: System, belief: Moments, L: Matrix, interval: Interval
    ) -> tuple[Linearisation, Flag]:
        return self._transition_equations(system, interval).linearise(belief.mean, L)

    def _transition_equations(
        self, system: System, interval: Interval
    ) -> TransitionEquations | ExactTransition:
        if interval.exact is not None:
            return ExactTransition(interval.exact, self._form)
        return TransitionEquations(system, self.solver, interval, partial(self._dynamics, system))

    def _validate_prediction(
        self, system: System, belief: Normal, interval: Interval
    ) -> tuple[Normal, Flag]:
        if isinstance(belief, Moments) and isinstance(self.solver, FixedStepSolver):
            return with_truncation_restored(system, self.solver, interval, belief)
        return super()._validate_prediction(system, belief, interval)

    @property
    def _uses_transition(self) -> bool:
        return self.square_root or not isinstance(self.solver, FixedStepSolver)

    @property
    def _form(self) -> Form:
        return SQUARE_ROOT_FORM if self.square_root else COVARIANCE_FORM

    @property
    def label(self) -> str:
        return type(self).__name__ + "(square_root=True)" * self.square_root

"""Linearises the state equation of a model that has bounds or quaternions."""

from functools import partial

from jaxtyping import PyTree

from .._compiler import Jacobian
from .._model.geometry.bounds import Bounded, recentred
from .._model.geometry.charts import chart_about
from .._model.rule import Rule, TaylorRule
from .._model.system import System
from .._numerics.arrays import Scalar
from .._numerics.linearisation import LinearDynamics, Linearisation
from .._numerics.moments import Moments
from .._numerics.space import SpaceWithQuaternions
from .boundary import stopped_moments
from .stepped import LineariseEquation


def equation_lineariser(system: System) -> LineariseEquation:
    """Give the function that applies a rule to this system's equation."""
    linearise = _within_bounds if isinstance(system.bounds, Bounded) else _at_mean
    if isinstance(system.space, SpaceWithQuaternions):
        return partial(_in_error_chart, linearise)
    return linearise


def _at_mean(rule: Rule, system: System, belief: Moments, t: Scalar, u: PyTree) -> LinearDynamics:
    return rule.equation(system, belief, t, u)


def _within_bounds(
    rule: Rule, system: System, belief: Moments, t: Scalar, u: PyTree
) -> LinearDynamics:
    """Linearise a little inside the bounds, and stop a mean that presses on one."""
    point = system.bounds.linearisation_point(*belief)
    f, A, process_cov = rule.equation(system, Moments(point, belief.cov), t, u)
    if isinstance(rule, TaylorRule):  # it takes no derivative of g, so the mean itself will do
        process_cov = system.equation.process_cov(t, belief.mean, u)
    f, jacobian, _ = recentred(system.bounds, Linearisation(f, A.matrix), point, belief.mean)
    f, jacobian, process_cov = stopped_moments(system, t, belief.mean, u, f, jacobian, process_cov)
    return LinearDynamics(f, Jacobian(jacobian), process_cov)


def _in_error_chart(
    linearise: LineariseEquation, rule: Rule, system: System, belief: Moments, t: Scalar, u: PyTree
) -> LinearDynamics:
    """Give the rate of the mean itself, with the A and G Gᵀ of the errors about it."""
    chart = chart_about(system, belief.mean, first_order=isinstance(rule, TaylorRule))
    errors = linearise(rule, chart.system, Moments(chart.centre, belief.cov), t, u)
    return errors._replace(f=chart.state_rate(t, errors.f, u))

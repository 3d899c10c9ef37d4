"""What the filters that keep a mean and a covariance have in common."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.linalg import (
    Compact,
    Flag,
    Moments,
    Scalar,
    Vector,
    dense,
    diagonal,
    is_valid,
    symmetric,
)
from .._numerics.sampling import Seed
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import Ode
from .base import Method, Outcome, Reading, during, solver_cause

MEAN_WEIGHT = 0.01
"""An error in a mean is judged against the standard deviation plus this share of the mean."""


class GaussianMethod(Method):
    """A filter whose belief is `Moments`. It never hands on an invalid covariance."""

    draws: ClassVar[bool] = False

    @abc.abstractmethod
    def _move(self, system: System, belief: Moments, interval: Interval) -> tuple[Moments, Flag]:
        """The predicted moments, and whether the solver kept its accuracy."""

    @abc.abstractmethod
    def _condition(
        self, system: System, belief: Moments, reading: Reading
    ) -> tuple[Moments, Outcome]:
        """The updated moments."""

    def start(self, mean: Vector, cov: Compact, seed: Seed) -> Moments:
        return Moments(mean, dense(cov))

    def predict(
        self, system: System, belief: Moments, interval: Interval, seed: Seed
    ) -> tuple[Moments, Code]:
        belief, accurate = self._move(system, belief, interval)
        solved = passed(solver_cause(accurate, belief.mean, diagonal(belief.cov)))
        return belief, first_cause(solved, (is_valid(belief.cov), Cause.PREDICTED_COV))

    def update(
        self, system: System, belief: Moments, reading: Reading, seed: Seed
    ) -> tuple[Moments, Outcome]:
        belief, outcome = self._condition(system, belief, reading)
        code = first_cause(passed(outcome.code), (is_valid(belief.cov), Cause.UPDATED_COV))
        return belief, outcome._replace(code=code)


def _error_scale(belief: Moments) -> Moments:
    std = jnp.sqrt(jnp.abs(diagonal(belief.cov)))
    return Moments(std + MEAN_WEIGHT * jnp.abs(belief.mean), jnp.outer(std, std))


class MomentEquations(GaussianMethod):
    """A Gaussian filter whose time update is a differential equation for the moments."""

    @abc.abstractmethod
    def _rates(self, system: System, t: Scalar, belief: Moments, u: PyTree) -> Moments:
        """The time derivatives of the mean and the covariance."""

    def _move(self, system: System, belief: Moments, interval: Interval) -> tuple[Moments, Flag]:
        rates = during(interval, lambda t, belief, u: self._rates(system, t, belief, u))
        ode = Ode(rates, _error_scale, interval.duration)
        (mean, cov), accurate = self.solver.solve(ode, belief, system.scalariser)
        return Moments(mean, symmetric(cov)), accurate

"""What the filters that keep a mean and a covariance, or its factors, have in common."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.factored import Factored, condition_factored, gram
from .._numerics.kalman import condition
from .._numerics.linalg import Compact, Flag, Moments, Vector, dense, diagonal, is_valid, matmul
from .._numerics.sampling import Seed
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .base import Method, Outcome, Reading, solver_cause, update_cause

Normal = Moments | Factored


class Linearised(NamedTuple):
    """A function as value + slopes (x - mean), plus a remainder whose covariance is `curvature`."""

    value: Float[Array, " k"]
    slopes: Float[Array, "k n"]
    curvature: Float[Array, "k k"] | None = None

    def moved(self, system: System, centre: Vector, mean: Vector) -> "Linearised":
        """The same line, whose value was taken at `centre`, with its value at the mean."""
        if centre is mean:
            return self
        shift = matmul(self.slopes, system.bounds.clip(mean) - centre)
        return self._replace(value=self.value + shift)


class GaussianMethod(Method):
    """A filter whose belief is a Gaussian. It never hands on an invalid covariance."""

    draws: ClassVar[bool] = False

    @abc.abstractmethod
    def _move(self, system: System, belief: Normal, interval: Interval) -> tuple[Normal, Flag]:
        """The predicted belief, and whether the solver kept its accuracy."""

    @abc.abstractmethod
    def _sensor(self, system: System, belief: Moments, reading: Reading) -> Linearised:
        """The measurement function, linearised."""

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Normal:
        return Moments(system.bounds.clip(mean), dense(cov))

    def predict(
        self, system: System, belief: Normal, interval: Interval, seed: Seed
    ) -> tuple[Normal, Code]:
        belief, accurate = self._move(system, belief, interval)
        cov = belief.cov
        solved = passed(solver_cause(accurate, belief.mean, diagonal(cov)))
        return _clipped(system, belief), first_cause(solved, (is_valid(cov), Cause.PREDICTED_COV))

    def update(
        self, system: System, belief: Normal, reading: Reading, seed: Seed
    ) -> tuple[Normal, Outcome]:
        t, u, _, observed = reading
        expected, slopes, curvature = self._sensor(
            system, Moments(belief.mean, belief.cov), reading
        )
        noise, noise_code = system.measurement_cov(t, belief.mean, u, observed)
        noise = noise if curvature is None else dense(noise) + curvature
        if isinstance(belief, Factored):
            spread = gram(matmul(slopes, belief.loadings), belief.weights)
        else:
            spread = gram(slopes, belief.cov)
        found = self._compare(system, reading, expected, spread + dense(noise))
        evidence = slopes, found.innovation, noise, found.used
        if isinstance(belief, Factored):
            belief, log_likelihood = condition_factored(belief, *evidence)
        else:
            belief, log_likelihood = condition(belief, *evidence)
        code = update_cause(reading, jnp.vstack([expected, slopes.T]), noise_code, log_likelihood)
        code = first_cause(passed(code), (is_valid(belief.cov), Cause.UPDATED_COV))
        return _clipped(system, belief), Outcome(found, log_likelihood, code)


def _clipped(system: System, belief: Normal) -> Normal:
    return belief._replace(mean=system.bounds.clip(belief.mean))

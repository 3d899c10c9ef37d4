"""What the filters that keep a mean and a covariance, or its factors, have in common."""

import abc
from functools import partial
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.factored import Factored, Normal, any_root, condition_factored, factorise_sum, gram
from .._numerics.kalman import Channels, condition, whiten
from .._numerics.linalg import (
    Compact,
    Flag,
    Linearised,
    Matrix,
    Moments,
    Scalar,
    Vector,
    dense,
    diagonal,
    is_valid,
    matmul,
    root_and_inverse,
    symmetric,
)
from .._numerics.sampling import Seed
from .._problem.checks import as_count
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .base import Comparison, Method, Outcome, Reading, Smoother, update_cause
from .rts import RauchTungStriebel
from .time_update import solver_cause

_STEP_LENGTHS = 2.0 ** -np.arange(12)

_Posterior = tuple[Normal, Scalar, Flag]
"""The belief, the log-likelihood, and whether they have survived rounding."""


def moved(system: System, line: Linearised, centre: Vector, mean: Vector) -> Linearised:
    """The same line, whose value was taken at `centre`, with its value at the mean."""
    if centre is mean:
        return line
    return line._replace(value=line.value + matmul(line.slopes, system.bounds.clip(mean) - centre))


def _with_curvature(noise: Compact, line: Linearised) -> Compact:
    return noise if line.curvature is None else dense(noise) + line.curvature


def _conditioned(belief: Normal, *evidence: jax.Array) -> _Posterior:
    if isinstance(belief, Factored):
        return condition_factored(belief, *evidence)
    return condition(belief, *evidence)


def _clipped(system: System, belief: Normal) -> Normal:
    return belief._replace(mean=system.bounds.clip(belief.mean))


class GaussianMethod(Method):
    """A filter whose belief is a Gaussian. It never hands on an invalid covariance."""

    draws: ClassVar[bool] = False
    linearises: ClassVar[bool] = True
    iterations: int = eqx.field(
        default=1, converter=partial(as_count, "iterations", least=1), static=True, kw_only=True
    )

    def _keeps_transition(self) -> bool:
        """Whether the predicted covariance is the one that `_transition` implies."""
        return True

    def _move(self, system: System, belief: Normal, interval: Interval) -> tuple[Normal, Flag]:
        """The predicted belief, and whether the solver kept its accuracy."""
        moments = Moments(belief.mean, belief.cov)
        (mean, slopes, noise), accurate = self._transition(
            system, moments, any_root(belief), interval
        )
        assert noise is not None
        if isinstance(belief, Factored):
            return factorise_sum(mean, slopes, noise), accurate
        return Moments(mean, symmetric(matmul(slopes, slopes.T) + noise)), accurate

    def _validated(self, system: System, belief: Normal, interval: Interval) -> tuple[Normal, Flag]:
        """The predicted belief, and whether its covariance is valid."""
        return belief, is_valid(belief.cov)

    @abc.abstractmethod
    def _transition(
        self, system: System, belief: Moments, factor: Matrix, interval: Interval
    ) -> tuple[Linearised, Flag]:
        """The next state as a line in z, where x = mean + factor z. Its `curvature` is noise."""

    @abc.abstractmethod
    def _sensor(self, system: System, belief: Moments, reading: Reading) -> Linearised:
        """The measurement function, linearised."""

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Normal:
        return Moments(system.bounds.clip(mean), dense(cov))

    def predict(
        self, system: System, belief: Normal, interval: Interval, seed: Seed
    ) -> tuple[Normal, Code]:
        belief, accurate = self._move(system, belief, interval)
        solved = passed(solver_cause(accurate, belief.mean, belief.variances))
        belief, valid = self._validated(system, belief, interval)
        return _clipped(system, belief), first_cause(solved, (valid, Cause.PREDICTED_COV))

    def update(
        self, system: System, belief: Normal, reading: Reading, seed: Seed
    ) -> tuple[Normal, Outcome]:
        line = self._sensor(system, Moments(belief.mean, belief.cov), reading)
        noise, noise_code = system.measurement_cov(
            reading.t, belief.mean, reading.u, reading.observed
        )
        if isinstance(belief, Factored):
            spread = gram(matmul(line.slopes, belief.loadings), belief.weights)
        else:
            spread = gram(line.slopes, belief.cov)
        errors = _with_curvature(noise, line)
        found = self._compare(system, reading, line.value, spread + dense(errors))
        result = _conditioned(belief, line.slopes, found.innovation, errors, found.used)
        if self.iterations > 1:
            result = self._iterate(system, belief, result, reading, noise, found)
        belief, log_likelihood, precise = result
        values = jnp.vstack([line.value, line.slopes.T])
        code = update_cause(reading, values, noise_code, log_likelihood)
        code = first_cause(
            passed(code), (is_valid(belief.cov), Cause.UPDATED_COV), (precise, Cause.PRECISION)
        )
        return _clipped(system, belief), Outcome(found, log_likelihood, code)

    def smoother(self, system: System, paths: int) -> Smoother:
        transition = partial(self._transition, system)
        return RauchTungStriebel(system, paths, transition, self._keeps_transition())

    def about(self, before: Moments, here: Moments) -> Method:
        return Relinearised(self, before, here, solver=self.solver)

    def _iterate(
        self,
        system: System,
        prior: Normal,
        first: _Posterior,
        reading: Reading,
        noise: Compact,
        found: Comparison,
    ) -> _Posterior:
        """Condition the prior again on the sensor as linearised about the latest posterior.

        Whole Gauss–Newton steps can overshoot a sharp sensor without end. So the point of
        linearisation goes to the most probable of several places along each step.
        """
        whitener, dtype = root_and_inverse(prior.cov)[1], prior.mean.dtype

        def miss(value: Channels) -> Channels:
            return system.near(reading.y, value) - value

        def cost(x: Vector) -> Scalar:
            misses = miss(system.measurement(reading.t, x, reading.u))[:, None]
            variances, misses = whiten(noise, found.used, misses)
            exact = float(jnp.finfo(dtype).eps) * diagonal(found.cov)
            total = jnp.sum(misses[:, 0] ** 2 / jnp.where(variances > 0, variances, exact))
            total += jnp.sum(matmul(whitener, x - prior.mean) ** 2)
            return jnp.where(jnp.isnan(total), jnp.inf, total)

        def again(carry: tuple[Vector, _Posterior], _: None) -> tuple[tuple, None]:
            centre, posterior = carry[0], carry[1][0]
            step, lengths = posterior.mean - centre, jnp.asarray(_STEP_LENGTHS, dtype)
            costs = jax.vmap(cost)(lax.stop_gradient(centre[None] + lengths[:, None] * step[None]))
            # Once it has converged, rounding must not shorten the step that the derivative takes.
            good = costs <= jnp.min(costs) * (1 + float(jnp.finfo(dtype).eps) ** 0.5)
            centre = system.bounds.clip(centre + jnp.max(jnp.where(good, lengths, 0)) * step)
            line = self._sensor(system, Moments(centre, posterior.cov), reading)
            innovation = miss(line.value) - matmul(line.slopes, prior.mean - centre)
            evidence = line.slopes, innovation, _with_curvature(noise, line), found.used
            return (centre, _conditioned(prior, *evidence)), None

        return lax.scan(again, (prior.mean, first), length=self.iterations - 1)[0][1]


@final
class Relinearised(GaussianMethod):
    """One row of the Kalman filter for the model as `base` linearises it about smoothed states."""

    base: GaussianMethod
    before: Moments
    here: Moments

    @property
    def label(self) -> str:
        return self.base.label

    def _sensor(self, system: System, belief: Moments, reading: Reading) -> Linearised:
        line = self.base._sensor(system, self.here, reading)
        return moved(system, line, self.here.mean, belief.mean)

    def _transition(
        self, system: System, belief: Moments, factor: Matrix, interval: Interval
    ) -> tuple[Linearised, Flag]:
        own, inverse = root_and_inverse(self.before.cov)
        line, accurate = self.base._transition(system, self.before, own, interval)
        line = line._replace(slopes=matmul(line.slopes, inverse))
        line = moved(system, line, self.before.mean, belief.mean)
        return line._replace(slopes=matmul(line.slopes, factor)), accurate

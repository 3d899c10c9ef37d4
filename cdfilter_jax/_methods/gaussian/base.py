"""The two updates of every filter whose belief is a Gaussian."""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._compiler import Seed, skipped_unless
from ..._numerics.arrays import Flag, FullOrDiagonal, Matrix, Vector, dense
from ..._numerics.linearisation import Linearisation, value_and_jacobian, with_error_cov
from ..._numerics.moments import Moments
from ..._numerics.rounding import is_valid
from ..._problem.checks import as_count
from ..._problem.status import Cause, Code, first_cause, passed
from ..._problem.system import System
from ..._problem.time import Interval
from ..base import Method
from ..measurement import Measurement, UpdateResult, update_cause
from ..smoothers.base import Smoother
from ..smoothers.rts import RauchTungStriebel
from ..time_update import solver_cause
from .bounds import clipped, within_bounds
from .density_update import density_update
from .forms import COVARIANCE_FORM, Form, Normal, Posterior
from .iterated_update import IteratedUpdate


class GaussianFilter(Method):
    """A Kalman filter for a model that a subclass linearises.

    It never hands on an invalid covariance.
    """

    draws: ClassVar[bool] = False
    takes_density: ClassVar[bool] = True
    linearises: ClassVar[bool] = True
    iterations: int = eqx.field(
        default=1, converter=partial(as_count, "iterations", least=1), static=True, kw_only=True
    )

    @abc.abstractmethod
    def _transition(
        self, system: System, belief: Moments, L: Matrix, interval: Interval
    ) -> tuple[Linearisation, Flag]:
        """Linearise the state at the interval's end in z, where x = m + L z and L Lᵀ = P.

        The value is the predicted mean, the Jacobian is Φ L, and the error covariance is Q. The
        flag says whether the solver kept its accuracy.
        """

    @abc.abstractmethod
    def _linearise_measurement(
        self, system: System, belief: Moments, measurement: Measurement
    ) -> Linearisation:
        """Linearise h about the mean."""

    def start(self, system: System, mean: Vector, cov: FullOrDiagonal, seed: Seed) -> Normal:
        return self._form.start(system.bounds.clip(mean), cov)

    def predict(
        self, system: System, belief: Normal, interval: Interval, seed: Seed
    ) -> tuple[Normal, Code]:
        predicted, accurate = self._time_update(system, belief, interval)
        solved = passed(solver_cause(accurate, predicted.mean, predicted.variances))
        predicted, valid = self._validate_prediction(system, predicted, interval)
        return clipped(system, predicted), first_cause(solved, (valid, Cause.PREDICTED_COV))

    def update(
        self, system: System, belief: Normal, measurement: Measurement, seed: Seed
    ) -> tuple[Normal, UpdateResult]:
        t, u, _, observed, _ = measurement
        predicted, H, error_cov = self._measurement_model(system, belief, measurement)
        R, code = system.measurement_cov(t, belief.mean, u, observed)
        HPH, noise = self._form.projected_cov(H, belief), with_error_cov(R, error_cov)
        statistics = self._innovation_statistics(system, measurement, predicted, HPH + dense(noise))
        if system.has_density:
            return density_update(system, self._form, belief, measurement, H, statistics, code)

        def condition() -> tuple[Posterior, Flag]:
            result = self._form.update(belief, H, statistics.innovation, noise, statistics.used)
            if self.iterations > 1:
                update = IteratedUpdate(system, self._form, belief, measurement, R, statistics)
                result = update.run(self._measurement_model, result, self.iterations - 1)
            return result, is_valid(result[0].cov)

        unchanged = (belief, jnp.zeros((), system.dtype), jnp.array(True)), jnp.array(True)
        (posterior, log_likelihood, precise), valid = skipped_unless(
            jnp.any(statistics.used), condition, unchanged, size=len(belief.mean)
        )
        code = update_cause(measurement, jnp.vstack([predicted, H.T]), code, log_likelihood)
        code = first_cause(passed(code), (valid, Cause.UPDATED_COV), (precise, Cause.PRECISION))
        return clipped(system, posterior), UpdateResult(statistics, log_likelihood, code)

    def jump(
        self, system: System, belief: Normal, function: Callable[[Vector], Vector]
    ) -> tuple[Normal, Linearisation]:
        linearisation = self._jump_model(system, belief, function)
        return clipped(system, self._form.transform(belief, linearisation)), linearisation

    def smoother(self, system: System, paths: int) -> Smoother:
        transition = partial(self._transition, system)
        return RauchTungStriebel(system, paths, self._form, transition, self._uses_transition)

    @property
    def _form(self) -> Form:
        """How it keeps the covariance."""
        return COVARIANCE_FORM

    @property
    def _uses_transition(self) -> bool:
        """Whether the predicted covariance is the Φ P Φᵀ + Q that `_transition` gives."""
        return True

    def _time_update(
        self, system: System, belief: Normal, interval: Interval
    ) -> tuple[Normal, Flag]:
        """Compute P ← Φ P Φᵀ + Q, and say whether the solver kept its accuracy."""
        moments, L = Moments(belief.mean, belief.cov), self._form.square_root(belief)
        (mean, propagated, Q), accurate = self._transition(system, moments, L, interval)
        return self._form.from_square_root(mean, propagated, Q), accurate

    def _validate_prediction(
        self, system: System, belief: Normal, interval: Interval
    ) -> tuple[Normal, Flag]:
        """Return the predicted belief, and whether its covariance is valid."""
        return belief, is_valid(belief.cov)

    def _measurement_model(
        self, system: System, belief: Normal, measurement: Measurement
    ) -> Linearisation:
        """Give ŷ, H and any linearisation-error covariance."""
        return within_bounds(
            system, belief, partial(self._linearise_measurement, system, measurement=measurement)
        )

    def _jump_model(
        self, system: System, belief: Normal, function: Callable[[Vector], Vector]
    ) -> Linearisation:
        """Give the mean after a jump, its Jacobian and any linearisation-error covariance."""
        return within_bounds(system, belief, partial(self._linearise, system, function))

    def _linearise(
        self, system: System, function: Callable[[Vector], Vector], belief: Moments
    ) -> Linearisation:
        """Linearise any function of the state about the mean."""
        return value_and_jacobian(function, belief.mean)

"""What is left of a Gaussian filter for an ODE: the state is certain, and nothing corrects it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, final

import jax.numpy as jnp

from ..._compiler import Seed, with_one_sided_derivatives
from ..._model.prior import Prior
from ..._model.status import Cause, Code, first_cause, passed
from ..._model.system import System
from ..._numerics.arrays import Channels, FullOrDiagonal, Matrix, dense
from ..._numerics.channels import decorrelate, log_density
from ..._numerics.forms import Form, Normal
from ..filter import Filter, Jump
from ..gates import Gates
from ..measurement import Measurement, UpdateResult, update_cause
from ..smoothers.base import FilterStep, SmoothedEstimate, Smoother


@final
@dataclass(frozen=True)
class CertainFilter(Filter):
    """It moves the mean alone. The belief keeps its first covariance of zero, in its usual form."""

    form: Form
    gates: Gates

    def start(self, system: System, prior: Prior, seed: Seed) -> Normal:
        return self.form.start(prior.mean, jnp.zeros_like(prior.mean))

    def predict(self, dynamics: Any, belief: Any, seed: Seed) -> tuple[Normal, Code]:
        mean, code = dynamics.flow(belief.mean)
        return belief._replace(mean=mean), code

    def predict_measurement(
        self, system: System, belief: Normal, measurement: Measurement
    ) -> tuple[Channels, Matrix]:
        predicted, R, _ = sensor(system, belief, measurement)
        return predicted, dense(R)

    def update(
        self, system: System, belief: Normal, measurement: Measurement, seed: Seed
    ) -> tuple[Normal, UpdateResult]:
        (t, u, y, *_), (predicted, R, code) = measurement, sensor(system, belief, measurement)
        statistics = self.gates.statistics(system, measurement, predicted, dense(R))
        used = statistics.used
        if system.sensors.has_density:
            log_likelihood = with_one_sided_derivatives(
                lambda x: system.sensors.log_density(t, x, u, y, used, predicted),
                probes=lambda: (belief.mean[None], jnp.zeros(1, y.dtype)),
            )(belief.mean)
            code = first_cause(
                passed(code),
                (jnp.isfinite(log_likelihood), Cause.NO_MODE),
                (system.is_possible(t, belief.mean, u, y, used), Cause.IMPOSSIBLE),
            )
        else:
            variances, residuals = decorrelate(R, used, statistics.innovation[:, None])
            log_likelihood = log_density(residuals[:, 0], variances, used)
        code = update_cause(measurement, predicted[None], code, log_likelihood)
        return belief, UpdateResult(statistics, log_likelihood, code)

    def jump(self, system: System, belief: Any, jump: Jump) -> tuple[Normal, None]:
        return belief._replace(mean=jump.function(belief.mean)), None

    def smoother(self, system: System, paths: int) -> Smoother:
        return _AsFiltered(paths)


def sensor(
    system: System, belief: Normal, measurement: Measurement
) -> tuple[Channels, FullOrDiagonal, Code]:
    """Give h, R and why R is not valid."""
    (t, u, _, observed, _), sensors = measurement, system.sensors
    R, code = sensors.measurement_cov(t, belief.mean, u, observed)
    return sensors.measurement(t, belief.mean, u), R, code


@dataclass(frozen=True)
class _AsFiltered(Smoother):
    """Later rows have nothing to add to a certain state."""

    paths: int

    def start(self, last: FilterStep, seed: Seed) -> None:
        return None

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: Any, seed: Seed
    ) -> tuple[Callable[[None], None], Code]:
        return lambda later: later, first_cause()

    def estimate(self, step: FilterStep, carried: None) -> SmoothedEstimate:
        paths = jnp.tile(step.filtered.mean, (self.paths, 1)) if self.paths else None
        return SmoothedEstimate(step.filtered, paths)

"""The moving-horizon estimator.

At each row it finds the most probable path x₀ … xₕ over the last h intervals, in `search.py`:

    minimise    |x₀ - m|²_P + Σ |xᵢ - F(xᵢ₋₁)|²_Qᵢ + Σ |yᵢ - h(xᵢ)|²_R
    subject to  the bounds and the constraints at each row

Here |e|²_P = eᵀ P⁻¹ e. F and Q are the EKF's over one interval, and a path cannot leave F in a
direction in which Q is zero. The first term is the arrival cost: m and P are the Kalman filter's
prediction of x₀ from the rows that have left the window, each linearised about its state on the
last path that it was part of.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._compiler import Seed
from ..._data.checks import as_count
from ..._data.time import Interval
from ..._dynamics.base import Dynamics
from ..._model.prior import Prior
from ..._model.status import Code, first_cause, passed
from ..._model.system import System
from ..._numerics.arrays import Channels, FullOrDiagonal, Scalar, dense, select
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..arguments import Call
from ..base import NO_DENSITY, NO_ITERATED_SMOOTHING, NO_SAMPLE, Feature, Method, Nominal
from ..ekf import EKF
from ..filter import Filter, Jump
from ..measurement import Measurement, UpdateResult
from ..smoothers.base import Smoother
from .problem import WindowProblem
from .search import most_probable_path
from .smoother import WholeRecord
from .window import Window, WindowBelief


@final
class MHE(Method):
    """The moving-horizon estimator, which keeps a model's `bounds` and `constraints` exactly.

    Each estimate is the end of the most probable path over the last `horizon` intervals, given
    their measurements and an arrival cost for all the earlier ones. The weights and the arrival
    cost come from the model's own noises. On a linear model with no active constraint it is the
    Kalman filter. `smooth` solves the whole record as one window.

    Its `cov` is Gauss–Newton's, which ignores the constraints. Predictions and forecasts are the
    EKF's from the last estimate, so they keep `bounds` but not `constraints`. The `log_likelihood`
    is the Gaussian density of those predictions' innovations, which active constraints make an
    approximation. It takes no `quaternions` and no `measurement_log_density`.

    Args:
        horizon: the number of intervals in the window, at least 1. The time is linear in it.
        solver: as in `EKF`. So are `gate` and `joint_gate`.

    Raises:
        FilterError: when it runs, if a window is infeasible or its search does not converge.

    Examples:
        >>> import dataclasses
        >>> below_one = dataclasses.replace(model, constraints=lambda t, x, u, p: 1 - x)
        >>> print(cdf.filter(below_one, cdf.MHE(5), data).mean[:, 0])
        [0.5 1.  1. ]
    """

    _refusals: ClassVar[Mapping[Feature, str]] = {
        **NO_DENSITY,
        **NO_SAMPLE,
        **NO_ITERATED_SMOOTHING,
        Feature.QUATERNIONS: "{method} cannot take `quaternions`: its search moves the states of a "
        "whole window as ordinary vectors. Use `EKF` with `iterations`.",
        Feature.LAG: "{method} smooths the whole record as one window, so leave `lag` out.",
        Feature.PATHS: "{method} cannot draw `paths`, since they would not keep its constraints.",
    }

    horizon: int = eqx.field(static=True, converter=partial(as_count, "horizon", least=1))

    def matrix_size(self, n: int) -> int:
        return (self.horizon + 1) * n * (n + 3)

    def _filter(self, system: System, nominal: Nominal | None = None) -> Filter:
        ekf = EKF(solver=self.solver, gate=self.gate, joint_gate=self.joint_gate)
        return _WindowFilter(ekf, self.horizon)


@dataclass(frozen=True)
class _WindowFilter(Filter):
    """An EKF that notes each step in a window, and solves that window after each measurement."""

    acts_on_empty_rows: ClassVar[bool] = True

    ekf: EKF
    horizon: int

    def start(self, system: System, prior: Prior, seed: Seed) -> WindowBelief:
        mean, cov = prior.mean, dense(prior.cov)
        window = Window.of(Moments(mean, cov), self.horizon + 1)
        return WindowBelief(system.bounds.clip(mean), cov, window)

    def predict(
        self, dynamics: Dynamics, belief: WindowBelief, seed: Seed
    ) -> tuple[WindowBelief, Code]:
        system, interval = dynamics.system, dynamics.interval
        predicted, code = self.ekf._filter(system).predict(dynamics, belief.moments, seed)
        now = Moments(predicted.mean, predicted.cov)
        new = Call(interval=(interval.u, interval.u_end)).arguments(system)
        return WindowBelief(*now, belief.window.noted(new, interval, now)), code

    def predict_measurement(
        self, system: System, belief: WindowBelief, measurement: Measurement
    ) -> tuple[Channels, FullOrDiagonal]:
        return self.ekf._filter(system).predict_measurement(system, belief.moments, measurement)

    def update(
        self, system: System, belief: WindowBelief, measurement: Measurement, seed: Seed
    ) -> tuple[WindowBelief, UpdateResult]:
        guess, result = self.ekf._filter(system).update(system, belief.moments, measurement, seed)
        y = jnp.where(result.statistics.used, measurement.y, jnp.nan)
        new = Call(measurement=(measurement.u, y)).arguments(system)
        window = belief.window.noted(new, _instant(measurement.t), belief.moments)
        window = window._replace(x=jnp.concatenate([window.x[:-1], guess.mean[None]]))
        x, kalman, *_, codes = most_probable_path(WindowProblem(system, self.ekf, window))
        window = window._replace(x=x, std=lax.stop_gradient(kalman.std()), prior=kalman.predicted)
        code = first_cause(passed(result.code), passed(jnp.max(codes).astype(np.int32)))
        updated = WindowBelief(x[-1], kalman.filtered.cov[-1], window), result._replace(code=code)
        is_padding = belief.window.is_repeated_by(new.u_measured, jnp.any(result.statistics.used))
        return select(is_padding, (belief, result), updated)

    def jump(
        self, system: System, belief: WindowBelief, jump: Jump
    ) -> tuple[WindowBelief, Linearisation | None]:
        new = Call(jump=(jump.u, jump.event)).arguments(system)
        window = belief.window.noted(new, _instant(jump.t), belief.moments)
        after, linearisation = self.ekf._filter(system).jump(system, belief.moments, jump)
        return WindowBelief(after.mean, after.cov, window), linearisation

    def smoother(self, system: System, paths: int) -> Smoother:
        return WholeRecord(system, self.ekf)

    def preallocated(self, system: System, belief: WindowBelief, call: Call) -> WindowBelief:
        past = belief.window.past.preallocated(call.arguments(system))
        return belief._replace(window=belief.window._replace(past=past))


def _instant(t: Scalar) -> Interval:
    return Interval(t, t, jnp.zeros_like(t), None, None)

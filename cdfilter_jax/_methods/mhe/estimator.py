"""The moving-horizon estimator.

At each row it finds the most probable path x₀ … xₕ over the last h intervals, in `search.py`:

    minimise    |x₀ - m|²_P + Σ |xᵢ - F(xᵢ₋₁)|²_Qᵢ + Σ |yᵢ - h(xᵢ)|²_R
    subject to  the bounds and the constraints at each row

Here |e|²_P = eᵀ P⁻¹ e. F and Q are the EKF's over one interval, and a path cannot leave F in a
direction in which Q is zero. The first term is the arrival cost: m and P are the Kalman filter's
prediction of x₀ from the rows that have left the window, each linearised about its state on the
last path that it was part of.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._compiler import Seed
from ..._numerics.arrays import FullOrDiagonal, Vector, dense
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..._problem.checks import as_count
from ..._problem.status import Code, first_cause, passed
from ..._problem.system import System
from ..._problem.time import Interval
from ..base import Method
from ..ekf import EKF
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

    draws: ClassVar[bool] = False
    keeps_constraints: ClassVar[bool] = True
    needs_jacobian: ClassVar[bool] = True
    rate_multiple: ClassVar[int] = 2
    horizon: int = eqx.field(static=True, converter=partial(as_count, "horizon", least=1))

    @property
    def _ekf(self) -> EKF:
        return EKF(solver=self.solver, gate=self.gate, joint_gate=self.joint_gate)

    def matrix_size(self, n: int) -> int:
        return (self.horizon + 1) * n * (n + 3)

    def start(self, system: System, mean: Vector, cov: FullOrDiagonal, seed: Seed) -> WindowBelief:
        window = Window.of(Moments(mean, dense(cov)), self.horizon + 1)
        return WindowBelief(system.bounds.clip(mean), dense(cov), window)

    def predict(
        self, system: System, belief: WindowBelief, interval: Interval, seed: Seed
    ) -> tuple[WindowBelief, Code]:
        predicted, code = self._ekf.predict(system, belief.moments, interval, seed)
        moments = Moments(predicted.mean, predicted.cov)
        return WindowBelief(*moments, belief.window.with_interval(system, interval, moments)), code

    def update(
        self, system: System, belief: WindowBelief, measurement: Measurement, seed: Seed
    ) -> tuple[WindowBelief, UpdateResult]:
        guess, result = self._ekf.update(system, belief.moments, measurement, seed)
        y = jnp.where(result.statistics.used, measurement.y, jnp.nan)
        window = belief.window.with_measurement(system, belief.moments, measurement._replace(y=y))
        window = window._replace(x=jnp.concatenate([window.x[:-1], guess.mean[None]]))
        x, kalman, *_, codes = most_probable_path(WindowProblem(system, self._ekf, window))
        window = window._replace(
            x=x, std=jax.lax.stop_gradient(kalman.std()), prior=kalman.predicted
        )
        code = first_cause(passed(result.code), passed(jnp.max(codes).astype(np.int32)))
        return WindowBelief(x[-1], kalman.filtered.cov[-1], window), result._replace(code=code)

    def jump(
        self, system: System, belief: WindowBelief, function: Callable[[Vector], Vector]
    ) -> tuple[WindowBelief, Linearisation]:
        after, linearisation = self._ekf.jump(system, belief.moments, function)
        return WindowBelief(after.mean, after.cov, belief.window), linearisation

    def smoother(self, system: System, paths: int) -> Smoother:
        if paths:
            raise ValueError("MHE cannot draw `paths`, since they would not keep its constraints.")
        return WholeRecord(system, self._ekf)

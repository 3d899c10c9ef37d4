"""The unscented Kalman filter of Nielsen et al., which has sigma points for the process noise.

Its time update is in `_dynamics/steady_noise.py`, and its measurement update is the UKF's.
"""

from typing import Literal, final

import equinox as eqx

from .._data.checks import check_choice
from .._data.time import Interval
from .._dynamics.base import Dynamics
from .._dynamics.steady_noise import AugmentedPoints, with_steady_noise
from .._model.system import System
from .._solvers.fixed import FixedStepSolver
from .gaussian.unscented import UnscentedFilter


@final
class AugmentedUKF(UnscentedFilter):
    """The unscented Kalman filter of Nielsen et al., which has sigma points for the process noise.

    Between rows, 2n + 1 points start at the state's sigma points and follow dx = f dt. Another 2m
    start at the mean and follow dx = f dt + g dw, each with a steady dw from one Wiener process in
    one direction. That cannot stand for a whole Wiener path, so the filter is not exact on linear
    models. Prefer `UKF`, unless you are reproducing the paper or the model has no Jacobian.

    Args:
        increment: how to read the paper's dw = √(c dt), where c = α² (n + m + κ). With
            `"interval"`, dt is the time between the rows, and a random walk gets its right
            variance. With `"step"`, dt is the step of `Euler` or `RK4`, which multiplies the
            noise's variance by the number of steps.
        alpha: as in `UKF`. So are `beta` and `kappa`.
        solver: as in `EKF`. So are `square_root`, `iterations`, `gate` and `joint_gate`.

    Examples:
        >>> print(cdf.filter(model, cdf.AugmentedUKF(solver=cdf.Euler(1)), data).cov[:, 0, 0])
        [0.5 0.6 1.6]
    """

    increment: Literal["interval", "step"] = eqx.field(
        default="interval", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("increment", self.increment, "interval", "step")
        self._increment_count()

    def _increment_count(self) -> int:
        """Count the noise increments between two rows."""
        if self.increment == "interval":
            return 1
        if isinstance(self.solver, FixedStepSolver):
            return self.solver.steps
        raise ValueError(
            '`increment="step"` needs a `solver` with fixed steps, such as `Euler(100)`.'
        )

    def _dynamics(self, system: System, interval: Interval) -> Dynamics:
        points = AugmentedPoints(self._transform, self.alpha, self._increment_count())
        return with_steady_noise(super()._dynamics(system, interval), points)

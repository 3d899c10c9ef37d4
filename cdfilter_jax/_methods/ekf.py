"""The extended Kalman filter."""

from collections.abc import Callable
from typing import ClassVar, final

import jax
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Linearised, Matrix, Moments, Scalar, Vector
from .._numerics.once import once
from .._problem.bounds import Bounded
from .._problem.system import System
from .base import MEASUREMENT, Reading
from .gaussian import moved
from .moment_equations import MomentEquations

_MOST_SCALAR_STATES = 14  # scalar code gains more from the zeros in A
_MOST_SCALAR_STATES_WITH_PHI = 8


def _tangent(function: Callable[[Vector], Float[Array, " k"]], x: Vector) -> Linearised:
    slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)  # evaluated once
    return Linearised(value, slopes)


@final
class EKF(MomentEquations):
    """The continuous-discrete extended Kalman filter.

    Between rows, dm/dt = f(m) and dP/dt = A P + P Aᵀ + g gᵀ, with A = ∂f/∂x at the mean. The
    update linearises h at the predicted mean and uses Joseph's form. Jacobians are by autodiff.

    Args:
        solver: `Euler`, `RK4` or `Adaptive`. With none named, the error is controlled.
        square_root: carry factors of P, which keep small variances beside much larger ones.
        gate: a probability such as 0.999. A channel outside that interval of its prediction is
            dropped, and flagged in the result.
        joint_gate: a probability. While a row's innovation fails the χ² test, the channel that
            fits the others worst is dropped, and flagged in the result.
        iterations: how often an update linearises h, each time about the latest posterior.
    """

    needs_jacobian: ClassVar[bool] = True

    def _dynamics(
        self, system: System, t: Scalar, belief: Moments, u: PyTree
    ) -> tuple[Linearised, Matrix]:
        centre = system.bounds.centre(*belief)
        line = _tangent(lambda x: system.drift(t, x, u), centre)
        return moved(system, line, centre, belief.mean), system.process_cov(t, belief.mean, u)

    def _times_jacobian(
        self, system: System, t: Scalar, mean: Vector, u: PyTree, slopes: Matrix, rows: Matrix
    ) -> Matrix:
        """With many states, f's slopes along the rows spare both A and its product with them."""
        most = _MOST_SCALAR_STATES_WITH_PHI if self._keeps_transition() else _MOST_SCALAR_STATES
        if len(mean) <= most or isinstance(system.bounds, Bounded):
            return super()._times_jacobian(system, t, mean, u, slopes, rows)
        return once(jax.vmap(jax.linearize(lambda x: system.drift(t, x, u), mean)[1])(rows))

    def _sensor(self, system: System, belief: Moments, reading: Reading) -> Linearised:
        def tangent(x: Vector) -> Linearised:
            return _tangent(lambda x: system.measurement(reading.t, x, reading.u), x)

        centre = system.bounds.centre(*belief)
        line = system.scalariser.function(MEASUREMENT, tangent, centre)(centre)
        return moved(system, line, centre, belief.mean)

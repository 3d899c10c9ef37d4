"""The continuous-discrete extended Kalman filter.

Time update, in `moment_rates`, with A = ∂f/∂x and G = g at the mean:

    dm/dt = f(m)
    dP/dt = A P + P Aᵀ + G Gᵀ

Measurement update, in `kalman_update`, with H = ∂h/∂x at the predicted mean:

    e = y - h(m)            S = H P Hᵀ + R            K = P Hᵀ S⁻¹
    m ← m + K e             P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ

Both functions are in `_numerics/kalman.py`. This file gives them their f, A, G Gᵀ, h and H.
"""

from typing import ClassVar, final

from jaxtyping import PyTree

from .._numerics.arrays import Matrix, Scalar, Vector
from .._numerics.linearisation import Linearisation, value_and_jacobian
from .._numerics.moments import Moments
from .._problem.system import System
from .gaussian.moment_equations import MomentFilter
from .measurement import Measurement


@final
class EKF(MomentFilter):
    """The continuous-discrete extended Kalman filter, which linearises the model at the mean.

    Between rows it solves dm/dt = f(m) and dP/dt = A P + P Aᵀ + G Gᵀ, with A = ∂f/∂x. At a row it
    does the Kalman update with H = ∂h/∂x, in Joseph's form. The Jacobians come from autodiff. On a
    linear model it is the Kalman filter.

    Every argument is a keyword and a plain Python value, so a new value compiles again.

    Args:
        solver: `Euler`, `RK4` or `Adaptive`. The default, None, is a solver with error control.
        square_root: carry the factors of P = L D Lᵀ, which keep small variances beside much larger
            ones. It takes several times as long.
        iterations: how many times an update linearises h, each time about the latest posterior.
        gate: a probability such as 0.999. A channel whose innovation lies outside that central
            interval of its prediction is dropped, and flagged in the result's `gated`.
        joint_gate: a probability. While a row's innovation fails the χ² test at that level, the
            channel that fits the others worst is dropped, and flagged in `gated`.

    Examples:
        >>> print(cdf.filter(model, cdf.EKF(), data).mean[:, 0])
        [0.5 1.4 1.4]
    """

    needs_jacobian: ClassVar[bool] = True

    def _linearise_dynamics(
        self, system: System, t: Scalar, belief: Moments, u: PyTree, point: Vector
    ) -> tuple[Linearisation, Matrix]:
        """Give f and A = ∂f/∂x at the point, which is normally the mean, and G Gᵀ."""
        drift = value_and_jacobian(system.drift_at(t, u), point)
        return drift, system.process_cov(t, belief.mean, u)

    def _linearise_measurement(
        self, system: System, belief: Moments, measurement: Measurement
    ) -> Linearisation:
        """Give ŷ = h(m) and H = ∂h/∂x at the mean."""
        return system.measurement_and_jacobian(measurement.t, belief.mean, measurement.u)

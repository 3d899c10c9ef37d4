"""The continuous-discrete extended Kalman filter.

It is the Kalman filter for the rule below, which expands a function to first order about the mean.

Time update, in `_dynamics/stepped.py`, with A = ∂f/∂x and G = g at the mean:

    dm/dt = f(m)            dΦ/dt = A Φ               dQ/dt = A Q + Q Aᵀ + G Gᵀ
    P ← Φ P Φᵀ + Q,         which solves dP/dt = A P + P Aᵀ + G Gᵀ

A linear model gets Φ and Q exactly, in `_dynamics/linear.py`. `_dynamics/choice.py` decides which.

Measurement update, in `_numerics/kalman.py`, with H = ∂h/∂x at the predicted mean:

    e = y - h(m)            S = H P Hᵀ + R            K = P Hᵀ S⁻¹
    m ← m + K e             P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ
"""

from functools import partial
from typing import final

import equinox as eqx

from .._data.checks import as_switch
from .._model.rule import Function, Rule, TaylorRule
from .._numerics.arrays import Matrix, Vector
from .._numerics.linearisation import Linearisation, value_and_jacobian
from .gaussian.base import GaussianFilter


@final
class EKF(GaussianFilter):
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
        parallel: filter and smooth a linear model with all its rows side by side, for a GPU.

    Examples:
        >>> print(cdf.filter(model, cdf.EKF(), data).mean[:, 0])
        [0.5 1.4 1.4]
    """

    parallel: bool = eqx.field(
        default=False, converter=partial(as_switch, "parallel"), static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.parallel and (self.has_gate or self.square_root):
            raise ValueError(
                "`parallel=True` takes no gate, which depends on the rows before it, and has no "
                "`square_root` form. Leave one of them out."
            )

    @property
    def _is_parallel(self) -> bool:
        return self.parallel

    def linearise(self, function: Function, mean: Vector, cov: Matrix) -> Linearisation:
        """Give the function's value and Jacobian at the mean."""
        return value_and_jacobian(function, mean)

    def _rule(self) -> Rule:
        return TaylorRule(self.linearise)

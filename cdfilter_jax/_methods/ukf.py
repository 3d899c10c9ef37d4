"""The continuous-discrete unscented Kalman filter of Särkkä (2007).

It is the Kalman filter for a statistical linearisation: the regression of f or h on sigma points,
in `SigmaPoints.regress`. E and Cov are weighted sums over those points.

Time update, in `_dynamics/stepped.py`, with A = Cov(f, x) P⁻¹:

    dm/dt = E[f]
    dP/dt = A P + P Aᵀ + E[g gᵀ] = Cov(f, x) + Cov(x, f) + E[g gᵀ]

Measurement update, in `_numerics/kalman.py`, with H = Cov(h, x) P⁻¹ and R increased by the
linearisation-error covariance Cov(h) - H P Hᵀ. That comes to:

    e = y - E[h]            S = Cov(h) + R            K = Cov(x, h) S⁻¹
    m ← m + K e             P ← P - K S Kᵀ
"""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.rule import Function
from .._numerics.arrays import Vector
from .gaussian.unscented import UnscentedFilter


@final
class UKF(UnscentedFilter):
    """The continuous-discrete unscented Kalman filter, which averages the model over sigma points.

    Between rows it solves dm/dt = E[f] and dP/dt = Cov(f, x) + Cov(x, f) + E[g gᵀ] (Särkkä 2007).
    The expectations are weighted sums over the 2n + 1 points m and m ± √(α² (n + κ)) Lᵢ, where
    L Lᵀ = P. On a linear model it is the Kalman filter.

    Args:
        alpha: α, which scales the points' distance from the mean.
        beta: β, the centre's extra weight in a covariance. 2 suits a Gaussian.
        kappa: κ, a second scale for the distance, above -n.
        solver: as in `EKF`. So are `square_root`, `iterations`, `gate` and `joint_gate`.

    Raises:
        ValueError: when it runs, if `alpha` is so small that its weights, near ±1 / α², would leave
            a rounding error above 10⁻⁴ of the mean. With κ = 0 in float32, that is below 0.035.

    Examples:
        >>> print(cdf.filter(model, cdf.UKF(solver=cdf.Euler(1)), data).cov[:, 0, 0])
        [0.5 0.6 1.6]
    """

    def _jacobian(self, function: Function, point: Vector) -> Float[Array, "k n"]:
        """Give the Jacobian, which stands in for the regression where P has no variance."""
        jacobian = jax.jacfwd(function)(point)
        return jnp.where(jnp.isfinite(jacobian), jacobian, 0)

"""The unscented Kalman filter with sigma-point moment equations."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Linearised, Matrix, Moments, Scalar, Vector
from .._problem.system import System
from .gaussian import moved
from .moment_equations import MomentEquations
from .unscented import Unscented


@final
class UKF(Unscented, MomentEquations):
    """The continuous-discrete unscented Kalman filter (Särkkä 2007), exact on linear models.

    Between rows, dm/dt = E[f] and dP/dt = Cov(f, x) + Cov(x, f) + E[g gᵀ], where the expectations
    are sums over the 2n + 1 sigma points m ± √(α² (n + κ)) Lᵢ, and L Lᵀ = P.

    Args:
        solver, square_root, gate, joint_gate, iterations: as in `EKF`.
        alpha: the spread of the points. A value that the float type cannot sum is refused.
        beta: the centre's extra weight in a covariance; 2 suits a Gaussian.
        kappa: a second spread parameter, above -n.
    """

    def _tangent(
        self, function: Callable[[Vector], Float[Array, " k"]], centre: Vector
    ) -> Float[Array, "k n"]:
        slopes = jax.jacfwd(function)(centre)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)

    def _dynamics(
        self, system: System, t: Scalar, belief: Moments, u: PyTree
    ) -> tuple[Linearised, Matrix]:
        def drift(x: Vector) -> Vector:
            return system.drift(t, x, u)

        sigma = self._sigma_points(system, belief)
        line = sigma.regress(jax.vmap(drift)(sigma.points), self._tangent(drift, sigma.centre))
        noises = jax.vmap(system.process_cov, (None, 0, None))(t, sigma.points, u)
        return moved(system, line, sigma.centre, belief.mean), sigma.rule.mean(noises)

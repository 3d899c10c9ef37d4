"""The unscented Kalman filter with sigma-point moment equations."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.linalg import Moments, Scalar, matmul, root
from .._problem.system import System
from .gaussian import MomentEquations
from .unscented import Unscented


@final
class UKF(Unscented, MomentEquations):
    """The continuous-discrete unscented Kalman filter (Särkkä 2007), exact on linear models.

    Between rows, dm/dt = E[f] and dP/dt = Cov(f, x) + Cov(x, f) + E[g gᵀ], where the expectations
    are sums over the 2n + 1 sigma points m ± √(α² (n + κ)) Lᵢ, and L Lᵀ = P.

    Args:
        solver: `Euler(steps)` or `RK4(steps)`. With none named, the error is controlled.
        alpha: the spread of the points. A value that the float type cannot sum is refused.
        beta: the centre's extra weight in a covariance; 2 suits a Gaussian.
        kappa: a second spread parameter, above -n.
    """

    def _rates(self, system: System, t: Scalar, belief: Moments, u: PyTree) -> Moments:
        rule, factor = self._rule(len(belief.mean)), root(belief.cov)
        points = rule.points(belief.mean, factor)
        drifts = jax.vmap(system.drift, (None, 0, None))(t, points, u)
        noises = jax.vmap(system.process_cov, (None, 0, None))(t, points, u)
        # Near a singular P a solver's stage can be indefinite, and the factor then misses a part
        # of it. Without that part, a variance that starts at zero would never grow.
        missed = belief.cov - matmul(factor, factor.T)
        jacobian = jax.jacfwd(system.drift, argnums=1)(t, belief.mean, u)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        spread = matmul(rule.slopes(drifts), factor.T) + matmul(jacobian, missed)
        return Moments(rule.mean(drifts), spread + spread.T + rule.mean(noises))

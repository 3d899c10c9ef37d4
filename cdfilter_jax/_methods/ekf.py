"""The extended Kalman filter."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.kalman import Channels, condition
from .._numerics.linalg import Moments, Scalar, Vector, dense, matmul, symmetric
from .._problem.system import System
from .base import MEASUREMENT, Outcome, Reading, update_cause
from .gaussian import MomentEquations


@final
class EKF(MomentEquations):
    """The continuous-discrete extended Kalman filter.

    Between rows, dm/dt = f(m) and dP/dt = A P + P Aᵀ + g gᵀ, with A = ∂f/∂x at the mean. The
    update linearises h at the predicted mean and uses Joseph's form. Jacobians are by autodiff.

    Args:
        solver: `Euler(steps)` or `RK4(steps)`. With none named, the error is controlled.
    """

    def _rates(self, system: System, t: Scalar, belief: Moments, u: PyTree) -> Moments:
        mean, cov = belief
        spread = matmul(jax.jacfwd(system.drift, argnums=1)(t, mean, u), cov)
        return Moments(system.drift(t, mean, u), spread + spread.T + system.process_cov(t, mean, u))

    def _condition(
        self, system: System, belief: Moments, reading: Reading
    ) -> tuple[Moments, Outcome]:
        t, u, y, observed = reading

        def linearise(x: Vector) -> tuple[Channels, Float[Array, "ny n"]]:
            return system.measurement(t, x, u), jax.jacfwd(system.measurement, argnums=1)(t, x, u)

        linearised = system.scalariser.function(MEASUREMENT, linearise, belief.mean)
        expected, slopes = linearised(belief.mean)
        noise, noise_code = system.measurement_cov(t, belief.mean, u, observed)
        posterior, log_likelihood = condition(belief, slopes, y - expected, noise, observed)
        cov = symmetric(matmul(matmul(slopes, belief.cov), slopes.T)) + dense(noise)
        code = update_cause(reading, jnp.vstack([expected, slopes.T]), noise_code, log_likelihood)
        return posterior, Outcome(expected, cov, log_likelihood, code)

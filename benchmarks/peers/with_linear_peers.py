"""Log-likelihoods of linear models by tinygp, dynamax and statsmodels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Settings(NamedTuple):
    """The even gap, and the scalar diffusion and R, of a model whose prior is N(0, I)."""

    gap: float
    diffusion: float
    measurement_cov: float

    def discretised(self, A: Array) -> tuple[Array, Array]:
        """Give Φ and Q by Van Loan's method."""
        n = len(A)
        generator = jnp.block([[A, self.diffusion**2 * jnp.eye(n)], [jnp.zeros((n, n)), -A.T]])
        transition, corner = jnp.split(jax.scipy.linalg.expm(self.gap * generator)[:n], 2, axis=1)
        Q = corner @ transition.T
        return transition, (Q + Q.T) / 2


def oscillator(p: Array, ts: Array, ys: Array) -> Float[Array, ""]:
    """Take tinygp's closed form for a frequency, a quality, an amplitude and a sensor's noise."""
    from tinygp import GaussianProcess
    from tinygp.kernels.quasisep import SHO

    kernel = SHO(omega=p[0], quality=p[1], sigma=p[2])
    return GaussianProcess(kernel, ts, diag=p[3] ** 2, assume_sorted=True).log_probability(ys)


def dynamax(settings: Settings, A: Array, H: Array, ys: Array) -> Float[Array, ""]:
    """Discretise once, and run dynamax's Kalman filter."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    prior, R = (jnp.zeros(len(A)), jnp.eye(len(A))), settings.measurement_cov * jnp.eye(len(H))
    return lgssm_filter(
        make_lgssm_params(*prior, *settings.discretised(A), H, R), ys
    ).marginal_loglik


def statsmodels_call(
    settings: Settings, A: np.ndarray, H: np.ndarray, ys: np.ndarray
) -> Callable[[], float]:
    """Set statsmodels' filter up. Its discretisation is given to it, and is not timed."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    (ny, n), (transition, Q) = H.shape, map(np.asarray, settings.discretised(jnp.asarray(A)))
    peer = KalmanFilter(k_endog=ny, k_states=n)
    peer.bind(np.ascontiguousarray(ys))
    peer["transition"], peer["selection"], peer["state_cov"] = transition, np.eye(n), Q
    peer["design"], peer["obs_cov"] = H, settings.measurement_cov * np.eye(ny)
    peer.initialize_known(np.zeros(n), np.eye(n))
    return peer.loglike

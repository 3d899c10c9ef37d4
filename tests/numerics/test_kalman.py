"""The Kalman update and its own derivative, against autodiff of the textbook's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

from cdfilter_jax._numerics.kalman import kalman_update
from cdfilter_jax._numerics.moments import Moments

OBSERVED = np.array([True, False, True, True])


def ours(m, L, H, e, F):
    R = F**2 if F.ndim == 1 else F @ F.T
    posterior, log_likelihood, _ = kalman_update(Moments(m, L @ L.T), H, e, R, OBSERVED)
    return *posterior, log_likelihood


def textbook(m, L, H, e, F):
    R = jnp.diag(F**2) if F.ndim == 1 else F @ F.T
    P, H, e, R = L @ L.T, H[OBSERVED], e[OBSERVED], R[OBSERVED][:, OBSERVED]
    S = H @ P @ H.T + R
    K = jnp.linalg.solve(S, H @ P).T
    return m + K @ e, P - K @ S @ K.T, multivariate_normal.logpdf(e, jnp.zeros(3), S)


@pytest.mark.parametrize(
    ("n", "noise_shape"), [(5, (4,)), (5, (4, 4)), (30, (4, 4))], ids=["diagonal", "full", "block"]
)
def test_the_update_and_its_derivative_equal_the_textbook_s(n, noise_shape):
    """With 30 states, the noisy sensors take the block update and the precise ones do not."""
    rng, shapes = np.random.default_rng(n), [(n,), (n, n), (4, n), (4,), noise_shape]
    runs = [jax.jit(lambda x, dx, f=f: jax.jvp(f, x, dx)) for f in (ours, textbook)]
    for noise in 30, 1e-3:
        x, dx = ([rng.normal(size=shape) for shape in shapes] for _ in range(2))
        x[4] *= noise
        x[2][1] = dx[2][1] = x[3][1] = dx[3][1] = np.nan  # the missing channel's
        found, expected = (jax.tree.leaves(run(x, dx)) for run in runs)
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-9 * np.abs(b).max())

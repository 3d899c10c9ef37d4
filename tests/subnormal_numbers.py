"""Smooths a decay in float32 with the subnormal numbers that a GPU keeps, and a CPU flushes."""

import jax
import jax.numpy as jnp
import numpy as np

import cdfilter_jax as cdf


def absorption(t, x, u, p):
    return jnp.array([-3 * x[0], 3 * x[0] - 0.2 * x[1]]) + 1e-30 * jnp.sin(x) ** 3


if __name__ == "__main__":
    assert np.array(jax.jit(jnp.square)(1e-20)).view(np.uint32), "subnormal numbers are flushed"
    prior, data = cdf.Gaussian([10, 0], [9, 0]), cdf.Data(np.arange(30), np.full(30, np.nan))
    model = cdf.Model(absorption, [0, 0.05], lambda t, x, u, p: x[1], 1, prior)
    for method in cdf.EKF(square_root=True), cdf.AugmentedUKF(), cdf.EnKF(2000):
        # Nothing is measured, so the dose keeps its prior.
        variance = cdf.smooth(model, method, data, key=jax.random.key(0)).cov[0, 0, 0]
        np.testing.assert_allclose(
            variance, 9, rtol=5 * np.sqrt(2 / 2000) if method.draws else 1e-4
        )
        print("agreed")

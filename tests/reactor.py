"""The batch reactor 2A → B of Haseltine and Rawlings (2005), whose path has a closed form."""

import jax.numpy as jnp
import numpy as np

import cdfilter_jax as cdf

TIMES = np.arange(101) / 10
REACTOR = cdf.Model(
    lambda t, x, u, p: p * x[0] ** 2 * jnp.array([-2.0, 1.0]),
    0.001 / 0.1**0.5,
    lambda t, x, u, p: x[0] + x[1],
    0.01,
    cdf.Gaussian([0.1, 4.5], 36.0),
    0.16,
    bounds=(0, np.inf),
)


def flow(x, t, k=0.16):
    a = x[..., 0] / (1 + 2 * k * x[..., 0] * t)
    return np.stack([a, x[..., 1] + (x[..., 0] - a) / 2], axis=-1)


TRUTH = flow(np.array([3.0, 1.0]), TIMES)


def record(seed):
    return cdf.Data(TIMES, TRUTH.sum(axis=1) + 0.1 * np.random.default_rng(seed).normal(size=101))

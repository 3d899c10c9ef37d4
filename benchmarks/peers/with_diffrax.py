"""The EKF that a researcher would write on diffrax, with no checks and no missing values.

It takes the models of `problems.py`, whose row 0 is empty.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

import cdfilter_jax as cdf

_TOLERANCE = 1e-6
_MOST_STEPS = 64  # a low bound keeps diffrax's checkpoints few


def ekf(model: cdf.Model, data: cdf.Data) -> tuple[None, Float[Array, ""]]:
    """Give no means, and the log-likelihood."""
    import diffrax

    p, R = model.params, model.measurement_cov * jnp.eye(data.ys.shape[1])

    def rates(t: Array, moments: tuple[Array, Array], u: Any) -> tuple[Array, Array]:
        m, P = moments
        f, times_A = jax.linearize(lambda x: model.drift(t, x, u, p), m)
        G = model.diffusion(t, m, u, p)
        PA = jax.vmap(times_A)(P)
        return f, PA + PA.T + G @ G.T

    def step(moments: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
        start, end, u, y = row
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            *(start, end, end - start, moments, u),
            stepsize_controller=diffrax.PIDController(_TOLERANCE, _TOLERANCE),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        m, P = jax.tree.map(lambda x: x[0], solution.ys)
        H, e = jax.jacfwd(model.measurement, 1)(end, m, u, p), y - model.measurement(end, m, u, p)
        factor = cho_factor(H @ P @ H.T + R)
        K = cho_solve(factor, H @ P).T
        B = jnp.eye(len(m)) - K @ H
        terms = e * cho_solve(factor, e) + jnp.log(2 * jnp.pi * jnp.diag(factor[0]) ** 2)
        return (m + K @ e, B @ P @ B.T + K @ R @ K.T), -jnp.sum(terms) / 2

    prior, rows = model.prior, (data.ts[:-1], data.ts[1:], data.us[:-1], data.ys[1:])
    return None, jnp.sum(jax.lax.scan(step, (prior.mean, jnp.diag(prior.cov)), rows)[1])

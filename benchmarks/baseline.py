"""Three of the filters in ordinary JAX array code, to time the library against.

They share no code with it beyond the model's callables. Each takes Euler steps, skips row 0, and
returns the means `(N - 1, n)` and the log-likelihood. R is a scalar and no channel is missing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, Float, PRNGKeyArray

import cdfilter_jax as cdf

STEPS = 100

Result = tuple[Float[Array, "rows n"], Float[Array, ""]]
Sample = Float[Array, "count n"]


def _scan_rows(row: Callable[..., Any], start: Any, data: cdf.Data) -> Result:
    columns = data.ts[:-1], jnp.diff(data.ts) / STEPS, data.us[:-1], data.ys[1:]
    _, (means, densities) = lax.scan(lambda state, x: row(state, *x), start, columns)
    return means, jnp.sum(densities)


def ekf(model: cdf.Model, data: cdf.Data) -> Result:
    """The extended Kalman filter."""
    p = model.params

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        def euler(i: Array, state: Any) -> Any:
            mean, cov = state
            args = t + i * dt, mean, u, p
            flow, g = jax.jacfwd(model.drift, 1)(*args) @ cov, model.diffusion(*args)
            return mean + dt * model.drift(*args), cov + dt * (flow + flow.T + g @ g.T)

        mean, cov = lax.fori_loop(0, STEPS, euler, state)
        args, noise = (t + STEPS * dt, mean, u, p), model.measurement_cov * jnp.eye(len(y))
        expected, h = model.measurement(*args), jax.jacfwd(model.measurement, 1)(*args)
        spread = h @ cov @ h.T + noise
        k = jnp.linalg.solve(spread, h @ cov).T
        mean, rest = mean + k @ (y - expected), jnp.eye(len(mean)) - k @ h
        density = multivariate_normal.logpdf(y, expected, spread)
        return (mean, rest @ cov @ rest.T + k @ noise @ k.T), (mean, density)

    return _scan_rows(row, (model.prior.mean, jnp.diag(model.prior.cov)), data)


def _sample_filter(
    analyse: Callable[..., Any], count: int, model: cdf.Model, data: cdf.Data, key: PRNGKeyArray
) -> Result:
    p, each = model.params, (None, 0, None, None)

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        sample, key = state
        key, path_key, update_key = jax.random.split(key, 3)

        def euler(i: Array, sample: Sample) -> Sample:
            g = model.diffusion(t + i * dt, sample[0], u, p)
            dw = jnp.sqrt(dt) * jax.random.normal(
                jax.random.fold_in(path_key, i), (count, len(g.T))
            )
            return sample + dt * jax.vmap(model.drift, each)(t + i * dt, sample, u, p) + dw @ g.T

        sample = lax.fori_loop(0, STEPS, euler, sample)
        values = jax.vmap(model.measurement, each)(t + STEPS * dt, sample, u, p)
        sample, density = analyse(sample, values, y, model.measurement_cov, update_key)
        return (sample, key), (jnp.mean(sample, axis=0), density)

    key, start_key = jax.random.split(key)
    white = jax.random.normal(start_key, (count, len(model.prior.mean)))
    return _scan_rows(row, (model.prior.mean + model.prior.std * white, key), data)


def enkf(model: cdf.Model, data: cdf.Data, key: PRNGKeyArray, members: int) -> Result:
    """The ensemble Kalman filter with perturbed measurements."""

    def analyse(sample: Sample, values: Array, y: Array, noise: Array, key: PRNGKeyArray) -> Any:
        joint = jnp.cov(values, sample, rowvar=False)[: len(y)]
        spread, cross = joint[:, : len(y)] + noise * jnp.eye(len(y)), joint[:, len(y) :]
        misfits = y + jnp.sqrt(noise) * jax.random.normal(key, values.shape) - values
        density = multivariate_normal.logpdf(y, jnp.mean(values, axis=0), spread)
        return sample + misfits @ jnp.linalg.solve(spread, cross), density

    return _sample_filter(analyse, members, model, data, key)


def particle_filter(model: cdf.Model, data: cdf.Data, key: PRNGKeyArray, particles: int) -> Result:
    """The bootstrap filter, resampled systematically at every row."""

    def analyse(sample: Sample, values: Array, y: Array, noise: Array, key: PRNGKeyArray) -> Any:
        fits = jnp.sum(norm.logpdf(y, values, jnp.sqrt(noise)), axis=1)
        edges = particles * jnp.cumsum(jax.nn.softmax(fits)) - jax.random.uniform(key)
        parents = jnp.searchsorted(edges[:-1], jnp.arange(particles))
        return sample[parents], jax.nn.logsumexp(fits, b=1 / particles)

    return _sample_filter(analyse, particles, model, data, key)

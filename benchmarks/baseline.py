"""Four of the filters in ordinary JAX array code, to time the library against.

They share no code with it beyond the model's callables. Each takes Euler steps, skips row 0, and
returns the means `(N - 1, n)` and the log-likelihood. They are spared what the library must handle:
g is constant, f does not depend on time, R is a scalar, and no channel is missing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, Float, PRNGKeyArray

import cdfilter_jax as cdf

Result = tuple[Float[Array, "rows n"], Float[Array, ""]]
Sample = Float[Array, "count n"]

_EACH = None, 0, None, None


def _scan_rows(row: Callable[..., Any], start: Any, data: cdf.Data, steps: int) -> Result:
    columns = data.ts[:-1], jnp.diff(data.ts) / steps, data.us[:-1], data.ys[1:]
    _, (means, densities) = lax.scan(lambda state, x: row(state, *x), start, columns)
    return means, jnp.sum(densities)


def ekf(model: cdf.Model, data: cdf.Data, steps: int) -> Result:
    """The extended Kalman filter."""
    p = model.params

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        g = model.diffusion(t, state[0], u, p)
        process = g @ g.T

        def euler(state: Any, _: None) -> Any:
            mean, cov = state
            args = t, mean, u, p
            flow = jax.jacfwd(model.drift, 1)(*args) @ cov
            return (mean + dt * model.drift(*args), cov + dt * (flow + flow.T + process)), None

        mean, cov = lax.scan(euler, state, length=steps)[0]
        args, noise = (t + steps * dt, mean, u, p), model.measurement_cov * jnp.eye(len(y))
        expected, h = model.measurement(*args), jax.jacfwd(model.measurement, 1)(*args)
        spread = h @ cov @ h.T + noise
        k = jnp.linalg.solve(spread, h @ cov).T
        mean, rest = mean + k @ (y - expected), jnp.eye(len(mean)) - k @ h
        density = multivariate_normal.logpdf(y, expected, spread)
        return (mean, rest @ cov @ rest.T + k @ noise @ k.T), (mean, density)

    return _scan_rows(row, (model.prior.mean, jnp.diag(model.prior.cov)), data, steps)


def augmented_ukf(model: cdf.Model, data: cdf.Data, steps: int) -> Result:
    """The paper's unscented filter, with α = 1, β = 2 and κ = 0."""
    p, n = model.params, len(model.prior.mean)

    def moments(points: Sample) -> tuple[Array, Array]:
        mean = jnp.mean(points[1:], axis=0)
        centre, rest = points[0] - mean, points[1:] - mean
        return mean, 2 * jnp.outer(centre, centre) + rest.T @ rest / len(rest)

    def both_ways(columns: Array) -> Sample:
        return len(columns.T) ** 0.5 * jnp.vstack([0 * columns[:, 0], columns.T, -columns.T])

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        mean, cov = state
        g = model.diffusion(t, mean, u, p)
        pushes = both_ways(jnp.hstack([0 * cov, g])) * jnp.sqrt(dt / steps)
        points = mean + both_ways(jnp.hstack([jnp.linalg.cholesky(cov), 0 * g]))

        def euler(i: Array, points: Sample) -> Sample:
            return points + dt * jax.vmap(model.drift, _EACH)(t + i * dt, points, u, p) + pushes

        mean, cov = moments(lax.fori_loop(0, steps, euler, points))
        points = mean + both_ways(jnp.linalg.cholesky(cov))
        values = jax.vmap(model.measurement, _EACH)(t + steps * dt, points, u, p)
        centre, joint = moments(jnp.hstack([points, values]))
        spread = joint[n:, n:] + model.measurement_cov * jnp.eye(len(y))
        k = jnp.linalg.solve(spread, joint[n:, :n]).T
        mean, density = (
            mean + k @ (y - centre[n:]),
            multivariate_normal.logpdf(y, centre[n:], spread),
        )
        return (mean, cov - k @ spread @ k.T), (mean, density)

    return _scan_rows(row, (model.prior.mean, jnp.diag(model.prior.cov)), data, steps)


def _sample_filter(
    analyse: Callable[..., Any], model: cdf.Model, data: cdf.Data, steps: int, count: int
) -> Result:
    p = model.params

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        sample, key = state
        key, path_key, update_key = jax.random.split(key, 3)

        def euler(i: Array, sample: Sample) -> Sample:
            g = model.diffusion(t + i * dt, sample[0], u, p)
            dw = jnp.sqrt(dt) * jax.random.normal(
                jax.random.fold_in(path_key, i), (count, len(g.T))
            )
            return sample + dt * jax.vmap(model.drift, _EACH)(t + i * dt, sample, u, p) + dw @ g.T

        sample = lax.fori_loop(0, steps, euler, sample)
        values = jax.vmap(model.measurement, _EACH)(t + steps * dt, sample, u, p)
        sample, density = analyse(sample, values, y, model.measurement_cov, update_key)
        return (sample, key), (jnp.mean(sample, axis=0), density)

    key, start_key = jax.random.split(jax.random.key(2))
    white = jax.random.normal(start_key, (count, len(model.prior.mean)))
    return _scan_rows(row, (model.prior.mean + model.prior.std * white, key), data, steps)


def enkf(model: cdf.Model, data: cdf.Data, steps: int, count: int) -> Result:
    """The ensemble Kalman filter with perturbed measurements."""

    def analyse(sample: Sample, values: Array, y: Array, noise: Array, key: PRNGKeyArray) -> Any:
        joint = jnp.cov(values, sample, rowvar=False)[: len(y)]
        spread, cross = joint[:, : len(y)] + noise * jnp.eye(len(y)), joint[:, len(y) :]
        misfits = y + jnp.sqrt(noise) * jax.random.normal(key, values.shape) - values
        density = multivariate_normal.logpdf(y, jnp.mean(values, axis=0), spread)
        return sample + misfits @ jnp.linalg.solve(spread, cross), density

    return _sample_filter(analyse, model, data, steps, count)


def particle_filter(model: cdf.Model, data: cdf.Data, steps: int, count: int) -> Result:
    """The bootstrap filter, resampled systematically at every row."""

    def analyse(sample: Sample, values: Array, y: Array, noise: Array, key: PRNGKeyArray) -> Any:
        fits = jnp.sum(norm.logpdf(y, values, jnp.sqrt(noise)), axis=1)
        edges = count * jnp.cumsum(jax.nn.softmax(fits)) - jax.random.uniform(key)
        parents = jnp.searchsorted(edges[:-1], jnp.arange(count))
        return sample[parents], jax.nn.logsumexp(fits, b=1 / count)

    return _sample_filter(analyse, model, data, steps, count)

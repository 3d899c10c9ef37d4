"""The filters in ordinary JAX array code, to time the library against.

They share no code with it beyond the model's callables. Each takes Euler steps, skips row 0, and
returns the means `(N - 1, n)` and the log-likelihood. They are spared what the library must handle:
g is constant, f does not depend on time, R is a scalar, and no channel is missing.

Where no one way of writing a filter is always the fastest, it has two, and the faster one counts.
`unroll` steps are written out in each round of their loop, which a GPU can fuse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import expm
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, Float, PRNGKeyArray

import cdfilter_jax as cdf

Result = tuple[Float[Array, "rows n"], Float[Array, ""]]
Sample = Float[Array, "count n"]

_EACH = None, 0, None, None
_EACH_COLUMN = None, 1, None, None  # with the long axis last, XLA uses vector instructions


def _scan_rows(row: Callable[..., Any], start: Any, data: cdf.Data, steps: int) -> Result:
    columns = data.ts[:-1], jnp.diff(data.ts) / steps, data.us[:-1], data.ys[1:]
    _, (means, densities) = lax.scan(lambda state, x: row(state, *x), start, columns)
    return means, jnp.sum(densities)


def ekf(
    model: cdf.Model, data: cdf.Data, steps: int, *, jacobian: bool = False, unroll: int = 1
) -> Result:
    """The extended Kalman filter.

    A P is the drift's derivative along P's rows, or with `jacobian` a product that is written
    out. On small models, `jacfwd(drift) @ P` takes up to five times as long as either.
    """
    p = model.params

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        g = model.diffusion(t, state[0], u, p)
        process = g @ g.T

        def euler(state: Any, _: None) -> Any:
            mean, cov = state
            rate, derivative = jax.linearize(lambda x: model.drift(t, x, u, p), mean)
            flow = jax.vmap(derivative)(jnp.eye(len(mean)) if jacobian else cov)
            flow = jnp.sum(flow.T[:, :, None] * cov, axis=1) if jacobian else flow
            return (mean + dt * rate, cov + dt * (flow + flow.T + process)), None

        mean, cov = lax.scan(euler, state, length=steps, unroll=unroll)[0]
        args, noise = (t + steps * dt, mean, u, p), model.measurement_cov * jnp.eye(len(y))
        expected, h = model.measurement(*args), jax.jacfwd(model.measurement, 1)(*args)
        S = h @ cov @ h.T + noise
        k = jnp.linalg.solve(S, h @ cov).T
        mean, rest = mean + k @ (y - expected), jnp.eye(len(mean)) - k @ h
        density = multivariate_normal.logpdf(y, expected, S)
        return (mean, rest @ cov @ rest.T + k @ noise @ k.T), (mean, density)

    return _scan_rows(row, (model.prior.mean, jnp.diag(model.prior.cov)), data, steps)


def augmented_ukf(model: cdf.Model, data: cdf.Data, steps: int, *, axis: int = 0) -> Result:
    """The paper's unscented filter, with α = 1, β = 2 and κ = 0. Its points move along `axis`."""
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
        increments = both_ways(jnp.hstack([0 * cov, g])) * jnp.sqrt(dt / steps)
        points = mean + both_ways(jnp.hstack([jnp.linalg.cholesky(cov), 0 * g]))

        points, increments = (jnp.moveaxis(x, 0, axis) for x in (points, increments))
        drift = jax.vmap(model.drift, (None, axis, None, None), axis)
        points = lax.fori_loop(
            0, steps, lambda _, x: x + dt * drift(t, x, u, p) + increments, points
        )
        mean, cov = moments(jnp.moveaxis(points, axis, 0))
        points = mean + both_ways(jnp.linalg.cholesky(cov))
        values = jax.vmap(model.measurement, _EACH)(t + steps * dt, points, u, p)
        centre, joint = moments(jnp.hstack([points, values]))
        S = joint[n:, n:] + model.measurement_cov * jnp.eye(len(y))
        k = jnp.linalg.solve(S, joint[n:, :n]).T
        mean, density = (
            mean + k @ (y - centre[n:]),
            multivariate_normal.logpdf(y, centre[n:], S),
        )
        return (mean, cov - k @ S @ k.T), (mean, density)

    return _scan_rows(row, (model.prior.mean, jnp.diag(model.prior.cov)), data, steps)


def _sample_filter(
    analyse: Callable[..., Any],
    model: cdf.Model,
    data: cdf.Data,
    steps: int,
    count: int,
    ahead: bool,
    unroll: int,
) -> Result:
    """Normal numbers are float32, as the library's. If `ahead`, a row's are drawn in one call."""
    p = model.params

    def row(state: Any, t: Array, dt: Array, u: Array, y: Array) -> Any:
        sample, key = state
        key, path_key, update_key = jax.random.split(key, 3)

        g = jnp.sqrt(dt) * model.diffusion(t, sample[0], u, p)

        def normals(key: PRNGKeyArray, *shape: int) -> Array:
            return jax.random.normal(key, (*shape, len(g.T), count), jnp.float32)

        def euler(columns: Array, source: Array) -> tuple[Array, None]:
            dw = (source if ahead else normals(source)).astype(g.dtype)
            rates = jax.vmap(model.drift, _EACH_COLUMN, 1)(t, columns, u, p)
            return columns + dt * rates + g @ dw, None

        sources = normals(path_key, steps) if ahead else jax.random.split(path_key, steps)
        sample = lax.scan(euler, sample.T, sources, unroll=unroll)[0].T
        values = jax.vmap(model.measurement, _EACH)(t + steps * dt, sample, u, p)
        sample, density = analyse(sample, values, y, model.measurement_cov, update_key)
        return (sample, key), (jnp.mean(sample, axis=0), density)

    key, start_key = jax.random.split(jax.random.key(2))
    white = jax.random.normal(start_key, (count, len(model.prior.mean)))
    return _scan_rows(row, (model.prior.mean + model.prior.std * white, key), data, steps)


def enkf(
    model: cdf.Model,
    data: cdf.Data,
    steps: int,
    count: int,
    *,
    ahead: bool = False,
    unroll: int = 1,
) -> Result:
    """The ensemble Kalman filter with perturbed measurements."""

    def analyse(sample: Sample, values: Array, y: Array, noise: Array, key: PRNGKeyArray) -> Any:
        joint = jnp.cov(values, sample, rowvar=False)[: len(y)]
        S, cross = joint[:, : len(y)] + noise * jnp.eye(len(y)), joint[:, len(y) :]
        innovations = y + jnp.sqrt(noise) * jax.random.normal(key, values.shape) - values
        density = multivariate_normal.logpdf(y, jnp.mean(values, axis=0), S)
        return sample + innovations @ jnp.linalg.solve(S, cross), density

    return _sample_filter(analyse, model, data, steps, count, ahead, unroll)


def particle_filter(
    model: cdf.Model,
    data: cdf.Data,
    steps: int,
    count: int,
    *,
    ahead: bool = False,
    unroll: int = 1,
) -> Result:
    """The bootstrap filter, resampled systematically at every row."""

    def analyse(sample: Sample, values: Array, y: Array, noise: Array, key: PRNGKeyArray) -> Any:
        fits = jnp.sum(norm.logpdf(y, values, jnp.sqrt(noise)), axis=1)
        edges = count * jnp.cumsum(jax.nn.softmax(fits)) - jax.random.uniform(key)
        ancestors = jnp.searchsorted(edges[:-1], jnp.arange(count))
        return sample[ancestors], jax.nn.logsumexp(fits, b=1 / count)

    return _sample_filter(analyse, model, data, steps, count, ahead, unroll)


def parallel_kalman(model: cdf.Model, data: cdf.Data) -> tuple[Float[Array, "rows n"], None]:
    """The Kalman filter of a stable dx = A x dt + g dw and y = H x + v, by an associative scan.

    It gives no likelihood.
    """
    arguments, identity = (0, model.prior.mean, 0, model.params), jnp.eye(len(model.prior.mean))
    A, H = (jax.jacfwd(f, 1)(*arguments) for f in (model.drift, model.measurement))
    g, lyapunov = model.diffusion(*arguments), jnp.kron(A, identity) + jnp.kron(identity, A)
    steady = jnp.linalg.solve(lyapunov, -(g @ g.T).ravel()).reshape(A.shape)

    def element(gap: Array, y: Array) -> tuple[Array, ...]:
        F = expm(A * gap)
        Q = steady - F @ steady @ F.T
        weighted = jnp.linalg.solve(H @ Q @ H.T + model.measurement_cov * jnp.eye(len(y)), H).T
        kept = identity - Q @ weighted @ H
        return kept @ F, Q @ weighted @ y, kept @ Q, F.T @ weighted @ y, F.T @ weighted @ H @ F

    def combine(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        (A1, b1, C1, eta1, J1), (A2, b2, C2, eta2, J2) = first, second
        M = jnp.linalg.inv(identity + C1 @ J2)
        ahead, back = A2 @ M, (M @ A1).T
        moments = ahead @ A1, ahead @ (b1 + C1 @ eta2) + b2, ahead @ C1 @ A2.T + C2
        return *moments, back @ (eta2 - J2 @ b1) + eta1, back @ J2 @ A1 + J1

    prior = 0 * A, model.prior.mean, jnp.diag(model.prior.cov), 0 * A[0], 0 * A
    rows = jax.vmap(element)(jnp.diff(data.ts), data.ys[1:])
    rows = tuple(jnp.concatenate([x[None], xs]) for x, xs in zip(prior, rows, strict=True))
    return lax.associative_scan(jax.vmap(combine), rows)[1][1:], None

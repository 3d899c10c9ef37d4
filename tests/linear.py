"""Linear models, and their closed-form Kalman filter in NumPy and SciPy alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

import cdfilter_jax as cdf

KEY = jax.random.key(0)
COUNT = 20_000
METHODS = {
    "EKF": cdf.EKF(),
    "UKF": cdf.UKF(),
    "EKF-root": cdf.EKF(square_root=True),
    "UKF-root": cdf.UKF(square_root=True),
    "AugmentedUKF": cdf.AugmentedUKF(),
    "EnKF": cdf.EnKF(COUNT),
    "ParticleFilter": cdf.ParticleFilter(COUNT),
}


def only(*names, of=METHODS):
    return {name: of[name] for name in names}


GAUSSIAN = {name: method for name, method in METHODS.items() if not method.draws}
SAMPLED = only("EnKF", "ParticleFilter")
# These have each rule for linearising, each form of the covariance and each kind of belief once.
# Every case compiles a program, so a test takes another method only for code of that method's own.
GAUSSIAN_KINDS = only("EKF", "UKF-root")
KINDS = GAUSSIAN_KINDS | SAMPLED


def slow(method):
    return pytest.param(method, marks=pytest.mark.slow)


def over(methods, quick=("EKF",)):
    """Run a test once for each of the methods. Those that `quick` does not name count as slow."""
    cases = [x if name in quick else slow(x) for name, x in methods.items()]
    return pytest.mark.parametrize("method", cases, ids=methods)


class Linear(NamedTuple):
    """dx = (a x + b u) dt + g dw, y = c x + d u + N(0, r), x0 ~ N(mean, cov)."""

    a: np.ndarray
    b: np.ndarray
    g: np.ndarray
    c: np.ndarray
    d: np.ndarray
    r: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


def drift(t, x, u, p):
    return p.a @ x + p.b * u


def bent(t, x, u, p):
    """The tiny term keeps the model from counting as linear."""
    return drift(t, x, u, p) + 1e-30 * jnp.sin(x) ** 3


def diffusion(t, x, u, p):
    return p.g


def measurement(t, x, u, p):
    return p.c @ x + p.d * u


def measurement_cov(t, x, u, p):
    return p.r


def prior(p):
    return cdf.Gaussian(p.mean, p.cov)


def model_of(linear, drift=drift, **options):
    """Every number is a parameter, so that all models of one shape share a compilation."""
    return cdf.Model(drift, diffusion, measurement, measurement_cov, prior, linear, **options)


OSCILLATOR = Linear(
    a=np.array([[0.0, 1.0], [-1.0, -0.5]]),
    b=np.array([0.0, 1.0]),
    g=np.array([[0.2], [0.7]]),
    c=np.array([[1.0, 0.0], [0.5, 1.0]]),
    d=np.array([0.0, 0.3]),
    r=np.array([[0.5, 0.2], [0.2, 0.8]]),
    mean=np.array([0.5, -0.2]),
    cov=np.array([[1.0, 0.3], [0.3, 0.6]]),
)
# Uneven gaps, two rows at one time, each channel missing alone, and a row with nothing.
TS = np.array([1.0, 1.3, 2.0, 2.0, 2.9, 3.1, 5.0])
US = np.array([0.5, -1.0, 0.2, 1.0, 0.0, 0.7, -0.4])
YS = np.array(
    [[0.9, 0.1], [np.nan, 0.4], [0.1, -0.8], [0.3, np.nan], [np.nan] * 2, [0.2, 1.0], [1.1, 0.3]]
)


def in_units(p, states, sensors, clock):
    """The same model, when the states, the channels and the times are multiplied by these."""
    return Linear(
        a=p.a * np.outer(states, 1 / states) / clock,
        b=p.b * states / clock,
        g=p.g * states[:, None] / np.sqrt(clock),
        c=p.c * np.outer(sensors, 1 / states),
        d=p.d * sensors,
        r=p.r * np.outer(sensors, sensors),
        mean=p.mean * states,
        cov=p.cov * np.outer(states, states),
    )


def discretise(p, gap, held_noise):
    """The transition, the responses to a unit step and a unit ramp in u, and the added noise."""
    n, m = p.g.shape
    block = np.zeros((n + 2 + m,) * 2)
    block[:n, :n], block[:n, n], block[:n, n + 2 :] = p.a * gap, p.b * gap, p.g * np.sqrt(gap)
    block[n, n + 1] = 1
    transition, step, ramp, increment = np.split(expm(block)[:n], [n, n + 1, n + 2], axis=1)
    if held_noise:
        return transition, step[:, 0], ramp[:, 0], increment @ increment.T
    lyapunov = np.zeros((n * n + 1,) * 2)
    lyapunov[:-1, :-1] = np.kron(p.a, np.eye(n)) + np.kron(np.eye(n), p.a)
    lyapunov[:-1, -1] = (p.g @ p.g.T).ravel()
    return transition, step[:, 0], ramp[:, 0], expm(lyapunov * gap)[:-1, -1].reshape(n, n)


class Exact(NamedTuple):
    predicted_mean: np.ndarray
    predicted_cov: np.ndarray
    innovation: np.ndarray
    innovation_cov: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float


def kalman(p, ts=TS, ys=YS, us=US, *, method=None, hold="zero", discretise=discretise):
    """The exact filter. The augmented UKF's model is one whose noise is constant between rows."""
    mean, cov, rows, total = p.mean, p.cov, [], 0.0
    for k, y in enumerate(ys):
        if k:
            held = isinstance(method, cdf.AugmentedUKF)
            transition, step, ramp, noise = discretise(p, ts[k] - ts[k - 1], held)
            rise = us[k] - us[k - 1] if hold == "linear" else 0
            mean = transition @ mean + step * us[k - 1] + ramp * rise
            cov = transition @ cov @ transition.T + noise
        innovation, S = y - p.c @ mean - p.d * us[k], p.c @ cov @ p.c.T + p.r
        before, seen = (mean, cov, innovation, S), ~np.isnan(y)
        if seen.any():
            s = S[np.ix_(seen, seen)]
            gain = np.linalg.solve(s, p.c[seen] @ cov).T
            mean, cov = mean + gain @ innovation[seen], cov - gain @ s @ gain.T
            total += multivariate_normal.logpdf(innovation[seen], cov=s)
        rows.append((*before, mean, cov))
    return Exact(*map(np.array, zip(*rows, strict=True)), total)


def tolerance(method, deterministic=1e-6):
    """For quantities of order one. The Monte Carlo bound is five standard errors of a mean,
    at an effective sample size of a quarter of the count."""
    return 5 / np.sqrt(COUNT / 4) if method.draws else deterministic


def assert_matches(estimate, exact, atol):
    found = (
        *(estimate.predicted.mean, estimate.predicted.cov),
        *(estimate.innovation, estimate.innovation_cov),
        *(estimate.mean, estimate.cov, estimate.log_likelihood),
    )
    for name, value, expected in zip(Exact._fields, found, exact, strict=True):
        np.testing.assert_allclose(value, expected, rtol=0, atol=atol, err_msg=name)


def assert_equal_trees(found, expected, tolerance=1e-10):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance, strict=True)


def central_difference(function, step=1e-5):
    """The central difference of a function at 0."""
    return (function(step) - function(-step)) / (2 * step)


def posterior(p, ts=TS, ys=YS, us=US, *, method=None, hold="zero", discretise=discretise):
    """The exact mean (N, n) and covariance (N, n, N, n) of all the states, by one conditioning."""
    rows, n = len(ts), len(p.mean)
    means, maps, sources = [p.mean], [np.eye(n, rows * n)], [p.cov]
    for k in range(1, rows):
        held = isinstance(method, cdf.AugmentedUKF)
        transition, step, ramp, noise = discretise(p, ts[k] - ts[k - 1], held)
        rise = us[k] - us[k - 1] if hold == "linear" else 0
        means.append(transition @ means[-1] + step * us[k - 1] + ramp * rise)
        maps.append(transition @ maps[-1] + np.eye(n, rows * n, k * n))
        sources.append(noise)
    mean, cov = np.ravel(means), np.vstack(maps) @ block_diag(*sources) @ np.vstack(maps).T
    seen = ~np.isnan(ys).ravel()
    sensors, noise = np.kron(np.eye(rows), p.c)[seen], np.kron(np.eye(rows), p.r)[seen][:, seen]
    gain = np.linalg.solve(sensors @ cov @ sensors.T + noise, sensors @ cov).T
    mean += gain @ ((ys - np.outer(us, p.d)).ravel()[seen] - sensors @ mean)
    return mean.reshape(rows, n), (cov - gain @ sensors @ cov).reshape(rows, n, rows, n)


def assert_smoothed(estimate, exact, atol):
    mean, cov = exact
    np.testing.assert_allclose(estimate.mean, mean, rtol=0, atol=atol)
    np.testing.assert_allclose(estimate.cov, np.einsum("kikj->kij", cov), rtol=0, atol=atol)

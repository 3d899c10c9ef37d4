"""Random small models at their edges, against SciPy and its one-sided differences.

Each draw puts some numbers at exactly zero: states, rates, noises, variances and gaps. It then
moves all the numbers in one random direction, which leads inwards from each edge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cdfilter_jax as cdf

YS = np.array([0.3, -0.2, np.nan, 0.4])
DRAWS = 30


def solved(rates, start, first, last):
    if last == first:
        return start
    return solve_ivp(rates, (first, last), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


def often_zero(rng, values):
    """Set all, some or none of the values to zero."""
    return values * (rng.random(np.shape(values)) < rng.choice([0, 0.5, 1]))


def assert_follows(found, reference, p, direction, seed):
    """The differences are of order 2, and their error is far below the tolerance."""
    step, (value, gradient) = 1e-5, found(p)
    at = [
        reference(jax.tree.map(lambda x, d, k=k: x + k * step * d, p, direction)) for k in range(3)
    ]
    slope = sum(np.sum(g * d) for g, d in zip(gradient, direction, strict=True))
    assert value == pytest.approx(at[0], abs=1e-5), seed
    expected = (4 * at[1] - 3 * at[0] - at[2]) / (2 * step)
    assert slope == pytest.approx(expected, rel=1e-3, abs=1e-3), seed


class Swing(NamedTuple):
    """dx = (a sin x + push) dt + diag(noise) dw, whose first state is measured."""

    a: np.ndarray
    push: np.ndarray
    noise: np.ndarray
    mean: np.ndarray
    variances: np.ndarray
    gaps: np.ndarray


def swing_by_scipy(p):
    def rates(t, y):
        mean, cov, A = y[:2], y[2:].reshape(2, 2), p.a * np.cos(y[:2])
        return np.append(p.a @ np.sin(mean) + p.push, A @ cov + cov @ A.T + np.diag(p.noise**2))

    mean, cov, total = p.mean, np.diag(p.variances), 0
    for y, gap in zip(YS, [0, *p.gaps], strict=True):
        state = solved(rates, np.append(mean, cov), 0, gap)
        mean, cov = state[:2], state[2:].reshape(2, 2)
        if not np.isnan(y):
            s, error = cov[0, 0] + 1, y - mean[0]
            total -= (np.log(2 * np.pi * s) + error**2 / s) / 2
            mean, cov = mean + cov[0] * error / s, cov - np.outer(cov[0], cov[0]) / s
    return total + mean.sum() + cov.sum()


def swing_by_filter(p, method):
    model = cdf.Model(
        lambda t, x, u, p: p.a @ jnp.sin(x) + p.push,
        lambda t, x, u, p: jnp.diag(p.noise),
        lambda t, x, u, p: x[0],
        1,
        lambda p: cdf.Gaussian(p.mean, p.variances),
        p,
    )
    found = cdf.filter(model, method, cdf.Data(jnp.append(0, jnp.cumsum(p.gaps)), YS))
    return found.log_likelihood + found.mean[-1].sum() + found.cov[-1].sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", [cdf.EKF()], ids=["EKF"])
def test_a_model_at_rest_at_zero_variance_or_on_a_tie_has_its_derivatives(method):
    found = jax.jit(jax.value_and_grad(lambda p: swing_by_filter(p, method)))
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        turn = rng.uniform(0.5, 3) * np.array([[0, 1], [-1, 0]])
        a = often_zero(rng, np.diag(-rng.random(2))) + turn * (seed % 5 > 0)
        rest = (often_zero(rng, rng.random(2) / 2) for _ in range(4))
        p = Swing(a, *rest, 4 * rng.random(3) * (rng.random(3) < 0.7))
        direction = Swing(*(rng.random(x.shape) for x in p))
        assert_follows(found, swing_by_scipy, p, direction, seed)


class Tanks(NamedTuple):
    """Two tanks in a row, with a floor and a rim. A pump fills or drains the first."""

    rates: np.ndarray
    above_floor: np.ndarray
    floor: np.ndarray
    rim: np.ndarray
    pump: np.ndarray


def flows(x, u, p):
    return [u - p.rates[0] * x[0], p.rates[0] * x[0] - p.rates[1] * x[1] + 0.1]


def tanks_by_scipy(p):
    def rates(t, x):
        f = np.array(flows(np.clip(x, p.floor, p.rim), np.interp(t, [0, 2, 4], p.pump), p))
        return np.where(((x <= p.floor) & (f < 0)) | ((x >= p.rim) & (f > 0)), 0, f)

    x = p.floor + p.above_floor
    for first in np.arange(0, 4, 0.25):
        x = np.clip(solved(rates, x, first, first + 0.25), p.floor, p.rim)
    return x @ [1, 0.7]


def tanks_by_filter(p):
    model = cdf.Model(
        lambda t, x, u, p: flows(x, u, p),
        0,
        lambda t, x, u, p: x[0],
        1,
        cdf.Gaussian(p.floor + p.above_floor, 0),
        p,
        bounds=(p.floor, p.rim),
    )
    data = cdf.Data([0, 2, 4], np.full(3, np.nan), p.pump, hold="linear")
    return cdf.filter(model, cdf.EKF(), data).mean[-1] @ np.array([1, 0.7])


@pytest.mark.slow
def test_a_model_on_its_bounds_has_its_derivatives():
    found = jax.jit(jax.value_and_grad(tanks_by_filter))
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        zeros = (often_zero(rng, rng.random(shape) / 2) for shape in (2, 2, ()))
        p = Tanks(*zeros, np.array(1 + rng.random()), 1.5 * rng.normal(size=3))
        direction = Tanks(*(rng.random(np.shape(x)) for x in p))
        assert_follows(found, tanks_by_scipy, p, direction, seed)

"""A wide prior is how people say "unknown". Narrow directions must survive it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, KINDS, only, over, tolerance

import cdfilter_jax as cdf

RATE, TS = np.pi / 6, np.arange(24.0)
YS = 5 + np.sin(RATE * TS) + 0.1 * (-1) ** TS


def tide(t, x, u, p):
    """The tiny term keeps the model from counting as linear."""
    return jnp.array([0, RATE * x[2], -RATE * x[1]]) + 1e-30 * jnp.sin(x)


def gauge(t, x, u, p):
    return x[0] + x[1]


def tidal(variance):
    return cdf.Model(tide, 0, gauge, 0.01, cdf.Gaussian(np.zeros(3), variance))


def least_squares(variance):
    """The log-likelihood, and the smoothed means and standard deviations, by ridge regression."""
    cos, sin, one = np.cos(RATE * TS), np.sin(RATE * TS), np.ones(24)
    turns = np.array([[one, 0 * one, 0 * one], [0 * one, cos, sin], [0 * one, -sin, cos]])
    design = np.column_stack([one, cos, sin])
    cov = np.linalg.inv(design.T @ design / 0.01 + np.eye(3) / variance)
    mean = cov @ design.T @ YS / 0.01
    misfit = np.sum((YS - design @ mean) ** 2) / 0.01 + mean @ mean / variance
    volume = 24 * np.log(2 * np.pi * 0.01) + 3 * np.log(variance) - np.linalg.slogdet(cov)[1]
    variances = np.einsum("ijt,jk,ikt->ti", turns, cov, turns)
    return -(misfit + volume) / 2, np.einsum("ijt,j->ti", turns, mean), np.sqrt(variances)


def assert_right(estimate, variance, fraction):
    """The estimate errs by at most that fraction of a standard deviation."""
    log_likelihood, mean, std = least_squares(variance)
    assert estimate.log_likelihood == pytest.approx(log_likelihood, abs=10 * fraction)
    np.testing.assert_allclose(np.array(estimate.mean) / std, mean / std, atol=fraction, rtol=0)
    np.testing.assert_allclose(estimate.std, std, rtol=fraction)


def test_the_reference_for_wide_priors_has_the_known_value():
    assert least_squares(1e6)[0] == pytest.approx(-10.49745, abs=1e-5)


@over(only("EKF", "UKF-root", "AugmentedUKF"))
@pytest.mark.parametrize(("variance", "fraction"), [(1e2, 1e-4), (1e6, 1e-4), (1e10, 1e-2)])
def test_filter_and_smoother_keep_the_narrow_directions(method, variance, fraction):
    assert_right(cdf.smooth(tidal(variance), method, cdf.Data(TS, YS)), variance, fraction)


@over(only("EKF", "EKF-root", "UKF"), quick=[])
@pytest.mark.parametrize("variance", [1, 1e2, 1e4, 1e6, 1e10])
def test_a_wide_prior_in_float32_is_right_or_loud(method, variance):
    with jax.enable_x64(False):
        estimate = jax.jit(cdf.smooth)(tidal(variance), method, cdf.Data(TS, YS))
        if estimate.status.ok:
            assert_right(estimate, variance, 0.05)
        else:
            assert variance > (1e6 if getattr(method, "square_root", False) else 1)
            assert "float64" in estimate.status.message


def test_a_prior_too_wide_for_float64_gets_no_advice_to_use_float64():
    with pytest.raises(cdf.FilterError, match="`square_root=True`") as caught:
        cdf.smooth(tidal(1e16), cdf.EKF(), cdf.Data(TS, YS))
    assert "float64" not in str(caught.value)


def still(t, x, u, p):
    return 0 * x


def compass(t, x, u, p):
    return jnp.where(p, jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0])), x[0])


@pytest.mark.slow
@over(KINDS)
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("variance", [np.pi**2 / 3, 30.0, 1e4])
def test_an_unknown_heading_is_found_from_its_sensor(method, wraps, variance):
    """Particles keep the modes a turn apart, each of which is the Kalman filter's."""
    method = dataclasses.replace(method, solver=cdf.Euler(1))
    prior = cdf.Gaussian(np.zeros(4), [variance, 1, 1, 1])
    model = cdf.Model(still, 0, compass, 0.01, prior, np.array(wraps), angles=[0])
    estimate = cdf.filter(model, method, cdf.Data([0], [1]), key=KEY, keep_particles=method.draws)
    mean, std = estimate.mean[0, 0], estimate.std[0, 0]
    if method.draws:
        headings = np.angle(np.exp(1j * np.array(estimate.particles[0, :, 0])))
        weights = None if estimate.weights is None else estimate.weights[0]
        mean = np.average(headings, weights=weights)
        std = np.sqrt(np.average((headings - mean) ** 2, weights=weights))
    gain = variance / (variance + 0.01)
    np.testing.assert_allclose([mean, std], [gain, 0.1 * gain**0.5], atol=tolerance(method) / 5)


@pytest.mark.slow
def test_a_wide_angle_has_a_gradient():
    def log_likelihood(variance):
        model = cdf.Model(still, 0, compass, 1, cdf.Gaussian(0, variance), True, angles=[0])
        method = dataclasses.replace(cdf.UKF(), solver=cdf.Euler(1))
        return cdf.filter(model, method, cdf.Data([0], [0])).log_likelihood

    assert jax.jit(jax.grad(log_likelihood))(99.0) == pytest.approx(-1 / 200)

"""Sensors that a plain update does badly with: precise, nonlinear, or not Gaussian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    COUNT,
    GAUSSIAN_KINDS,
    KEY,
    METHODS,
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_matches,
    assert_smoothed,
    kalman,
    model_of,
    only,
    over,
    posterior,
    tolerance,
)
from scipy import stats
from scipy.optimize import brentq

import cdfilter_jax as cdf

GRID = np.linspace(-8, 8, 16001)
PARTICLES = cdf.ParticleFilter(COUNT, solver=cdf.Euler(1))


def still(measurement, noise, prior=(0, 1), **options):
    return cdf.Model(
        lambda t, x, u, p: 0 * x, 0, measurement, noise, cdf.Gaussian(*prior), **options
    )


def by_quadrature(likelihood):
    """The mean, the standard deviation, the lower quartile and the log-evidence, from N(0, 1)."""
    mass = stats.norm.pdf(GRID) * likelihood * (GRID[1] - GRID[0])
    weights = mass / mass.sum()
    mean, quartile = weights @ GRID, np.interp(0.25, np.cumsum(weights), GRID)
    return mean, np.sqrt(weights @ (GRID - mean) ** 2), quartile, np.log(mass.sum())


def summary(model, method, y):
    found = cdf.filter(model, method, cdf.Data([0], [y]), key=KEY, keep_particles=True)
    return found.mean[0, 0], found.std[0, 0], found.quantile(0.25)[0, 0], found.log_likelihood


def counts(t, x, u, p, y):
    return jax.scipy.stats.poisson.logpmf(y, jnp.exp(x[0]) * jnp.array([1.0, 2.0]))


COUNTER = still(
    lambda t, x, u, p: jnp.exp(x[0]) * jnp.array([1.0, 2.0]), 1, measurement_log_density=counts
)


@pytest.mark.parametrize("proposal", ["bootstrap", pytest.param("guided", marks=pytest.mark.slow)])
def test_a_density_of_counts_with_a_missing_channel(proposal):
    method = dataclasses.replace(PARTICLES, proposal=proposal)
    exact = by_quadrature(stats.poisson.pmf(5, 2 * np.exp(GRID)))
    np.testing.assert_allclose(summary(COUNTER, method, [np.nan, 5]), exact, atol=tolerance(method))


def test_an_impossible_count_is_an_error():
    with pytest.raises(cdf.FilterError, match="zero at every particle"):
        summary(COUNTER, PARTICLES, [1, -1])


@over({"EnKF": METHODS["EnKF"]})
def test_an_ensemble_refuses_a_density(method):
    with pytest.raises(ValueError, match="measurement_log_density"):
        cdf.filter(COUNTER, method, cdf.Data([0], [[1, 2]]), key=KEY)


@pytest.mark.slow
def test_guided_particles_survive_a_precise_sensor_with_two_modes():
    model = still(lambda t, x, u, p: x**2, 0.01**2)
    guided = dataclasses.replace(PARTICLES, proposal="guided")
    exact = by_quadrature(stats.norm.pdf(1, GRID**2, 0.01))
    np.testing.assert_allclose(summary(model, guided, 1), exact, atol=tolerance(guided))
    blind, led = (cdf.filter(model, x, cdf.Data([0], [1]), key=KEY) for x in (PARTICLES, guided))
    assert led.effective_size[0] > 3 * blind.effective_size[0]


@pytest.mark.slow
def test_guided_and_regularised_particles_approach_kalman_s_filter_and_smoother():
    method = cdf.ParticleFilter(COUNT, proposal="guided", regularization=1, resample_below=1)
    call = model_of(OSCILLATOR), method, cdf.Data(TS, YS, US)
    assert_matches(cdf.filter(*call, key=KEY), kalman(OSCILLATOR), tolerance(method))
    assert_smoothed(cdf.smooth(*call, key=KEY), posterior(OSCILLATOR), tolerance(method))


@pytest.mark.slow
def test_regularisation_parts_the_copies_of_a_constant():
    model, data = still(lambda t, x, u, p: x, 1), cdf.Data(np.arange(99), np.ones(99))
    method = dataclasses.replace(PARTICLES, regularization=1)
    state = cdf.filter(model, method, data, key=KEY).state
    assert len(np.unique(state.particles)) == COUNT
    np.testing.assert_allclose([state.mean[0], state.std[0]], [0.99, 0.1], atol=0.1 * 0.07)


def test_quantiles_need_the_particles():
    with pytest.raises(ValueError, match="keep_particles=True"):
        cdf.filter(COUNTER, PARTICLES, cdf.Data([0], [[1, 2]]), key=KEY).quantile(0.5)


@over(GAUSSIAN_KINDS)
def test_iterated_updates_find_what_a_saturating_sensor_says(method):
    """From 3, whole Gauss–Newton steps on an arctangent diverge."""
    model = still(lambda t, x, u, p: jnp.arctan(x), 0.01**2, prior=(3, 4))
    mode = brentq(lambda x: (x - 3) / 4 + (np.arctan(x) - 0.2) / (1 + x**2) / 0.01**2, 0, 1)
    std = (1 / 4 + (1 + mode**2) ** -2 / 0.01**2) ** -0.5
    method = dataclasses.replace(method, iterations=12, solver=cdf.Euler(1))
    found = cdf.filter(model, method, cdf.Data([0], [0.2]))
    # Sigma points aim at the posterior's mean, which is within std² of its mode.
    atol = 1e-8 if isinstance(method, cdf.EKF) else std**2
    np.testing.assert_allclose([found.mean[0, 0], found.std[0, 0]], [mode, std], atol=atol)


@over(only("UKF"))
def test_iterated_updates_change_nothing_on_a_linear_model(method):
    method = dataclasses.replace(method, iterations=3)
    estimate = cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US))
    assert_matches(estimate, kalman(OSCILLATOR), 1e-6)

"""Random linear models, gaps, missing patterns and units, against the closed-form filter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import (
    COUNT,
    GAUSSIAN_KINDS,
    KEY,
    KINDS,
    SAMPLED,
    TS,
    US,
    YS,
    Linear,
    assert_matches,
    in_units,
    kalman,
    model_of,
    only,
    over,
)

import cdfilter_jax as cdf

ROWS = 6
SEEDS = st.integers(0, 2**32 - 1)


def random_model(rng, least_noise):
    """Three states that decay and turn, with two noises, and a prior of any rank."""
    damping, turning, sensors = rng.normal(size=(3, 3, 3))
    start = rng.normal(size=(3, rng.integers(0, 4))) / 2
    return Linear(
        a=(turning - turning.T - damping @ damping.T) / 3,
        b=rng.normal(size=3),
        g=rng.normal(size=(3, 2)) / 3 * (rng.random((3, 1)) < 0.7),
        c=rng.normal(size=(3, 3)) / 2,
        d=rng.normal(size=3),
        r=sensors @ sensors.T / 3 + least_noise * np.eye(3),
        mean=rng.normal(size=3),
        cov=start @ start.T,
    )


def random_record(rng, p, longest):
    """Each value lies about a standard deviation from what the exact filter expects."""
    gaps = 10 ** rng.uniform(-4, np.log10(longest), ROWS) * (rng.random(ROWS) < 0.8)
    ts, us, ys = np.cumsum(gaps), rng.normal(size=ROWS), np.zeros((ROWS, 3))
    for k in range(ROWS):
        exact = kalman(p, ts[: k + 1], ys[: k + 1], us)
        surprise = np.linalg.cholesky(exact.innovation_cov[k]) @ rng.uniform(-1, 1, 3)
        ys[k] = np.where(rng.random(3) < 0.6, surprise - exact.innovation[k], np.nan)
    return ts, ys, us


def assert_agrees_in_random_units(rng, method, p, record, exact, atol):
    states, sensors, (clock, *_) = 10 ** rng.uniform(-9, 9, (3, 3))
    ts, ys, us = record
    data = cdf.Data(ts * clock, ys * sensors, us)
    estimate = cdf.filter(model_of(in_units(p, states, sensors, clock)), method, data, key=KEY)
    size = np.maximum(1, np.sqrt(np.diagonal(exact.predicted_cov, axis1=1, axis2=2)))
    mean_errors = (np.array(estimate.mean) / states - exact.mean) / size
    cov_errors = np.array(estimate.cov) / np.outer(states, states) - exact.cov
    assert np.abs(mean_errors).max() < atol
    assert np.abs(cov_errors / size[:, :, None] / size[:, None]).max() < atol
    shift = np.isfinite(ys).sum(axis=0) @ np.log(sensors)
    assert abs(estimate.log_likelihood + shift - exact.log_likelihood) < atol


@over(GAUSSIAN_KINDS | only("AugmentedUKF"))
@settings(max_examples=30)
@given(SEEDS)
def test_gaussian_filters_equal_the_closed_form(method, seed):
    rng = np.random.default_rng(seed)
    p = random_model(rng, least_noise=0.01)
    record = random_record(rng, p, longest=100)
    assert_agrees_in_random_units(rng, method, p, record, kalman(p, *record, method=method), 1e-6)


@pytest.mark.slow
@over(SAMPLED)
@settings(max_examples=5)
@given(SEEDS)
def test_sampled_filters_approach_the_closed_form(method, seed):
    rng = np.random.default_rng(seed)
    p = random_model(rng, least_noise=0.5)
    record = random_record(rng, p, longest=3)
    assert_agrees_in_random_units(rng, method, p, record, kalman(p, *record), 10 / np.sqrt(COUNT))


@over(KINDS, quick=[])
@settings(max_examples=5)
@given(SEEDS, st.integers(0, 2))
def test_a_missing_channel_equals_a_model_without_that_sensor(method, seed, missing):
    rng = np.random.default_rng(seed)
    p, kept = random_model(rng, least_noise=0.5), np.arange(3) != missing
    fewer = p._replace(c=p.c[kept], d=p.d[kept], r=p.r[np.ix_(kept, kept)])
    y = p.c @ p.mean + rng.uniform(-1, 1, 3)
    ys = np.vstack([np.where(kept, y, np.nan), np.full((ROWS - 1, 3), np.nan)])
    whole = cdf.filter(model_of(p), method, cdf.Data(np.zeros(ROWS), ys, np.zeros(ROWS)), key=KEY)
    start = cdf.init(model_of(fewer), method, 0, key=KEY)
    state, info = cdf.update(model_of(fewer), method, start, y[kept], 0.0)
    # An ensemble perturbs each channel with other draws once they are numbered differently.
    atol = 5 / np.sqrt(COUNT) if isinstance(method, cdf.EnKF) else 1e-10
    np.testing.assert_allclose(whole.mean[0], state.mean, atol=atol)
    np.testing.assert_allclose(whole.cov[0], state.cov, atol=atol)
    np.testing.assert_allclose(whole.log_likelihood, info.log_likelihood, atol=1e-10)


def many_states(n=30):
    normal = np.random.default_rng(0).normal
    a, g, c = normal(size=(n, n)) / n - np.eye(n), normal(size=(n, 3)) / 3, normal(size=(2, n)) / n
    return Linear(a, normal(size=n), g, c, np.zeros(2), np.eye(2), normal(size=n), np.eye(n))


@pytest.mark.slow
def test_many_states_equal_the_closed_form():
    """They take their own way to A P, and their own check of the covariance."""
    linear = many_states()
    linear.cov[0, 0] = 0
    estimate = cdf.filter(model_of(linear), cdf.EKF(), cdf.Data(TS, YS, US))
    assert_matches(estimate, kalman(linear), 1e-6)


@pytest.mark.slow
def test_an_invalid_covariance_of_many_states_is_refused():
    linear = many_states()
    linear.cov[3, 20] = linear.cov[20, 3] = 1.01
    with pytest.raises(cdf.FilterError, match="`prior` is not"):
        cdf.filter(model_of(linear), cdf.EKF(), cdf.Data(TS, YS, US))

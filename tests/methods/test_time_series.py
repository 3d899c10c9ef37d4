"""ARIMA models have an exact sensor, and often a wide prior. They run with the defaults."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov, toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import cdfilter_jax as cdf


def transition(t, x, u, p, dt):
    return p["T"] @ x


def noise(t, x, u, p, dt):
    return p["Q"]


def sensor(t, x, u, p):
    return p["z"] @ x


def model_of(T, Q, z, cov):
    prior, params = cdf.Gaussian(np.zeros(len(T)), cov), {"T": T, "Q": Q, "z": z}
    return cdf.Model(None, None, sensor, 0, prior, params, dynamics=cdf.Discrete(transition, noise))


def arma(ar, ma, size):
    """Harvey's form, whose first state is the series."""
    T, loads = np.eye(size, k=1), np.pad([1, *ma], (0, size - len(ma) - 1))
    T[: len(ar), 0] = ar
    return T, np.outer(loads, loads)


@pytest.mark.parametrize(
    ("ar", "ma", "missing"),
    [([0.6], [0.4], []), ([0.5, -0.3], [], [10, 11, 50]), ([], [-0.8], [99]), ([0.9], [2.0], [])],
)
def test_an_arma_model_is_smoothed_to_its_conditional_moments(ar, ma, missing):
    rows, (T, Q) = 100, arma(ar, ma, 2)
    stationary = solve_discrete_lyapunov(T, Q)
    ys = lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(0).normal(size=rows))
    ys[missing] = np.nan
    lagged = [np.linalg.matrix_power(T, lag) @ stationary for lag in range(rows)]
    joint = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(rows)] for i in range(rows)]
    )
    seen = 2 * np.flatnonzero(~np.isnan(ys))
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen]).T
    model = model_of(T, Q, np.eye(2)[0], stationary)
    found = cdf.smooth(model, cdf.EKF(), cdf.Data(np.arange(rows), ys))
    # A mode that has decayed to ε^⅔ is passed over, which leaves errors of about ε^⅓ = 6e-6.
    np.testing.assert_allclose(found.mean.ravel(), gain @ ys[seen // 2], atol=2e-5)
    variances = np.diag(joint - gain @ joint[seen])
    np.testing.assert_allclose(found.std.ravel() ** 2, variances, atol=2e-5)


def seasonal(theta, seasonal_theta, period, sigma, width):
    """ARIMA(0, 1, 1)(0, 1, 1), whose states are those of the MA part and the last values."""
    ma = np.convolve([1, theta], [1, *np.zeros(period - 1), seasonal_theta])
    differences = np.convolve([1, -1], [1, *np.zeros(period - 1), -1])
    own, size = len(ma), 2 * len(ma) - 1
    T, Q, cov = np.eye(size, k=-1), np.zeros((size, size)), width * np.eye(size)
    T[:own, :own], unit = arma([], ma[1:], own)
    Q[:own, :own] = sigma**2 * unit
    cov[:own, :own] = solve_discrete_lyapunov(T[:own, :own], Q[:own, :own])
    T[own] = z = np.concatenate([np.eye(own)[0], -differences[1:]])
    return model_of(T, Q, z, cov), ma, differences


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theta", "seasonal_theta", "sigma", "width"),
    [(-0.4, -0.56, 0.04, 1e6), (0.5, -0.9, 1.0, 1e7), (0.0, 0.0, 1e-3, 1e3)],
)
def test_the_airline_model_has_the_likelihood_of_its_differences(
    theta, seasonal_theta, sigma, width
):
    """The first 13 values fix the integrals, and under a wide prior tell nothing of the rest."""
    model, ma, differences = seasonal(theta, seasonal_theta, 12, sigma, width)
    ys = sigma * (lfilter(ma, differences, np.random.default_rng(1).normal(size=144)) + 10)
    found = cdf.filter(model, cdf.EKF(), cdf.Data(np.arange(144), ys))
    errors, variances = found.innovation[13:, 0], found.innovation_cov[13:, 0, 0]
    autocovariances = np.pad(np.correlate(ma, ma, "full")[13:], (0, 131 - 14))
    expected = multivariate_normal.logpdf(
        np.convolve(ys, differences, "valid"), cov=sigma**2 * toeplitz(autocovariances)
    )
    total = -np.sum(np.log(2 * np.pi * variances) + errors**2 / variances) / 2
    assert total == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e-2, 1e2, 1e6])
def test_smoothing_the_airline_model_is_right_or_loud(width):
    """Given all the values, each state that holds an earlier value is that value."""
    model, ma, differences = seasonal(-0.4, -0.56, 12, 0.04, width)
    ys = 0.04 * lfilter(ma, differences, np.random.default_rng(1).normal(size=144))
    try:
        found = cdf.smooth(model, cdf.EKF(), cdf.Data(np.arange(144), ys))
    except cdf.FilterError as error:
        assert "exact sensor" in str(error)  # noqa: PT017
    else:
        np.testing.assert_allclose(found.mean[1:, 14], ys[:-1], atol=1e-5)
        np.testing.assert_allclose(
            found.mean[13:, 0], np.convolve(ys, differences, "valid"), 0, 1e-5
        )

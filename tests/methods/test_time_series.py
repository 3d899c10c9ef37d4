"""ARIMA models have an exact sensor, and often a wide prior. They run with the defaults."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, slow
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


ROWS = 100


def conditional_moments(ar, ma, ys):
    """Regress an ARMA model's two states at all rows on all its values."""
    T, Q = arma(ar, ma, 2)
    stationary = solve_discrete_lyapunov(T, Q)
    lagged = [np.linalg.matrix_power(T, lag) @ stationary for lag in range(ROWS)]
    joint = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(ROWS)] for i in range(ROWS)]
    )
    seen = 2 * np.flatnonzero(~np.isnan(ys))
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen]).T
    return (gain @ ys[seen // 2]).reshape(-1, 2), np.diag(joint - gain @ joint[seen]).reshape(-1, 2)


def series(ar, ma):
    return lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(0).normal(size=ROWS))


@pytest.mark.parametrize(
    ("ar", "ma", "missing"),
    [([0.6], [0.4], []), ([0.5, -0.3], [], [10, 11, 50]), ([], [-0.8], [99]), ([0.9], [2.0], [])],
)
def test_an_arma_model_is_smoothed_to_its_conditional_moments(ar, ma, missing):
    (T, Q), ys = arma(ar, ma, 2), series(ar, ma)
    ys[missing] = np.nan
    model = model_of(T, Q, np.eye(2)[0], solve_discrete_lyapunov(T, Q))
    found = cdf.smooth(model, cdf.EKF(), cdf.Data(np.arange(ROWS), ys))
    mean, variances = conditional_moments(ar, ma, ys)
    np.testing.assert_allclose(found.mean, mean, atol=1e-9)
    np.testing.assert_allclose(found.std**2, variances, atol=1e-9)


@pytest.mark.parametrize("method", [cdf.EKF(), slow(cdf.EKF(square_root=True))], ids=["P", "LDL"])
@pytest.mark.parametrize(("ar", "ma"), [(0.5, 0.4), (0.9, 0.7), (-0.3, -0.95), (0.2, 0.05)])
def test_an_arima_model_is_smoothed_as_its_differences_are(ar, ma, method):
    """Under a wide prior on the level, the first value tells nothing of the first difference."""
    T, Q, cov = np.zeros((3, 3)), np.zeros((3, 3)), 1e7 * np.eye(3)
    T[1:, 1:], Q[1:, 1:] = arma([ar], [ma], 2)
    cov[1:, 1:] = solve_discrete_lyapunov(T[1:, 1:], Q[1:, 1:])
    T[0], differences = [1, 1, 0], series([ar], [ma])
    data = cdf.Data(np.arange(ROWS), np.cumsum(differences))
    found = cdf.smooth(model_of(T, Q, T[0], cov), method, data)
    mean, variances = conditional_moments([ar], [ma], np.r_[np.nan, differences[1:]])
    np.testing.assert_allclose(found.mean[:, 1:], mean, atol=1e-5)
    np.testing.assert_allclose(found.std[:, 1:] ** 2, variances, atol=1e-5)
    assert found.std[0, 0] ** 2 == pytest.approx(variances[0, 0], abs=1e-5)


@pytest.mark.slow
def test_an_exact_sensor_is_smoothed_across_jumps_and_with_a_lag():
    """A jump that doubles the state at each row turns the map T / 2 into T."""
    (T, Q), ys = arma([0.6], [0.4], 2), series([0.6], [0.4])
    model = model_of(T / 2, Q, np.eye(2)[0], solve_discrete_lyapunov(T, Q))
    model = dataclasses.replace(model, jump=lambda t, x, u, p, factor: factor * x)
    data = cdf.Data(np.arange(ROWS), ys, events=np.full(ROWS, 2.0))
    found = cdf.smooth(model, cdf.EKF(), data, lag=3)
    for row in 0, 50:
        mean, variances = conditional_moments(
            [0.6], [0.4], np.where(data.ts <= row + 3, ys, np.nan)
        )
        np.testing.assert_allclose(found.mean[row], mean[row], atol=1e-9)
        np.testing.assert_allclose(found.std[row] ** 2, variances[row], atol=1e-9)


@pytest.mark.slow
def test_the_paths_of_an_arma_model_pass_through_its_values():
    (T, Q), ys = arma([0.6], [0.4], 2), series([0.6], [0.4])
    model = model_of(T, Q, np.eye(2)[0], solve_discrete_lyapunov(T, Q))
    found = cdf.smooth(model, cdf.EKF(), cdf.Data(np.arange(ROWS), ys), paths=4000, key=KEY)
    np.testing.assert_allclose(found.paths[:, :, 0], np.tile(ys, (4000, 1)), atol=1e-5)
    variance = conditional_moments([0.6], [0.4], ys)[1][0, 1]
    assert found.paths[:, 0, 1].var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_a_smoothed_shock_has_its_derivative_in_the_moving_average():
    ys = series([0.9], [0.7])

    def shock(theta):
        T, loads = jnp.array([[0.9, 1], [0, 0]]), jnp.array([1, theta])
        Q = jnp.outer(loads, loads)
        cov = jnp.linalg.solve(jnp.eye(4) - jnp.kron(T, T), Q.ravel()).reshape(2, 2)
        model = model_of(T, Q, np.eye(2)[0], (cov + cov.T) / 2)
        return cdf.smooth(model, cdf.EKF(), cdf.Data(np.arange(ROWS), ys)).mean[0, 1]

    ahead, behind = (conditional_moments([0.9], [x], ys)[0][0, 1] for x in (0.70001, 0.69999))
    assert jax.jit(jax.grad(shock))(0.7) == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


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
def test_the_airline_model_is_smoothed(width):
    """Given all the values, each state that holds an earlier value is that value."""
    model, ma, differences = seasonal(-0.4, -0.56, 12, 0.04, width)
    ys = 0.04 * lfilter(ma, differences, np.random.default_rng(1).normal(size=144))
    found = cdf.smooth(model, cdf.EKF(), cdf.Data(np.arange(144), ys))
    np.testing.assert_allclose(found.mean[1:, 14], ys[:-1], atol=1e-5)
    np.testing.assert_allclose(found.mean[13:, 0], np.convolve(ys, differences, "valid"), 0, 1e-5)

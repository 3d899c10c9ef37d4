"""`Adaptive`, and models whose rates lie far apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    KEY,
    OSCILLATOR,
    TS,
    US,
    YS,
    Linear,
    assert_matches,
    central_difference,
    kalman,
    model_of,
)
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import cdfilter_jax as cdf
from cdfilter_jax._numerics.implicit import inverse, lyapunov_solver

MU, STIFF = 1000.0, cdf.Adaptive(stiff=True)


def van_der_pol(t, x, u, p):
    return velocity(t, x)


def velocity(t, x):
    return [x[1], MU * (1 - x[0] ** 2) * x[1] - x[0]]


def jacobian(a, b):
    return np.array([[0, 1], [-2 * MU * a * b - 1, MU * (1 - a**2)]])


def true_path(ts):
    options = {"rtol": 1e-11, "atol": 1e-14, "jac": lambda t, x: jacobian(*x)}
    return solve_ivp(velocity, (0, ts[-1]), [2, 0], "LSODA", ts, **options).y.T


def radau_in_parts(start, end, mean, cov, noise):
    """Across a jump the covariance's entries lose their digits, so a factor is carried."""

    def rates(t, y):
        (a, b), factor, added = y[:2], y[2:6].reshape(2, 2), y[6:].reshape(2, 2)
        A = jacobian(a, b)
        AQ = A @ added
        return [*velocity(t, y), *(A @ factor).ravel(), *(AQ + AQ.T + noise).ravel()]

    factor = np.linalg.cholesky(cov)
    for gap in np.diff(solve_ivp(velocity, (start, end), mean, "Radau", rtol=1e-4).t):
        first = [*mean, *factor.ravel(), 0, 0, 0, 0]
        y = solve_ivp(rates, (0, gap), first, "Radau", rtol=1e-10, atol=1e-14).y[:, -1]
        variances, axes = np.linalg.eigh(y[6:].reshape(2, 2))
        wide = np.hstack([y[2:6].reshape(2, 2), axes * np.sqrt(np.abs(variances))])
        mean, factor = y[:2], np.linalg.qr(wide.T, mode="r").T
    return mean, np.linalg.norm(factor, axis=1)


def oscillator(diffusion, prior):
    return cdf.Model(van_der_pol, [0, diffusion], lambda t, x, u, p: x[0], 1e-4, prior)


@pytest.mark.slow
@pytest.mark.optimised
def test_van_der_pol_is_filtered_and_its_predictions_agree_with_radau():
    """The jump near t = 807 falls inside an interval."""
    ts, noise = np.linspace(0, 1000, 11), np.diag([0, 0.1**2])
    truth = true_path(ts)
    ys = truth[:, 0] + 0.01 * np.random.default_rng(0).normal(size=11)
    model = oscillator(0.1, cdf.Gaussian([1.9, 0], [0.01, 1e-4]))
    estimate = cdf.filter(model, cdf.EKF(solver=cdf.Adaptive(1e-8, stiff=True)), cdf.Data(ts, ys))
    assert np.abs(estimate.mean[:, 0] - truth[:, 0]).max() < 0.03
    for k in 0, 4, 8:
        start = np.array(estimate.mean[k]), np.array(estimate.cov[k])
        mean, std = radau_in_parts(ts[k], ts[k + 1], *start, noise)
        np.testing.assert_allclose(estimate.predicted.mean[k + 1], mean, rtol=1e-6)
        np.testing.assert_allclose(estimate.predicted.std[k + 1], std, rtol=1e-3)


@pytest.mark.slow
def test_a_simulated_van_der_pol_path_agrees_with_lsoda():
    ts = np.linspace(0, 1000, 11)
    run = cdf.simulate(oscillator(0, cdf.Gaussian([2, 0], 0)), ts, key=KEY, solver=STIFF)
    np.testing.assert_allclose(run.xs, true_path(ts), rtol=1e-3, atol=1e-9)


@pytest.mark.slow
def test_sampled_paths_keep_a_fast_state_s_variance():
    """Its stationary variance is 1, where an implicit Euler step would leave almost none."""
    a, g, zeros = np.array([[-1.0, 1.0], [0.0, -5e5]]), np.diag([0.5, 1e3]), np.zeros(2)
    p, count = Linear(a, zeros, g, np.eye(2), zeros, np.eye(2), zeros + 1, np.eye(2)), 2000
    estimate = cdf.filter(model_of(p), cdf.EnKF(count, solver=STIFF), cdf.Data(TS, YS, US), key=KEY)
    exact, atol = kalman(p), 5 * np.sqrt(2 / count)
    np.testing.assert_allclose(estimate.predicted.cov, exact.predicted_cov, atol=atol)
    np.testing.assert_allclose(estimate.mean, exact.mean, atol=atol)


@pytest.mark.slow
def test_the_error_follows_the_tolerance_and_the_steps_are_limited():
    def run(**settings):
        method = cdf.EKF(solver=cdf.Adaptive(**settings))
        return cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US))

    assert_matches(run(rtol=1e-12, atol=1e-14), kalman(OSCILLATOR), 1e-11)
    with pytest.raises(cdf.FilterError, match="could not reach(?s:.*)`max_steps`"):
        run(rtol=1e-12, max_steps=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (cdf.EKF(solver=cdf.Adaptive(1e-8)), 3.0),
        (cdf.EKF(solver=cdf.Adaptive(1e-8, stiff=True)), 1e5),
        (cdf.EnKF(4000, solver=STIFF), 1e5),
    ],
    ids=["explicit", "implicit", "paths"],
)
def test_the_gradient_is_the_exact_score(method, rate):
    def system(s):
        a = jnp.array([[-1.0, 1.0], [0.0, -rate]]) * (1 + s)
        return OSCILLATOR._replace(a=a, g=np.array([[0.2], [np.sqrt(rate)]]))

    def log_likelihood(s):
        return cdf.log_likelihood(model_of(system(s)), method, cdf.Data(TS, YS, US), key=KEY)

    exact = central_difference(
        lambda s: kalman(jax.tree.map(np.array, system(s))).log_likelihood, 1e-4
    )
    atol = 10 / np.sqrt(4000) if method.draws else 1e-5
    assert jax.jit(jax.grad(log_likelihood))(0.0) == pytest.approx(exact, abs=atol)


def kinetics(t, x, u=None, p=None):
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [back - slow, slow - back - fast, fast]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cdf.EKF, cdf.UKF, cdf.AugmentedUKF])
def test_robertson_s_kinetics_reach_the_published_values(kind):
    """Those of the test set of Mazzia and Magherini, at t = 10¹¹."""
    model = cdf.Model(kinetics, 0, lambda t, x, u, p: x[0], 1, cdf.Gaussian([1, 0, 0], 0))
    method = kind(solver=cdf.Adaptive(1e-7, stiff=True))
    end = cdf.filter(model, method, cdf.Data([0, 1e11], [np.nan] * 2)).mean[1]
    np.testing.assert_allclose(end, [2.083340149701255e-8, 8.333360770334713e-14, 1], rtol=1e-5)


@pytest.mark.parametrize("largest", [0.1, 1e3, 1e9])
def test_an_implicit_step_s_linear_systems_are_solved(largest):
    rng = np.random.default_rng(0)
    axes, noise = rng.normal(size=(2, 5, 5))
    z = -axes @ np.diag(np.geomspace(0.01, largest, 5)) @ np.linalg.inv(axes)
    z[0, 0] *= largest > 1  # a first pivot of zero
    np.testing.assert_allclose(inverse(jnp.asarray(z)) @ z, np.eye(5), atol=1e-12 * largest + 1e-9)
    exact = solve_continuous_lyapunov(np.eye(5) / 2 - z, noise @ noise.T)
    found = lyapunov_solver(jnp.asarray(z), reverse=False)(jnp.asarray(noise @ noise.T))
    np.testing.assert_allclose(found, exact, atol=0.01 * np.abs(exact).max())

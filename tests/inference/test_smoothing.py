"""What `smooth` and `forecast` must do with every method, and the smoothers' own options."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    COUNT,
    KEY,
    KINDS,
    METHODS,
    OSCILLATOR,
    TS,
    US,
    YS,
    Linear,
    assert_smoothed,
    central_difference,
    in_units,
    kalman,
    model_of,
    only,
    over,
    posterior,
    tolerance,
)
from scipy.optimize import least_squares
from scipy.stats import norm

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank

SMOOTHERS = KINDS | only("AugmentedUKF")  # its time update gives the smoother another transition
EKF, FUTURE, PLAN = METHODS["EKF"], np.array([5.5, 6.0, 8.0]), np.array([1.0, -2.0, 0.5])


def run(method, linear=OSCILLATOR, ts=TS, ys=YS, us=US, hold="zero", paths=COUNT, **options):
    data = cdf.Data(ts, ys, us, hold=hold)
    return cdf.smooth(model_of(linear), method, data, key=KEY, paths=paths, **options)


@over(SMOOTHERS)
def test_moments_and_paths_are_those_of_the_joint_posterior(method):
    estimate, (mean, cov) = run(method), posterior(OSCILLATOR, method=method)
    assert_smoothed(estimate, (mean, cov), tolerance(method))
    exact = kalman(OSCILLATOR, method=method)
    assert estimate.log_likelihood == pytest.approx(exact.log_likelihood, abs=tolerance(method))
    paths, sampled = np.reshape(estimate.paths, (COUNT, -1)), tolerance(METHODS["EnKF"])
    np.testing.assert_allclose(paths.mean(axis=0), mean.ravel(), atol=sampled)
    np.testing.assert_allclose(np.cov(paths.T), cov.reshape(mean.size, -1), atol=sampled)


@pytest.mark.slow
@over(SMOOTHERS)
@pytest.mark.parametrize(
    "change",
    [
        {"cov": np.zeros((2, 2)), "g": np.array([[0.0], [1.0]])},
        {"g": np.zeros((2, 1))},
        {"g": np.zeros((2, 1)), "cov": np.ones((2, 2))},
        {"g": np.array([[0.0], [1.0]]), "a": np.diag([-12.0, -0.5])},
    ],
    ids=["known start", "no noise", "rank one", "a mode dies out"],
)
def test_the_smoother_takes_singular_covariances(method, change):
    linear = OSCILLATOR._replace(**change)
    assert_smoothed(run(method, linear), posterior(linear, method=method), tolerance(method, 1e-5))


@over(only("EKF", "UKF-root", "AugmentedUKF"))
def test_the_smoother_takes_an_exact_sensor(method):
    linear, ys = OSCILLATOR._replace(r=np.diag([0.0, 0.8])), YS.copy()
    ys[3] = np.nan
    assert_smoothed(run(method, linear, ys=ys), posterior(linear, ys=ys, method=method), 1e-5)


@over(SMOOTHERS)
def test_a_change_of_units_changes_nothing_else(method):
    states, sensors = np.array([1e9, 1e-9]), np.array([1, 1e9])
    scaled = run(method, in_units(OSCILLATOR, states, sensors, 1e-9), TS * 1e-9, YS * sensors)
    np.testing.assert_allclose(np.array(scaled.mean) / states, run(method).mean, atol=1e-8)
    np.testing.assert_allclose(np.array(scaled.std) / states, run(method).std, atol=1e-8)


@over(SMOOTHERS)
def test_a_known_input_is_not_taken_for_noise(method):
    """dx = 2 dt + dw from N(0, 1), and y = 5 at t = 1, set beside a second state."""
    zero, one = np.zeros(2), np.eye(2)
    linear = Linear(0 * one, one[0], one[:, :1], one, zero, one, zero, one)
    ys = np.full((7, 2), np.nan)
    ys[-1, 0] = 5
    estimate = run(method, linear, np.array([0.0] * 6 + [1]), ys, np.full(7, 2.0))
    np.testing.assert_allclose(estimate.mean[-2:, 0], [1, 4], atol=tolerance(method))
    np.testing.assert_allclose(estimate.cov[-2:, 0, 0], [2 / 3, 2 / 3], atol=tolerance(method))


@over(KINDS, quick=[])
def test_a_lag_in_float32_with_linear_hold(method):
    with jax.enable_x64(False):
        estimate = run(method, ts=1.7e9 + TS, hold="linear", paths=0, lag=2, keep="std")
    assert (estimate.cov, estimate.mean.dtype) == (None, np.float32)
    atol = tolerance(method, 2e-4)
    for k in range(len(TS)):
        rows = TS[: k + 3], YS[: k + 3], US[: k + 3]
        mean, cov = posterior(OSCILLATOR, *rows, method=method, hold="linear")
        np.testing.assert_allclose(estimate.mean[k], mean[k], atol=atol)
        np.testing.assert_allclose(estimate.std[k] ** 2, np.diag(cov[k, :, k]), atol=atol)


@pytest.mark.slow
def test_one_row_is_its_own_filter():
    rows = TS[:1], YS[:1], US[:1]
    assert_smoothed(run(EKF, OSCILLATOR, *rows), posterior(OSCILLATOR, *rows), 1e-12)


@over(only("EKF", "EKF-root", "EnKF"), quick=[])
def test_the_gradient_of_a_smoothed_state(method):
    def noisier(change):
        return OSCILLATOR._replace(g=OSCILLATOR.g * (1 + change))

    def first(change):
        estimate = run(dataclasses.replace(method, solver=cdf.RK4(50)), noisier(change), paths=0)
        return estimate.mean[0, 1] + estimate.cov[1, 1, 1]

    def exact(change):
        mean, cov = posterior(noisier(change))
        return mean[0, 1] + cov[1, 1, 1, 1]

    assert jax.jit(jax.grad(first))(0.0) == pytest.approx(
        central_difference(exact), abs=tolerance(method, 1e-5)
    )


@pytest.mark.slow
def test_a_failure_leaves_no_smoothed_row_and_spares_the_other_runs():
    broken = YS.copy()
    broken[5, 0] = np.inf
    batch = jax.vmap(lambda ys: run(EKF, ys=ys, paths=0))(np.stack([YS, broken]))
    assert batch.status.row.tolist() == [-1, 5]
    assert jnp.isnan(batch.mean[1]).all()
    np.testing.assert_allclose(batch.mean[0], posterior(OSCILLATOR)[0], atol=1e-6)


def test_a_call_outside_jit_raises_at_the_filter_s_row():
    with pytest.raises(cdf.FilterError, match="between rows 0 and 1"):
        run(EKF, OSCILLATOR._replace(a=np.full((2, 2), np.nan)))


@pytest.mark.slow
def test_collapsed_paths_are_reported_and_a_lag_cures_them():
    model = cdf.Model(lambda t, x, u, p: -x, 1, lambda t, x, u, p: x, 0.3, cdf.Gaussian(0, 1))
    method = cdf.ParticleFilter(300, solver=cdf.Euler(2))
    data = cdf.Data(np.arange(400.0), np.sin(np.arange(400.0)))
    with pytest.warns(cdf.CollapseWarning, match=r"paths collapsed .*\n.* `lag`"):
        assert cdf.smooth(model, method, data, key=KEY).effective_size[0] < 5
    assert cdf.smooth(model, method, data, key=KEY, lag=2).effective_size.min() > 20


@over(only("UKF-root"))
def test_iterating_changes_nothing_on_a_linear_model(method):
    assert_smoothed(run(method, paths=0, iterations=3), posterior(OSCILLATOR), 1e-6)


@pytest.mark.slow
def test_the_iterated_extended_smoother_finds_the_most_probable_path():
    ts, ys = np.arange(5.0), np.array([3.0, np.nan, 9.0, 4.0, 6.0])
    model = cdf.Model(
        lambda t, x, u, p: 0 * x, 0.5, lambda t, x, u, p: jnp.exp(x), 0.25, cdf.Gaussian(0.5, 1)
    )

    def misfits(x):
        return np.r_[x[0] - 0.5, np.diff(x) / 0.5, np.nan_to_num(np.exp(x) - ys) / 0.5]

    best = least_squares(misfits, np.ones(5), jac="3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14)
    estimate = cdf.smooth(model, cdf.EKF(solver=cdf.Euler(1)), cdf.Data(ts, ys), iterations=15)
    np.testing.assert_allclose(estimate.mean[:, 0], best.x, atol=1e-6)
    laplace = np.diag(np.linalg.inv(best.jac.T @ best.jac))
    np.testing.assert_allclose(estimate.std[:, 0] ** 2, laplace, atol=1e-6)


@pytest.mark.slow
def test_the_line_search_settles_passes_that_would_swing_to_and_fro():
    """The measurement is below any x², so near the optimum whole steps grow threefold."""
    model = cdf.Model(lambda t, x, u, p: 0 * x, 0, lambda t, x, u, p: x**2, 1, cdf.Gaussian(1, 1))
    data, best = cdf.Data([0, 1], [-2.0, np.nan]), np.roots([2, 0, 5, -1])[-1].real
    estimate = cdf.smooth(model, cdf.EKF(solver=cdf.Euler(1)), data, iterations=15)
    np.testing.assert_allclose(estimate.mean, best, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["EKF", "EnKF"])
def test_smoothing_finds_the_four_tanks_inflows_better_than_filtering(name):
    (model, method), truth = four_tank.filters()[name], four_tank.simulate(KEY)
    filtered, smoothed = (
        four_tank.mape(truth.xs, function(model, method, truth.data, key=KEY).mean)[1]
        for function in (cdf.filter, cdf.smooth)
    )
    assert smoothed < filtered


def last_state(method):
    return cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US), key=KEY).state


def exact_forecast(method, plan=PLAN):
    """The plan's first input holds from the record's end."""
    ts, us = [*TS, TS[-1], *FUTURE], [*US, plan[0], *plan]
    exact = kalman(OSCILLATOR, ts, [*YS, *np.full((4, 2), np.nan)], us, method=method)
    return type(exact)(*(x[-3:] for x in exact[:-1]), 0)


@pytest.mark.slow
@over(KINDS)
def test_a_forecast_has_the_moments_of_states_and_measurements(method):
    found = cdf.forecast(model_of(OSCILLATOR), method, last_state(method), FUTURE, PLAN)
    exact, atol = exact_forecast(method), tolerance(method)
    np.testing.assert_allclose(found.mean, exact.mean, atol=atol)
    np.testing.assert_allclose(found.cov, exact.cov, atol=atol)
    expected = exact.mean @ OSCILLATOR.c.T + np.outer(PLAN, OSCILLATOR.d)
    np.testing.assert_allclose(found.measurement.mean, expected, atol=atol)
    np.testing.assert_allclose(found.measurement.cov, exact.innovation_cov, atol=atol)
    std = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    levels = np.array([0.1, 0.5])
    quantiles = norm.ppf(levels[:, None, None], exact.mean, std)
    np.testing.assert_allclose(found.quantile(levels), quantiles, atol=atol)
    np.testing.assert_allclose(found.state.quantile(0.1), quantiles[0, -1], atol=atol)
    if method.draws:
        rows = [*TS, TS[-1], *FUTURE], np.r_[YS, np.full((4, 2), np.nan)], np.r_[US, 1, PLAN]
        joint = posterior(OSCILLATOR, *rows)[1][-3:, :, -3:].reshape(6, 6)
        sample = np.cov(found.paths.reshape(COUNT, 6).T, aweights=found.state.weights)
        np.testing.assert_allclose(sample, joint, atol=atol)


@over(only("EKF", "ParticleFilter"), quick=[])
def test_a_forecast_s_gradient_in_the_inputs(method):
    def end(plan, state):
        return cdf.forecast(model_of(OSCILLATOR), method, state, FUTURE, plan).mean[-1, 0]

    exact = [
        central_difference(lambda x, way=way: exact_forecast(method, PLAN + x * way).mean[-1, 0])
        for way in np.eye(3)
    ]
    found = jax.jit(jax.grad(end))(PLAN, last_state(method))
    np.testing.assert_allclose(found, exact, atol=tolerance(method))


@pytest.mark.slow
def test_a_failed_forecast_names_its_own_row():
    broken = model_of(OSCILLATOR._replace(b=np.full(2, np.nan)))
    with pytest.raises(cdf.FilterError, match=r"t = 5 to 5.5") as caught:
        cdf.forecast(broken, EKF, last_state(EKF), FUTURE, PLAN)
    assert caught.value.row == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(EKF, lag=1), "leave `lag` out"),
        (lambda: run(EKF, lag=-1), "`lag`"),
        (lambda: run(EKF, iterations=0), "`iterations`"),
        (lambda: run(EKF, keep_particles=True), "needs EnKF or ParticleFilter"),
        (lambda: run(EKF, max_bytes=1e3), "max_bytes"),
        (lambda: run(cdf.EnKF(5), paths=6), "at most the 5 members"),
        (lambda: run(cdf.EnKF(5), paths=0, iterations=2), "linearises nothing"),
        (lambda: cdf.smooth(model_of(OSCILLATOR), EKF, cdf.Data(TS, YS, US), paths=1), "key"),
        (lambda: cdf.forecast(model_of(OSCILLATOR), EKF, last_state(EKF), [4], [0]), "state's 5"),
        (lambda: last_state(EKF).quantile(1.5), "between 0 and 1"),
        (lambda: dataclasses.replace(EKF, iterations=0), "`iterations`"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

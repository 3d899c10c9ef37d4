import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import COUNT, KEY, OSCILLATOR, Linear, assert_matches, bent, kalman, model_of
from scipy.integrate import solve_ivp
from scipy.stats import binom

import cdfilter_jax as cdf
from cdfilter_jax._compiler import blocks
from cdfilter_jax._solvers import tsitouras


def whole_state(t, x, u, p):
    return x


def predicted(model, method, t):
    return cdf.predict(model, method, cdf.init(model, method, 0.0, key=KEY), t)


@pytest.mark.parametrize(("solver", "order"), [(cdf.Euler, 1), (cdf.RK4, 4)])
def test_order_of_convergence_on_the_moment_equations(solver, order):
    """x' = -2 t x² gives x = 1 / (1 + t²), and P scales with (∂x / ∂x0)² = x⁴."""
    model = cdf.Model(lambda t, x, u, p: -2 * t * x**2, 0, whole_state, 1, cdf.Gaussian(1, 1))

    def errors(steps):
        state = predicted(model, cdf.EKF(solver=solver(steps)), 2.0)
        return np.abs([state.mean[0] - 0.2, state.cov[0, 0] - 0.2**4])

    np.testing.assert_allclose(np.log2(errors(64) / errors(128)), order, atol=0.15)


@pytest.mark.parametrize(
    ("solver", "decay"),
    [
        (cdf.Euler(4), 1 - 1 / 2),
        (cdf.Euler(4, noise="two-point"), 1 - 1 / 2),
        (cdf.RK4(4), 1 - 1 / 2 + 1 / 8 - 1 / 48 + 1 / 384),
    ],
    ids=["Euler", "two-point", "RK4"],
)
def test_sampled_paths_follow_their_difference_equation(solver, decay):
    """Each step of dx = -2 x dt + dw is x ← decay x + N(0, 1/4): of first order in variance."""
    model = cdf.Model(lambda t, x, u, p: -2 * x, 1, whole_state, 1, cdf.Gaussian(10, 0))
    state = predicted(model, cdf.EnKF(COUNT, solver=solver), 1.0)
    variance = sum(decay ** (2 * k) for k in range(4)) / 4
    assert state.mean[0] == pytest.approx(10 * decay**4, abs=5 * np.sqrt(variance / COUNT))
    assert state.cov[0, 0] == pytest.approx(variance, rel=5 * np.sqrt(2 / COUNT))


def test_two_point_noise_makes_independent_binomial_walks():
    """Seventy steps take their bits from three words, and each row draws afresh."""
    model = cdf.Model(lambda t, x, u, p: 0 * x, 1, whole_state, 1, cdf.Gaussian([0, 0, 0], 0))
    method = cdf.EnKF(COUNT, solver=cdf.Euler(70, noise="two-point"))
    first = predicted(model, method, 70.0)
    second = cdf.predict(model, method, first, 140.0)
    walks = np.hstack([first.particles, second.particles - first.particles])
    ups = (walks + 70) / 2
    np.testing.assert_array_equal(ups, ups.round())
    levels = np.arange(71)
    shares = (ups[..., None] <= levels).mean(axis=0)
    assert np.abs(shares - binom.cdf(levels, 70, 0.5)[None]).max() < 2.5 / np.sqrt(COUNT)
    pairs = np.hstack([walks[1:], walks[:-1]]).T
    assert np.abs(np.corrcoef(pairs) - np.eye(12)).max() < 5 / np.sqrt(COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "two-point"])
def test_a_large_sample_moves_in_blocks_as_it_would_whole(noise, monkeypatch):
    def moved():
        model = cdf.Model(lambda t, x, u, p: -x, 1, whole_state, 1, cdf.Gaussian([0, 1, 2], 1))
        return predicted(model, cdf.EnKF(5003, solver=cdf.Euler(3, noise=noise)), 1.0).particles

    blocked = moved()
    monkeypatch.setattr(blocks, "_MOST_AT_ONCE", 5003)
    np.testing.assert_allclose(blocked, moved(), rtol=0, atol=1e-6)  # the draws are float32


def test_the_default_pair_has_orders_five_and_four():
    """One step of y' = -2 t y² from t = 0.3, with the tableau applied by hand.

    Shorter steps than these err by no more than rounding.
    """

    def errors(h):
        stages, start = np.zeros(7), 1 / 1.09
        for i, (node, weights) in enumerate(zip(tsitouras._NODES, tsitouras._STAGES, strict=True)):
            y = start + h * weights @ stages[:6]
            stages[i] = -2 * (0.3 + node * h) * y**2
        return np.abs([y - 1 / (1 + (0.3 + h) ** 2), h * tsitouras._ERROR @ stages])

    np.testing.assert_allclose(np.log2(errors(0.04) / errors(0.02)), [6, 5], atol=0.3)


def test_the_default_agrees_with_scipy_on_van_der_pol():
    def rates(t, y):
        (a, b), cov = y[:2], y[2:].reshape(2, 2)
        AP = np.array([[0, 1], [-4 * a * b - 1, 2 * (1 - a**2)]]) @ cov
        return [b, 2 * (1 - a**2) * b - a, *(AP + AP.T + 0.01 * np.eye(2)).ravel()]

    def drift(t, x, u, p):
        return [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]]

    model = cdf.Model(drift, 0.1, whole_state, 1, cdf.Gaussian([2, 0], 0.01))
    for t in 1e-3, 1.0, 20.0:
        end = solve_ivp(rates, (0, t), [2, 0, 0.01, 0, 0, 0.01], "DOP853", rtol=1e-12, atol=1e-14)
        state, std = predicted(model, cdf.EKF(), t), np.sqrt(end.y[[2, 5], -1])
        np.testing.assert_allclose(state.mean, end.y[:2, -1], rtol=1e-6, atol=1e-6 * std.min())
        np.testing.assert_allclose(state.std, std, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [cdf.EKF(), cdf.UKF(), cdf.EnKF(COUNT)], ids=lambda x: type(x))
@pytest.mark.parametrize(("rate", "gap"), [(0.0, 2.0), (1.0, 1e-6), (1.0, 20.0)])
def test_the_default_takes_a_chain_of_integrators_from_a_known_start(method, rate, gap):
    zeros, last = np.zeros(3), np.eye(3)[:, 2:]
    a = np.eye(3, k=1) - rate * np.eye(3)
    chain = Linear(a, zeros, last, last.T, zeros[:1], np.eye(1), zeros, np.zeros((3, 3)))
    record = [0, gap], np.full((2, 1), np.nan), [0.0, 0.0]
    estimate = cdf.filter(model_of(chain, bent), method, cdf.Data(*record), key=KEY)
    rtol = 5 * np.sqrt(2 / COUNT) if method.draws else 1e-5
    expected = np.diag(kalman(chain, *record).cov[1])
    if gap < 1e-3:  # the matrix exponential cannot resolve t⁵ beside t
        expected = [gap**5 / 20, gap**3 / 3, gap]
    np.testing.assert_allclose(np.diag(estimate.cov[1]), expected, rtol=rtol)


@pytest.mark.parametrize("method", [cdf.EKF(), cdf.EnKF(10)], ids=lambda x: type(x))
def test_the_default_sees_a_wave_and_a_switch_inside_an_interval(method):
    def drift(t, x, u, p):
        return jnp.array([jnp.cos(2 * jnp.pi * t), jnp.where(t > 0.3, 1.0, 0.0)])

    state = predicted(cdf.Model(drift, 0, whole_state, 1, cdf.Gaussian([0, 0], 0)), method, 1.0)
    np.testing.assert_allclose(state.mean, [0, 0.7], atol=1e-3 if method.draws else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [cdf.UKF(), cdf.EnKF(COUNT), cdf.ParticleFilter(COUNT, solver=cdf.RK4(100))],
    ids=lambda x: type(x),
)
def test_noise_that_depends_on_the_state_is_read_as_ito(method):
    """dx = x dw / 2 keeps its mean, and has variance exp(1/4) - 1. Stratonovich's mean is 1.13."""
    half = lambda t, x, u, p: x / 2  # noqa: E731
    model = cdf.Model(lambda t, x, u, p: 0.0, half, whole_state, 1, cdf.Gaussian(1, 0))
    state, variance = predicted(model, method, 1.0), np.expm1(0.25)
    sampling = 5 / np.sqrt(COUNT) if method.draws else 1e-6
    assert state.mean[0] == pytest.approx(1, abs=sampling * np.sqrt(variance))
    assert state.cov[0, 0] == pytest.approx(variance, rel=sampling * np.sqrt(8))  # kurtosis 8.9


@pytest.mark.parametrize("method", [cdf.EKF(), cdf.EnKF(10)], ids=lambda x: type(x))
def test_the_default_reports_a_model_that_is_too_stiff_for_it(method):
    model = cdf.Model(lambda t, x, u, p: -1e6 * jnp.tanh(x), 1, whole_state, 1, cdf.Gaussian(0, 1))
    with pytest.raises(cdf.FilterError, match="could not reach its accuracy(?s:.*)stiff"):
        predicted(model, method, 1.0)


@pytest.mark.slow
def test_the_default_keeps_a_small_variance_after_a_long_way():
    """The mean moves 14,000 stationary standard deviations, whose square is 1 / 200."""
    model = cdf.Model(
        lambda t, x, u, p: -100 * x + 1e-30 * x**2, 1, whole_state, 1, cdf.Gaussian(1e3, 1e6)
    )
    state = predicted(model, cdf.EnKF(4000), 1.0)
    assert 200 * state.cov[0, 0] == pytest.approx(1, abs=5 * np.sqrt(2 / 4000))


def test_the_default_holds_its_error_across_any_gap_or_says_that_it_cannot():
    def run(p, gap):
        record = np.array([0] + [gap] * 6), np.full((7, 2), np.nan), np.ones(7)
        return cdf.filter(model_of(p, bent), cdf.EKF(), cdf.Data(*record)), kalman(p, *record)

    undamped = OSCILLATOR._replace(a=np.array([[0.0, 1.0], [-1.0, 0.0]]), g=OSCILLATOR.g / 100)
    assert_matches(*run(undamped, 1e3), atol=1e-6)
    assert_matches(*run(OSCILLATOR, 1e4), atol=1e-6)
    with pytest.raises(cdf.FilterError, match="gap is long"):
        run(OSCILLATOR, 1e7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [cdf.EKF(), cdf.EnKF(50), cdf.UKF(square_root=True), cdf.AugmentedUKF()],
    ids=lambda method: method.label,
)
def test_the_default_lets_a_tank_run_dry_and_fill_again(method):
    """x' = u - √x is empty at t = 2. Under u = 1/2, it then takes -2 s - log(1 - 2 s) to s²."""
    prior, filling = cdf.Gaussian(1, 1e-4), -0.8 - np.log(0.2)
    model = cdf.Model(lambda t, x, u, p: u - jnp.sqrt(x), 0, whole_state, 1, prior, bounds=(0, 9))
    data = cdf.Data([0, 1, 5, 5 + filling], [np.nan] * 4, [0, 0, 0.5, 0.5])
    estimate = cdf.filter(model, method, data, key=KEY)
    np.testing.assert_allclose(estimate.mean[1, 0], 0.25, atol=5 * 0.005 / np.sqrt(50))
    np.testing.assert_allclose(estimate.mean[2:, 0], [0, 0.16], atol=1e-4)


def test_too_coarse_a_step_is_reported_when_it_breaks_the_covariance():
    model = cdf.Model(lambda t, x, u, p: -3 * x, 0, whole_state, 1, cdf.Gaussian(1, 1))
    with pytest.raises(cdf.FilterError, match="not positive semidefinite(?s:.*)more steps"):
        predicted(model, cdf.EKF(solver=cdf.Euler(1)), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, cdf.Euler(400)], ids=str)
def test_simulations_have_the_model_s_distribution(solver):
    """dx = (u - x) dt + dw from N(0, 4) under u = 2, measured as x + t + N(0, 1/4)."""
    prior, ts = cdf.Gaussian(0, 4), np.array([0, 0.5, 0.5, 2])
    model = cdf.Model(lambda t, x, u, p: u - x, 1, lambda t, x, u, p: x + t, 0.25, prior)
    runs = jax.vmap(lambda key: cdf.simulate(model, ts, [2.0] * 4, key=key, solver=solver))(
        jax.random.split(KEY, 4000)
    )
    xs, ys, error = np.array(runs.xs)[..., 0], np.array(runs.ys)[..., 0], 5 / np.sqrt(4000)
    variances = 0.5 + 3.5 * np.exp(-2 * ts)
    assert np.abs((xs.mean(0) - 2 * (1 - np.exp(-ts))) / np.sqrt(variances)).max() < error
    np.testing.assert_allclose(xs.var(0), variances, rtol=error * np.sqrt(2))
    np.testing.assert_array_equal(xs[:, 1], xs[:, 2])
    np.testing.assert_allclose(np.cov((ys - xs - ts).T) / 0.25, np.eye(4), atol=error * np.sqrt(2))
    assert np.abs((ys - xs - ts).mean(0)).max() < error / 2


def test_a_simulation_gives_data_and_fails_loudly():
    def drift(t, x, u, p):
        return jnp.sqrt(u)

    model, euler = cdf.Model(drift, 0, whole_state, 0, cdf.Gaussian(0, 0)), cdf.RK4(1)
    run = cdf.simulate(model, [0, 1, 2], [4.0, 4.0, 4.0], key=KEY, solver=euler, hold="linear")
    np.testing.assert_allclose(run.data.ys, [[0], [2], [4]])
    assert (run.data.hold, run.data.ts.tolist()) == ("linear", [0, 1, 2])
    with pytest.raises(cdf.FilterError, match="between rows 1 and 2"):
        cdf.simulate(model, [0, 1, 2], [4.0, 4.0, -4.0], key=KEY, solver=euler, hold="linear")


def test_steps_that_are_too_long_for_a_variance_get_advice():
    """The advice is three steps for each time constant, and the result is then the closed form."""
    model = cdf.Model(lambda t, x, u, p: -x, 1, lambda t, x, u, p: x, 0.01, cdf.Gaussian(0, 1))
    data = cdf.Data([0, 1], [np.nan, 0.0])
    with pytest.warns(cdf.ConvergenceWarning, match="before row 1 .*\nTake 3 steps or more"):
        cdf.log_likelihood(model, cdf.EKF(solver=cdf.RK4(1)), data)
    with warnings.catch_warnings(action="error"):
        found = cdf.log_likelihood(model, cdf.EKF(solver=cdf.RK4(3)), data)
    assert found == pytest.approx(-np.log(2 * np.pi * (0.51 + np.exp(-2) / 2)) / 2, abs=1e-3)

"""The moving-horizon estimator, against the Kalman filter and SciPy's constrained solutions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_matches,
    assert_smoothed,
    central_difference,
    kalman,
    model_of,
    posterior,
)
from reactor import REACTOR, TRUTH, flow, record
from scipy import optimize

import cdfilter_jax as cdf

DATA, MHE = cdf.Data(TS, YS, US), cdf.MHE(8)
QUIET = OSCILLATOR._replace(g=0 * OSCILLATOR.g)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 2])
def test_without_active_constraints_it_is_the_kalman_filter(horizon):
    for linear in OSCILLATOR, QUIET:
        assert_matches(cdf.filter(model_of(linear), cdf.MHE(horizon), DATA), kalman(linear), 1e-9)


def box(t, x, u, p):
    return jnp.array([0.45 - x[0], x[1] + 0.1 + 0.1 * u])


def best_path(linear, rows):
    """Project the Gaussian posterior of the first rows on to the constraints, in its own metric."""
    mean, cov = posterior(linear, TS[:rows], YS[:rows], US[:rows])
    values, vectors = np.linalg.eigh(cov.reshape(2 * rows, -1))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]

    def path(z):
        return mean + (root @ z).reshape(rows, 2)

    def margins(z):
        return np.r_[0.45 - path(z)[:, 0], path(z)[:, 1] + 0.1 + 0.1 * US[:rows]]

    normals = np.vstack([-root[0::2], root[1::2]])
    constraint = {"type": "ineq", "fun": margins, "jac": lambda z: normals}
    best = optimize.minimize(
        lambda z: (z @ z / 2, z), 0 * root[0], jac=True, constraints=constraint, tol=1e-15
    )
    assert margins(best.x).min() == pytest.approx(0, abs=1e-9)
    return path(best.x)


@pytest.mark.slow
def test_each_window_and_the_smoother_equal_scipy_s_solution():
    model = model_of(OSCILLATOR, constraints=box)
    expected = [best_path(OSCILLATOR, rows)[-1] for rows in range(1, len(TS) + 1)]
    np.testing.assert_allclose(cdf.filter(model, MHE, DATA).mean, expected, atol=1e-7)
    found = cdf.smooth(model, cdf.MHE(1), DATA)
    assert_smoothed(found, (best_path(OSCILLATOR, len(TS)), posterior(OSCILLATOR)[1]), 1e-7)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_constrained_solution():
    def shifted(h):
        return OSCILLATOR._replace(a=OSCILLATOR.a + h, g=OSCILLATOR.g * (1 + h))

    def last(h):
        return cdf.filter(model_of(shifted(h), constraints=box), MHE, DATA).mean[-1, 1]

    expected = central_difference(lambda h: best_path(shifted(h), len(TS))[-1, 1], 1e-4)
    assert jax.jit(jax.grad(last))(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_nonlinear_window_without_noise_and_its_derivative_equal_scipy_s():
    data, method = record(0), cdf.MHE(12, solver=cdf.RK4(4))
    ts, ys = np.asarray(data.ts[:12]), np.asarray(data.ys[:12, 0])

    def expected(k):
        def misfits(x):
            return np.r_[(x - [0.1, 4.5]) / 6, (flow(x, ts, k).sum(axis=1) - ys) / 0.1]

        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        best = optimize.least_squares(misfits, [2, 2], bounds=([0, 1.8], np.inf), **tight)
        assert best.active_mask[1]
        return flow(best.x, ts[-1], k)

    def found(k):
        model = dataclasses.replace(REACTOR, diffusion=0, params=k, bounds=([0, 1.8], np.inf))
        return cdf.filter(model, method, cdf.Data(ts, ys)).mean[-1]

    value, derivative = jax.jvp(found, (0.16,), (1.0,))
    np.testing.assert_allclose(value, expected(0.16), atol=1e-6)
    slope = central_difference(lambda h: expected(0.16 + h), 1e-4)
    np.testing.assert_allclose(derivative, slope, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_reactor_ends_at_the_truth_and_is_never_negative():
    records, method = [record(seed) for seed in range(100)], cdf.MHE(10)
    for run in cdf.filter, cdf.smooth:
        means = np.array([run(REACTOR, method, data).mean for data in records])
        assert (np.abs(means[:, -1] - TRUTH[-1]).max(axis=1) < 0.1).sum() >= 95
        assert means.min() >= 0


@pytest.mark.slow
def test_online_steps_with_events_a_late_measurement_and_a_save_equal_the_ekf(tmp_path):
    model = model_of(OSCILLATOR, jump=lambda t, x, u, p, kick: x.at[1].multiply(kick))
    events, method = np.array([np.nan, 0.5, 0.0, 2.0, np.nan, -1, np.nan]), cdf.MHE(3)
    expected = cdf.filter(model, cdf.EKF(), cdf.Data(TS, YS, US, events=events)).state
    state = cdf.init(model, method, TS[0], history=4, u=US[0])
    for k in range(len(TS)):
        state = cdf.predict(model, method, state, TS[k], US[max(k - 1, 0)])
        state, _ = cdf.update(model, method, state, YS[k] * (np.nan if k == 5 else 1), US[k])
        state = cdf.jump(model, method, state, events[k])
        cdf.save_state(tmp_path / "state.npz", state)
        state = cdf.load_state(tmp_path / "state.npz", model, method)
    state, _ = cdf.update(model, method, state, YS[5], US[5], t=TS[5])
    found, expected = (
        cdf.forecast(model, own, last, [5, 6], [0.1, 0.2])
        for own, last in [(method, state), (cdf.EKF(), expected)]
    )
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(found.cov, expected.cov, atol=1e-9)


@pytest.mark.slow
def test_an_infeasible_window_and_an_undefined_constraint_are_failures_with_their_row():
    """Without noise, x = x₀ - t cannot stay in [0, 2.5] for three units of time."""
    model = cdf.Model(
        *(lambda t, x, u, p: 0 * x - 1, 0, lambda t, x, u, p: x, 1, cdf.Gaussian(0, 1)),
        bounds=(0, 2.5),
        constraints=lambda t, x, u, p: jnp.sqrt(p - t),
    )
    data = cdf.Data(np.arange(5), np.full(5, np.nan))
    for end, message in (9.0, "infeasible at row 3"), (1.5, "NaN or infinite at row 2"):
        with pytest.raises(cdf.FilterError, match=message):
            cdf.filter(dataclasses.replace(model, params=end), cdf.MHE(4), data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cdf.MHE(0), "`horizon` must be at least 1"),
        (lambda: cdf.filter(model_of(QUIET, constraints=box), cdf.UKF(), DATA), "UKF cannot keep"),
        (lambda: cdf.smooth(model_of(QUIET), MHE, DATA, lag=1), "leave `lag` out"),
        (lambda: cdf.smooth(model_of(QUIET), MHE, DATA, iterations=2), "iterates by itself"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_iterated_smoother_warns_when_clipping_leaves_it_on_a_wrong_path():
    with pytest.warns(cdf.ConvergenceWarning, match="held against a bound"):
        found = cdf.smooth(REACTOR, cdf.EKF(solver=cdf.RK4(2)), record(1), iterations=10)
    assert abs(found.mean[0, 0] - TRUTH[0, 0]) > 1


def kicked_walk(diffusion, **options):
    return cdf.Model(
        *(lambda t, x, u, p: 0 * x, diffusion, lambda t, x, u, p: x, 0.01, cdf.Gaussian(1, 1)),
        jump=lambda t, x, u, p, kick: x + kick,
        **options,
    )


@pytest.mark.slow
def test_padding_does_not_constrain_the_state_after_a_last_event():
    model, method = kicked_walk(0.1, constraints=lambda t, x, u, p: 1.5 - x), cdf.MHE(1)
    short = cdf.Data([0, 1], [1, 1], events=[np.nan, 1])
    found = cdf.smooth(model, method, [short, cdf.Data(np.arange(5), np.ones(5))])[0]
    np.testing.assert_allclose(found.mean[:, 0], [1, 1], atol=1e-8)
    np.testing.assert_allclose(found.state.mean, [2], atol=1e-8)
    information = np.array([[1 + 100 + 100, -100], [-100, 100 + 100]])
    np.testing.assert_allclose(found.cov[:, 0, 0], np.diag(np.linalg.inv(information)))


@pytest.mark.slow
def test_a_jump_past_a_bound_stops_there_and_leaves_the_past_alone():
    data = cdf.Data(np.arange(4), [1, 1, np.nan, np.nan], events=[np.nan, -3, 1, np.nan])
    found = cdf.smooth(kicked_walk(0.01, bounds=(0, np.inf)), cdf.MHE(2), data)
    np.testing.assert_allclose(found.mean[:, 0], [1, 1, 0, 1], atol=1e-6)

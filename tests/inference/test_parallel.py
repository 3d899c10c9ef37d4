"""`EKF(parallel=True)`, against closed forms and against the loop over rows."""

import dataclasses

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
    assert_matches,
    assert_smoothed,
    bent,
    central_difference,
    in_units,
    kalman,
    model_of,
    posterior,
)

import cdfilter_jax as cdf
from cdfilter_jax._numerics.parallel_kalman import prefixes

PARALLEL, MODEL = cdf.EKF(parallel=True), model_of(OSCILLATOR)
RANDOM = np.random.default_rng(0)
ROWS = 75
TIMES, INPUTS = np.cumsum(RANDOM.exponential(0.3, ROWS)), RANDOM.normal(size=ROWS)
READINGS = np.where(RANDOM.random((ROWS, 2)) < 0.3, np.nan, RANDOM.normal(size=(ROWS, 2)))
TIMES[11] = TIMES[10]
RECORD = cdf.Data(TIMES, READINGS, INPUTS)


@pytest.mark.parametrize("count", [1, 8, 9, 70])
def test_prefixes_are_the_running_products_in_order(count):
    matrices = np.random.default_rng(count).normal(size=(count, 2, 2))
    expected = [np.linalg.multi_dot([np.eye(2), *matrices[: k + 1]]) for k in range(count)]
    found = jax.jit(lambda x: prefixes(jnp.matmul, jnp.eye(2), x))(matrices)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


MODELS = {
    "oscillator": OSCILLATOR,
    "known start": OSCILLATOR._replace(cov=np.zeros((2, 2))),
    "no process noise": OSCILLATOR._replace(g=np.zeros((2, 1))),
    "noise in one state": OSCILLATOR._replace(a=np.diag([-1.0, -3.0]), g=np.array([[1.0], [0]])),
    "unstable": OSCILLATOR._replace(a=np.array([[0.1, 1.0], [0, -0.5]])),
}


@pytest.mark.slow
@pytest.mark.parametrize("linear", MODELS.values(), ids=MODELS)
def test_uneven_rows_with_gaps_and_inputs_give_the_kalman_filter_and_the_posterior(linear):
    smoothed = cdf.smooth(model_of(linear), PARALLEL, RECORD)
    assert_smoothed(smoothed, posterior(linear, TIMES, READINGS, INPUTS), 1e-8)
    exact = kalman(linear, TIMES, READINGS, INPUTS)
    assert_matches(cdf.filter(model_of(linear), PARALLEL, RECORD), exact, 1e-9)
    np.testing.assert_allclose(smoothed.state.mean, exact.mean[-1], atol=1e-9)


@pytest.mark.slow
def test_a_change_of_units_changes_nothing_else():
    states, sensors = np.array([1e-9, 1e7]), np.array([1e5, 1e-6])
    model = model_of(in_units(OSCILLATOR, states, sensors, 1e3))
    found = cdf.smooth(model, PARALLEL, cdf.Data(1e3 * TIMES, READINGS * sensors, INPUTS))
    expected = posterior(OSCILLATOR, TIMES, READINGS, INPUTS)[0]
    np.testing.assert_allclose(found.mean / states[None], expected, atol=1e-8)


@pytest.mark.slow
def test_a_wide_prior_and_a_precise_sensor_give_what_the_loop_does():
    for linear in OSCILLATOR._replace(cov=1e8 * np.eye(2)), OSCILLATOR._replace(r=1e-6 * np.eye(2)):
        found, loop = (cdf.smooth(model_of(linear), x, RECORD) for x in (PARALLEL, cdf.EKF()))
        np.testing.assert_allclose((found.mean - loop.mean) / loop.std, 0, atol=1e-6)
        np.testing.assert_allclose(found.std, loop.std, rtol=1e-6)


@pytest.mark.slow
def test_a_failure_names_its_row_and_keeps_the_rows_before_it():
    readings = READINGS.copy()
    readings[40, 0] = np.inf
    found = jax.jit(lambda ys: cdf.filter(MODEL, PARALLEL, cdf.Data(TIMES, ys, INPUTS)))(readings)
    assert "a measurement is infinite at row 40" in found.status.message
    expected = kalman(OSCILLATOR, TIMES[:40], READINGS[:40], INPUTS[:40]).mean
    np.testing.assert_allclose(found.mean[:40], expected, atol=1e-9)
    assert np.isnan(found.mean[40:]).all()


def test_a_scan_that_breaks_down_where_the_loop_would_not_says_so():
    exact = OSCILLATOR._replace(g=np.zeros((2, 1)), r=np.diag([0, 1.0]))
    readings = np.full((ROWS, 2), np.nan)
    readings[3, 0] = 1
    with pytest.raises(cdf.FilterError, match=r"(?s)accuracy at row 3.*Leave `parallel` out"):
        cdf.filter(model_of(exact), PARALLEL, cdf.Data(TIMES, readings, INPUTS))


@pytest.mark.slow
def test_jumps_a_linear_hold_and_many_records_give_what_the_loop_does():
    model = model_of(OSCILLATOR, jump=lambda t, x, u, p, by: jnp.array([by + x[1] / 2, by * x[1]]))
    events = np.where(np.arange(ROWS) % 5 == 0, INPUTS, np.nan)
    records = [
        cdf.Data(TIMES[:n], READINGS[:n], INPUTS[:n], hold="linear", events=events[:n])
        for n in (ROWS, 31, 1)
    ]
    found, loop = (cdf.smooth(model, x, records).values() for x in (PARALLEL, cdf.EKF()))
    for own, expected in zip(found, loop, strict=True):
        for name in "mean", "cov", "log_likelihood":
            np.testing.assert_allclose(getattr(own, name), getattr(expected, name), atol=1e-9)
        np.testing.assert_allclose(own.after_jump.mean, expected.after_jump.mean, atol=1e-9)


@pytest.mark.slow
def test_gradients_of_the_likelihood_and_the_smoother_are_right_at_a_singular_prior():
    start = MODELS["known start"]
    direction = jax.tree.map(lambda x: RANDOM.normal(size=x.shape), start)
    direction = direction._replace(r=np.eye(2), cov=np.eye(2))

    def at(step):
        return jax.tree.map(lambda x, change: x + step * change, start, direction)

    def total(step):
        found = cdf.smooth(model_of(at(step)), PARALLEL, cdf.Data(TS, YS, US))
        return found.log_likelihood + found.mean[1:].sum()

    def exact(step):
        return kalman(at(step)).log_likelihood + posterior(at(step))[0][1:].sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), central_difference(exact), rtol=1e-6)


@pytest.mark.slow
def test_a_lag_in_float32_and_the_paths_of_a_single_row_work_too():
    with jax.enable_x64(False):
        lagged = cdf.smooth(
            model_of(OSCILLATOR), PARALLEL, cdf.Data(TIMES, READINGS, INPUTS), lag=2
        )
    for row in range(0, ROWS, 2):
        mean, cov = posterior(OSCILLATOR, *(x[: row + 3] for x in (TIMES, READINGS, INPUTS)))
        np.testing.assert_allclose(lagged.mean[row], mean[row], rtol=0, atol=1e-4)
        np.testing.assert_allclose(lagged.cov[row], cov[row, :, row], rtol=0, atol=1e-4)
    alone = cdf.smooth(MODEL, PARALLEL, cdf.Data(TS[:1], YS[:1], US[:1]), paths=3, key=KEY)
    np.testing.assert_allclose(alone.mean, kalman(OSCILLATOR).mean[:1])
    assert alone.paths.shape == (3, 1, 2)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"drift": bent}, "the drift is not affine"),
        ({"measurement": lambda t, x, u, p: x**2}, "the measurement is not affine"),
        ({"measurement_cov": lambda t, x, u, p: 1 + x**2}, "depends on the state"),
        ({"diffusion": lambda t, x, u, p: x}, "the diffusion depends on the state"),
        ({"jump": lambda t, x, u, p, event: x**2}, "the jump is not affine"),
        ({"measurement_log_density": lambda t, x, u, p, y: -abs(y - x)}, "log_density"),
        ({"angles": [0]}, "angles"),
        ({"bounds": (-5, 5)}, "bounds"),
    ],
)
def test_any_other_model_is_refused_with_the_reason(changes, reason):
    model = dataclasses.replace(MODEL, **{"jump": lambda t, x, u, p, event: x} | changes)
    with pytest.raises(ValueError, match=f"`parallel=True` needs a linear model.*{reason}"):
        cdf.filter(model, PARALLEL, cdf.Data(TS, YS, US, events=US))


def test_settings_that_cannot_go_with_it_and_a_record_that_does_not_fit_are_refused():
    for setting in {"gate": 0.99}, {"joint_gate": 0.99}, {"square_root": True}:
        with pytest.raises(ValueError, match="`parallel=True` takes no gate"):
            cdf.EKF(parallel=True, **setting)
    with pytest.raises(ValueError, match="a solver was named"):
        cdf.filter(MODEL, cdf.EKF(parallel=True, solver=cdf.Euler(1)), RECORD)
    with pytest.raises(ValueError, match="Leave `parallel` out. Take the record in parts"):
        cdf.filter(MODEL, PARALLEL, RECORD, max_bytes=50_000)

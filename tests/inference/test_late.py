"""Measurements that arrive late, against the filter of the sorted record."""

import dataclasses
from collections import namedtuple
from pathlib import Path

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
    central_difference,
    kalman,
    model_of,
    only,
    over,
    tolerance,
)

import cdfilter_jax as cdf

MODEL, EKF = model_of(OSCILLATOR), cdf.EKF()
FORMATS = Path(__file__).parents[1] / "formats"


def in_order(method, order, model=MODEL, history=16):
    """Go through all the times first, and then take the measurements in this order."""
    state, total = cdf.init(model, method, TS[0], key=KEY, history=history, u=US[0]), 0
    for k in range(1, len(TS)):
        state = cdf.predict(model, method, state, TS[k], US[k - 1])
    for k in order:
        state, info = cdf.update(model, method, state, YS[k], US[k], t=TS[k])
        total += info.log_likelihood
    return state, total


@over(only("EKF", "ParticleFilter"))
def test_any_order_gives_the_kalman_filter(method, compilations):
    exact = kalman(OSCILLATOR, method=method)
    for seed in range(1 if method.draws else 4):
        state, total = in_order(method, np.random.default_rng(seed).permutation(len(TS)))
        assert state.t == TS[-1]
        np.testing.assert_allclose(state.mean, exact.mean[-1], atol=tolerance(method))
        np.testing.assert_allclose(state.cov, exact.cov[-1], atol=tolerance(method))
        assert total == pytest.approx(exact.log_likelihood, abs=tolerance(method))
        assert not (seed and compilations)
        compilations.clear()


PENDULUM = cdf.Model(
    lambda t, x, u, p: jnp.array([x[1], u["push"] - jnp.sin(x[0]) + 0.1 * jnp.cos(t)]),
    0.2,
    lambda t, x, u, p: jnp.sin(x[0]),
    0.05,
    cdf.Gaussian([0.5, 0.0], 0.2),
    jump=lambda t, x, u, p, kick: x.at[1].add(kick[0] * jnp.cos(x[0]) + kick[1]),
)


@pytest.mark.slow
def test_random_delays_with_ramps_events_and_a_save_give_the_sorted_record(tmp_path):
    method = cdf.EKF(solver=cdf.RK4(40))
    for seed in range(5):
        rng, ticks = np.random.default_rng(seed), np.arange(21) / 2
        pushes, kicks = rng.normal(size=21), rng.normal(size=(21, 2))
        kicks[rng.random(21) < 0.6] = np.nan
        times = np.concatenate([rng.uniform(0, 10, 14), rng.choice(ticks, 6, replace=False)])
        values, arrivals = rng.uniform(-1, 1, 20), np.minimum(times + rng.uniform(0, 2, 20), 10)

        state, total = cdf.init(PENDULUM, method, 0, history=20), 0
        for k, now in enumerate(ticks):
            if k:
                u, u_end = ({"push": x} for x in pushes[k - 1 : k + 1])
                state = cdf.predict(PENDULUM, method, state, now, u, u_end=u_end)
            state = cdf.jump(PENDULUM, method, state, kicks[k])
            for index in np.flatnonzero((arrivals > now - 0.5) & (arrivals <= now)):
                state, info = cdf.update(PENDULUM, method, state, values[index], t=times[index])
                total += info.log_likelihood
            if k == 12:
                cdf.save_state(tmp_path / "state.npz", state)
                state = cdf.load_state(tmp_path / "state.npz", PENDULUM, method)

        ts = np.union1d(ticks, times)
        ys, events = np.full(len(ts), np.nan), np.full((len(ts), 2), np.nan)
        ys[np.searchsorted(ts, times)], events[np.searchsorted(ts, ticks)] = values, kicks
        us = {"push": np.interp(ts, ticks, pushes)}
        expected = cdf.filter(PENDULUM, method, cdf.Data(ts, ys, us, hold="linear", events=events))
        np.testing.assert_allclose(state.mean, expected.state.mean, atol=1e-6)
        np.testing.assert_allclose(state.cov, expected.state.cov, atol=1e-6)
        assert total == pytest.approx(float(expected.log_likelihood), abs=1e-5)


WALK = cdf.Model(
    lambda t, x, u, p: 0 * x, lambda t, x, u, p: p, lambda t, x, u, p: x, 1, cdf.Gaussian(0, 1), 1.0
)
STEPPED = cdf.EKF(solver=cdf.Euler(1))


def delayed(delay, sigma=1.0):
    """Fifty steps of a random walk, each with the measurement of some time before."""
    model = dataclasses.replace(WALK, params=sigma)

    def step(state, y):
        state = cdf.predict(model, STEPPED, state, dt=1.0)
        return cdf.update(model, STEPPED, state, y, t=jnp.maximum(state.t - delay, 0))[0], None

    return jax.lax.scan(step, cdf.init(model, STEPPED, 0, history=8), jnp.ones(50))[0]


def settled_variance(delay, q=1.0):
    return (np.sqrt(q**2 + 4 * q) - q) / 2 + q * delay


@pytest.mark.slow
def test_the_ring_turns_under_scan_and_vmap_and_refuses_what_it_has_dropped():
    delays = np.array([0, 0.25, 1, 3, 9, -1])
    states = jax.jit(jax.vmap(delayed))(delays)
    np.testing.assert_allclose(states.cov[:4, 0, 0], settled_variance(delays[:4]))
    assert states.status.ok.tolist() == [True] * 4 + [False] * 2
    assert "outside the state's history" in states.status.message
    assert np.isnan(states.mean[4:]).all()


@pytest.mark.slow
def test_a_gradient_passes_through_late_measurements():
    found = jax.jit(jax.grad(lambda sigma: delayed(2.5, sigma).cov[0, 0]))(1.0)
    assert found == pytest.approx(central_difference(lambda h: settled_variance(2.5, (1 + h) ** 2)))


@pytest.mark.slow
def test_in_float32_a_measurement_at_a_sum_of_durations_comes_before_the_event_there():
    with jax.enable_x64(False):
        model = cdf.Model(
            *[WALK.drift, 0, WALK.measurement, 1, cdf.Gaussian(0, 1)],
            jump=lambda t, x, u, p, dose: x + dose,
        )
        state = cdf.init(model, STEPPED, 0, history=4)
        for _ in range(3):  # float32 rounds 0.02 down
            state = cdf.predict(model, STEPPED, state, dt=0.02)
        state, _ = cdf.update(model, STEPPED, cdf.jump(model, STEPPED, state, 8.0), 2.0, t=0.06)
        assert state.mean == 9


@pytest.mark.slow
def test_what_cannot_be_taken_is_refused_with_the_reason(tmp_path):
    state = cdf.init(MODEL, EKF, TS[0], history=16, u=US[0])
    for t in range(2, 20):
        state = cdf.predict(MODEL, EKF, state, float(t), US[0])
    assert state.earliest == 3
    for t in 2.9, 19.1:
        with pytest.raises(
            ValueError, match=f"`t` must lie in the state's history.* 3 to 19; got {t}"
        ):
            cdf.update(MODEL, EKF, state, YS[0], US[0], t=t)
    with pytest.raises(ValueError, match="give `init` a `history`"):
        cdf.update(MODEL, EKF, cdf.init(MODEL, EKF, 0), YS[0], US[0], t=0)
    with pytest.raises(ValueError, match=r"`u` must be shaped as in the state's earlier steps"):
        cdf.predict(MODEL, EKF, state, 20.0, US[:2])
    model = dataclasses.replace(WALK, drift=lambda t, x, u, p: u.push - x)
    state = cdf.init(model, STEPPED, 0, history=2, u=namedtuple("Inputs", "push")(jnp.ones(1)))
    with pytest.raises(TypeError, match="in a Inputs, which a file cannot hold"):
        cdf.save_state(tmp_path / "state.npz", state)


def test_a_stored_history_takes_the_measurements_that_were_still_missing():
    """The file has all the times, and rows 0, 1, 3 and 6. It must never be rewritten."""
    state, exact = cdf.load_state(FORMATS / "v3-history.npz", MODEL, EKF), kalman(OSCILLATOR)
    for k in 5, 2:
        state, _ = cdf.update(MODEL, EKF, state, YS[k], US[k], t=TS[k])
    np.testing.assert_allclose(state.mean, exact.mean[-1], atol=1e-9)
    np.testing.assert_allclose(state.cov, exact.cov[-1], atol=1e-9)


def test_a_forecast_s_state_takes_late_measurements():
    state = cdf.init(MODEL, EKF, TS[0], history=16, u=US[0])
    state = cdf.forecast(MODEL, EKF, state, TS, US).state
    for k in 4, 0, 6, 2, 1, 5, 3:
        state, _ = cdf.update(MODEL, EKF, state, YS[k], US[k], t=TS[k])
    np.testing.assert_allclose(state.mean, kalman(OSCILLATOR).mean[-1], atol=1e-6)

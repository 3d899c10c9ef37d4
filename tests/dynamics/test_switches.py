"""A drift that reads t: pulses between rows, `max_step` and `breakpoints`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, only, over, tolerance

import cdfilter_jax as cdf

NAN = np.nan


def whole_state(t, x, u, p):
    return x


def load(t, x, u, p):
    return jnp.where((t >= p[0]) & (t < p[1]), 1.0, 0.0) + 1e-30 * jnp.sin(x)


def loaded(start, end, **options):
    prior, times = cdf.Gaussian(0, 0.01), np.array([start, end], float)
    return cdf.Model(load, 0.1, whole_state, 1, prior, times, **options)


def day():
    return cdf.Data([0, 24], [NAN, NAN])


@pytest.mark.slow
@over(only("EKF", "AugmentedUKF", "EnKF"))
@pytest.mark.parametrize("times", [(8, 18), (0.3, 0.9), (13.1, 13.6), (23.4, 30)], ids=str)
def test_a_load_between_two_rows_is_seen_with_no_setting(method, times):
    """Half an hour is just over the fiftieth of the gap that is promised."""
    estimate = cdf.filter(loaded(*times), method, day(), key=KEY)
    expected = min(times[1], 24) - times[0]
    assert estimate.mean[1, 0] == pytest.approx(expected, abs=tolerance(method, 1e-4) / 2)


def test_a_simulation_sees_a_load_between_two_rows():
    model = dataclasses.replace(loaded(8, 18), diffusion=1e-3, prior=cdf.Gaussian(0, 0))
    assert cdf.simulate(model, [0, 24], key=KEY).xs[1, 0] == pytest.approx(10, abs=5e-3 * 24**0.5)


@over({"EKF": cdf.EKF(), "EnKF": cdf.EnKF(2000)}, quick=["EKF"])
def test_max_step_finds_a_shorter_pulse(method):
    method = dataclasses.replace(method, solver=cdf.Adaptive(max_step=0.02))
    model = dataclasses.replace(loaded(13.1, 13.13), diffusion=1e-3, prior=cdf.Gaussian(0, 0))
    estimate = cdf.filter(model, method, day(), key=KEY)
    assert estimate.mean[1, 0] == pytest.approx(0.03, abs=1e-3 if method.draws else 1e-6)


def valve(t, x, u, p):
    return jnp.where(t > p, 3.0, 0.0) - 0.3 * x + 1e-30 * jnp.sin(x)


def opening(u, p):
    return p


def end_of(method, ts, p):
    model = cdf.Model(valve, 0, whole_state, 1, cdf.Gaussian(0, 0), p, breakpoints=opening)
    return cdf.filter(model, method, cdf.Data(ts, [NAN] * 3), key=KEY).mean[-1, 0]


SWITCHED = only("EKF", "AugmentedUKF") | {
    "RK4": cdf.EKF(solver=cdf.RK4(20)),
    "EnKF": cdf.EnKF(10),
    "ParticleFilter": cdf.ParticleFilter(10, solver=cdf.RK4(20)),
}
end_and_derivative = jax.jit(jax.value_and_grad(end_of, 2))


@over(SWITCHED, quick=["RK4"])
@pytest.mark.parametrize("middle", [0.0, 1.5, 3.0], ids=["one-gap", "on-a-row", "two-gaps"])
def test_a_switch_time_has_its_value_and_its_derivative(method, middle):
    """x = 10 (1 - exp(-0.3 (4 - p)))."""
    found = end_and_derivative(method, np.array([0, middle, 4]), 1.5)
    np.testing.assert_allclose(found, [5.276334, -1.417100], atol=2e-4 if method.draws else 2e-6)


def test_breakpoints_find_a_pulse_that_one_fixed_step_would_miss():
    method = cdf.EKF(solver=cdf.Euler(1))
    model = loaded(13.1, 13.1001, breakpoints=[np.inf, 13.1001, -5, 13.1, 13.1])
    estimate = cdf.smooth(model, method, day())
    np.testing.assert_allclose([estimate.mean[1, 0], estimate.cov[1, 0, 0]], [1e-4, 0.25])


def test_noise_adds_up_over_the_pieces():
    method = cdf.EnKF(20_000, solver=cdf.Euler(1))
    estimate = cdf.filter(loaded(8, 18, breakpoints=[8, 18]), method, day(), key=KEY)
    np.testing.assert_allclose([estimate.mean[1, 0], estimate.std[1, 0]], [10, 0.5], atol=0.02)


def test_wrong_settings_are_named():
    with pytest.raises(ValueError, match="`breakpoints` must be times"):
        loaded(8, 18, breakpoints=[NAN])
    with pytest.raises(TypeError, match=r"`breakpoints` must be a callable \(u, p\)"):
        loaded(8, 18, breakpoints=lambda p: p)
    with pytest.raises(ValueError, match="`max_step` must be positive"):
        cdf.Adaptive(max_step=0)
    with pytest.raises(cdf.FilterError, match="`breakpoints` is NaN before row 0"):
        end_of(cdf.EKF(solver=cdf.Euler(1)), [0, 1, 2], NAN)

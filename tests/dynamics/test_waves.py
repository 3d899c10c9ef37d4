"""Derivatives in the amplitude of a wave, which error control cannot see while it is zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY

import cdfilter_jax as cdf
from cdfilter_jax._compiler import highest_frequency

GAP, RATE = 5.0, 0.1


def forced(t, x, u, p):
    return -RATE * x + p[0] * jnp.sin(p[1] * t)


def final_mean(amplitude, frequency, method):
    prior, params = cdf.Gaussian(0, 0.1), (amplitude, frequency)
    model = cdf.Model(forced, 0.2, lambda t, x, u, p: x, 1, prior, params)
    return cdf.filter(model, method, cdf.Data([0, GAP], [np.nan, np.nan]), key=KEY).mean[1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "method", "accuracy"),
    [
        pytest.param(jax.grad, cdf.EKF(), 1e-4, id="EKF"),
        pytest.param(jax.jacfwd, cdf.EKF(), 1e-4, id="forward"),
        pytest.param(jax.jacfwd, cdf.EKF(solver=cdf.Adaptive(stiff=True)), 1e-3, id="stiff"),
        pytest.param(jax.jacfwd, cdf.AugmentedUKF(), 1e-4, id="augmented UKF"),
        pytest.param(jax.grad, cdf.EnKF(32), 0.02, id="EnKF"),
    ],
)
def test_the_derivative_in_an_amplitude_of_zero_is_the_wave_s_response(
    derivative, method, accuracy
):
    slope = jax.jit(derivative(lambda a, w: final_mean(a, w, method)))
    for w in (1, 2 * np.pi, 20, 50):
        response = RATE * np.sin(w * GAP) - w * np.cos(w * GAP) + w * np.exp(-RATE * GAP)
        expected = response / (RATE**2 + w**2)
        assert slope(0.0, float(w)) == pytest.approx(expected, abs=accuracy / w)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: 3 * t, 0),
        (lambda t: jnp.sin(2.0) * t, 0),
        (lambda t: 0 * jnp.cos(-7 * t) + jnp.sin(2 * t), 7),
        (lambda t: jnp.sin(jnp.array([1.0, 9.0]) * t), 9),
        (lambda t: jnp.sin(t**2), 4),
        (lambda t: jax.jit(lambda s: jnp.sin(np.array([3.0]) * s))(2 * t), 6),
        (lambda t: jax.lax.cond(jnp.array(True), jnp.sin, lambda s: jnp.cos(5 * s), t), 5),
    ],
)
def test_the_highest_frequency_is_the_fastest_rate_of_any_phase(function, expected):
    assert highest_frequency(function, jnp.asarray(2.0)) == pytest.approx(expected)

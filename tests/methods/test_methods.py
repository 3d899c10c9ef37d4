"""Small cases with known answers, on what sets the methods apart."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import COUNT, KEY, OSCILLATOR, TS, US, YS, assert_matches, kalman, model_of, tolerance
from scipy.integrate import quad
from scipy.stats import norm

import cdfilter_jax as cdf


def still(t, x, u, p):
    return jnp.zeros_like(x)


def whole_state(t, x, u, p):
    return x


def first_update(method, y, measurement=whole_state, noise=1.0, prior=None):
    model = cdf.Model(still, 0, measurement, noise, prior or cdf.Gaussian([0], [[1]]))
    return cdf.update(model, method, cdf.init(model, method, 5, key=KEY), y)


@pytest.mark.parametrize(
    ("method", "expected", "variance"),
    [(cdf.EKF(), 0, 1), (cdf.UKF(), 1, 3), (cdf.AugmentedUKF(alpha=0.001), 1, 3)],
)
def test_a_squared_sensor_gives_each_method_s_closed_form(method, expected, variance):
    _, info = first_update(method, 4, lambda t, x, u, p: x[0] ** 2)
    np.testing.assert_allclose(
        [info.innovation[0], info.innovation_cov[0, 0]], [4 - expected, variance]
    )


@pytest.mark.parametrize("method", [cdf.EKF(), cdf.UKF()])
def test_an_exact_sensor_leaves_no_variance_in_the_state_that_it_pins(method):
    def measurement(t, x, u, p):
        return p * x[1]

    for gain in np.linspace(0.1, 3, 30):
        prior = cdf.Gaussian([0, 0], [[1.3, 0.5], [0.5, 0.7]])
        model = cdf.Model(still, 0, measurement, 0, prior, gain)
        state, _ = cdf.update(model, method, cdf.init(model, method, 0), 1.4 * gain)
        np.testing.assert_allclose(state.mean, [1, 1.4])
        np.testing.assert_allclose(state.std, [np.sqrt(1.3 - 0.25 / 0.7), 0], atol=1e-12)


@pytest.mark.parametrize("method", [cdf.EKF(), cdf.UKF()])
def test_a_precise_sensor_in_float32_leaves_its_own_variance(method):
    with jax.enable_x64(False):
        prior = cdf.Gaussian([0, 0], [[1.3, 0.5], [0.5, 0.7]])
        state, _ = first_update(method, 1, lambda t, x, u, p: x[1], 1e-10, prior)
        np.testing.assert_allclose(state.std, [np.sqrt(1.3 - 0.25 / 0.7), 1e-5], rtol=1e-3)


def test_the_step_increment_multiplies_the_noise_by_the_number_of_steps():
    model = cdf.Model(still, 1, whole_state, 1, cdf.Gaussian(0, 1))
    for increment, variance in ("interval", 1 + 2), ("step", 1 + 2 * 7):
        method = cdf.AugmentedUKF(solver=cdf.Euler(7), increment=increment)
        state = cdf.predict(model, method, cdf.init(model, method, 0), 2)
        assert state.cov[0, 0] == pytest.approx(variance)


@pytest.mark.slow
def test_particles_take_r_at_their_own_state_and_the_ensemble_at_its_mean():
    def noise(t, x, u, p):
        return 0.2 + x[0] ** 2

    def moment(power):
        return quad(lambda x: x**power * norm.pdf(x) * norm.pdf(2, x, np.sqrt(0.2 + x**2)), -9, 9)[
            0
        ]

    particles, ensemble = cdf.ParticleFilter(COUNT), cdf.EnKF(COUNT)
    state, info = first_update(particles, 2, noise=noise)
    assert state.mean[0] == pytest.approx(moment(1) / moment(0), abs=tolerance(particles))
    assert info.log_likelihood == pytest.approx(np.log(moment(0)), abs=tolerance(particles))
    state, _ = first_update(ensemble, 2, noise=noise)
    assert state.mean[0] == pytest.approx(2 / 1.2, abs=tolerance(ensemble))


@pytest.mark.parametrize(("threshold", "resampled"), [(0.5, False), (0.95, True), (1, True)])
def test_particles_resample_below_the_threshold_and_stay_finite(threshold, resampled):
    """At y = 0 the effective fraction is √3 / 2 = 0.87."""
    method = cdf.ParticleFilter(2000, resample_below=threshold)
    state, _ = first_update(method, 0)
    assert (np.ptp(state._belief.log_weights) == 0) == resampled
    assert (len(np.unique(state._belief.particles)) < 1900) == resampled
    with pytest.warns(cdf.CollapseWarning):
        state, info = first_update(method, 1e9)
    assert 2 < state.mean[0] < 6
    assert np.isfinite(info.log_likelihood)


@pytest.mark.slow
def test_a_sensor_that_is_undefined_does_no_harm_while_it_is_missing():
    def measurement(t, x, u, p):
        return jnp.array([x[0], jnp.log(x[0] - 5)])

    for method in cdf.EKF(), cdf.UKF(), cdf.EnKF(COUNT), cdf.ParticleFilter(COUNT):
        state, info = first_update(method, [2, np.nan], measurement)
        found = state.mean[0], state.cov[0, 0], info.log_likelihood
        np.testing.assert_allclose(found, [1, 0.5, -2.265512], atol=tolerance(method))


def test_linear_hold_online_equals_the_closed_form():
    model, method, exact = model_of(OSCILLATOR), cdf.EKF(), kalman(OSCILLATOR, hold="linear")
    state, _ = cdf.update(model, method, cdf.init(model, method, TS[0]), YS[0], US[0])
    state = cdf.predict(model, method, state, TS[1], US[0], u_end=US[1])
    np.testing.assert_allclose(state.mean, exact.predicted_mean[1], atol=1e-6)


@pytest.mark.slow
def test_modules_serve_as_callables_and_inputs_may_be_any_pytree():
    class Drift(eqx.Module):
        layer: eqx.nn.Linear

        def __call__(self, t, x, u, p):
            return self.layer(x) + p["b"][u["mode"]] * u["pair"][0]

    layer = eqx.nn.Linear(2, 2, use_bias=False, key=KEY)
    p = OSCILLATOR._replace(d=np.zeros(2))
    model = cdf.Model(
        drift=Drift(eqx.tree_at(lambda x: x.weight, layer, p.a)),
        diffusion=p.g,
        measurement=lambda t, x, u, _: p.c @ x,
        measurement_cov=p.r,
        prior=cdf.Gaussian(p.mean, p.cov),
        params={"b": np.stack([0 * p.b, p.b])},
    )
    data = cdf.Data(list(TS), YS.tolist(), {"mode": [1] * 7, "pair": (list(US), np.ones((7, 3)))})
    assert_matches(jax.jit(cdf.filter)(model, cdf.EKF(), data), kalman(p), 1e-6)


def test_the_default_solver_sees_the_clock_and_a_short_pulse():
    def drift(t, x, u, p):
        return [t, u]

    model = cdf.Model(drift, 0, lambda t, x, u, p: x[0] + t, 1, cdf.Gaussian([0, 0], 0))
    data = cdf.Data([1, 2, 2.001, 3], [np.nan, np.nan, np.nan, 0], [0.0, 1000.0, 0.0, 0.0])
    estimate = cdf.filter(model, cdf.EKF(), data)
    np.testing.assert_allclose([*estimate.mean[-1], estimate.innovation[-1, 0]], [4, 1, -7])

"""Small inputs that filtering libraries have got wrong, with their right values.

A case is set into one of two models of a fixed shape, so that the cases share compilations.
Wrong arguments are in test_arguments.py, and resampling is in test_numerics.py.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    COUNT,
    KEY,
    KINDS,
    METHODS,
    SAMPLED,
    Linear,
    kalman,
    model_of,
    only,
    over,
    tolerance,
)

import cdfilter_jax as cdf

NAN, INF = np.nan, np.inf
# The augmented UKF differs from the UKF in its time update, and in that it takes no Jacobian.
DISTINCT = KINDS | only("AugmentedUKF")
ZEROS, EYE = np.zeros(2), np.eye(2)
STILL = Linear(0 * EYE, ZEROS, np.zeros((2, 1)), EYE, ZEROS, EYE, ZEROS, EYE)
WALK = STILL._replace(g=np.array([[1.0], [0.0]]))


def padded(ts, ys, us=None, hold="zero"):
    """Seven rows of two channels, of which the added ones are not measured."""
    extra, ys = 7 - len(ts), np.array(ys, float).reshape(len(ts), -1)
    ys = np.pad(ys, ((0, extra), (0, 2 - ys.shape[1])), constant_values=NAN)
    us = np.zeros(len(ts)) if us is None else np.array(us, float)
    return cdf.Data(np.pad(ts, (0, extra), "edge"), ys, np.pad(us, (0, extra), "edge"), hold=hold)


def linear(method, p, *record, **options):
    return cdf.filter(model_of(p), method, padded(*record, **options), key=KEY)


def assert_ends(estimate, method, mean, variance, unit=1.0):
    found = estimate.mean[-1, 0] / unit, estimate.cov[-1, 0, 0] / unit**2
    np.testing.assert_allclose(found, [mean, variance], atol=tolerance(method), rtol=0)


@over(DISTINCT)
def test_the_likelihood_s_constant_with_one_sensor_out(method):
    estimate = linear(method, STILL, [5], [[2, NAN]])
    found = [*estimate.mean[0], *np.diag(estimate.cov[0]), estimate.log_likelihood]
    np.testing.assert_allclose(found, [1, 0, 0.5, 1, -2.265512], atol=tolerance(method))


@over(DISTINCT)
def test_process_noise_reaches_the_gain(method):
    assert_ends(linear(method, WALK, [0, 1], [NAN, 3]), method, 2, 2 / 3)


@over(DISTINCT)
def test_tiny_units_give_the_closed_form(method):
    estimate = linear(method, STILL._replace(cov=1e-12 * EYE, r=1e-12 * EYE), [0], [1e-6])
    assert_ends(estimate, method, 0.5, 0.5, unit=1e-6)


@over(DISTINCT)
def test_an_exact_sensor_pins_the_state(method):
    def run():
        return linear(method, WALK._replace(r=0 * EYE), [0, 1], [2, NAN])

    if isinstance(method, cdf.ParticleFilter):
        with pytest.raises(cdf.FilterError, match="singular(?s:.*)no particle can match"):
            run()
        return
    estimate = run()
    np.testing.assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [2, 0], atol=1e-12)
    assert_ends(estimate, method, 2, 1)


@over(DISTINCT)
def test_a_known_start_gives_the_closed_form(method):
    assert_ends(linear(method, WALK._replace(cov=0 * EYE), [0, 1], [NAN, 3]), method, 1.5, 0.5)


@over(KINDS, quick=[])
def test_unix_time_in_float32(method):
    with jax.enable_x64(False):
        estimate = linear(method, WALK, 1.7e9 + np.array([0, 0.25]), [NAN, NAN], hold="linear")
        assert_ends(estimate, method, 0, 1.25)


@over(DISTINCT)
def test_a_short_pulse_in_the_input_reaches_the_state(method):
    driven = STILL._replace(b=np.array([1.0, 0.0]))
    estimate = linear(method, driven, [0, 50, 50.001, 100], [NAN] * 4, [0, 1000, 0, 0])
    assert estimate.mean[-1, 0] - estimate.mean[0, 0] == pytest.approx(1, abs=1e-9)


@over(SAMPLED)
def test_a_row_with_nothing_measured_leaves_the_sample_untouched(method):
    """The first row leaves the weights uneven, but not enough to resample."""
    model, state = model_of(STILL), linear(method, STILL, [0], [0.5]).state
    updated, info = cdf.update(model, method, state, [NAN, NAN], 0.0)
    jax.tree.map(np.testing.assert_array_equal, updated._belief, state._belief)
    assert info.log_likelihood == 0


def test_an_outlier_collapses_the_particles_loudly():
    with pytest.warns(cdf.CollapseWarning, match="row 1(?s:.*)y0 = 1000(?s:.*)`gate`"):
        estimate = linear(METHODS["ParticleFilter"], STILL, [0, 1], [0, 1000])
    assert np.isfinite(
        [*estimate.mean.ravel(), *estimate.std.ravel(), estimate.log_likelihood]
    ).all()
    assert estimate.effective_size[0] / COUNT == pytest.approx(np.sqrt(3) / 2, abs=0.01)
    assert estimate.effective_size[1] == pytest.approx(1, abs=0.01)


class Physical(NamedTuple):
    """dx = (rate (level + wave cos t - x) + ramp t) dt + (steady + proportional x + root √x) dw.

    The first channel is x₀ + clock t + square (x₀² - x₀), and the second is the angle x₁.
    """

    rate: float = 0.0
    level: float = 0.0
    wave: float = 0.0
    ramp: float = 0.0
    steady: tuple = (0.0, 0.0)
    proportional: float = 0.0
    root: float = 0.0
    clock: float = 0.0
    square: float = 0.0


def drift(t, x, u, p):
    return p.rate * (p.level + p.wave * jnp.cos(t) - x) + p.ramp * t


def diffusion(t, x, u, p):
    return jnp.array(p.steady) + p.proportional * x + p.root * jnp.sqrt(jnp.where(p.root > 0, x, 1))


def measurement(t, x, u, p):
    angle = jnp.arctan2(jnp.sin(x[1]), jnp.cos(x[1]))
    return jnp.array([x[0] + p.clock * t + p.square * (x[0] ** 2 - x[0]), angle])


def physical(method, p, ts, ys, mean=0, variance=1, noise=1, bounds=(-INF, INF), solver=None):
    prior = cdf.Gaussian([mean, mean], np.broadcast_to(variance, 2))
    p = jax.tree.map(float, p)
    model = cdf.Model(drift, diffusion, measurement, noise, prior, p, bounds=bounds, angles=[1])
    method = dataclasses.replace(method, solver=solver or cdf.Euler(100), gate=1 - 1e-9)
    return cdf.filter(model, method, padded(ts, ys), key=KEY)


@over(DISTINCT)
def test_a_diagonal_diffusion_drives_each_state_alone(method):
    estimate = physical(method, Physical(steady=(1, 2)), [0, 1], [NAN, NAN], variance=0)
    scaled = estimate.cov[-1] / np.outer([1.0, 2.0], [1.0, 2.0])
    np.testing.assert_allclose(scaled, EYE, atol=tolerance(method))


@over(DISTINCT)
def test_the_drift_reads_the_record_s_own_time(method):
    """Euler's sum for ∫ t dt from 1 to 3 falls short of 4 by 2 / 100."""
    estimate = physical(method, Physical(ramp=1, clock=1), [1, 3], [NAN, 7], variance=0)
    np.testing.assert_allclose([estimate.mean[1, 0], estimate.innovation[1, 0]], [3.98, 0.02])


@pytest.mark.slow
@over(DISTINCT)
def test_state_dependent_noise_has_ito_s_moments(method):
    """The standard deviation is √(e - 1). Stratonovich's mean would be 1.65."""
    estimate = physical(method, Physical(proportional=1), [0, 1], [NAN, NAN], mean=1, variance=0)
    assert estimate.mean[-1, 0] == pytest.approx(1, abs=tolerance(method))


@over(only("UKF", "AugmentedUKF") | SAMPLED, quick=["UKF"])
def test_the_unscented_transform_and_a_sample_see_a_square(method):
    """With a second state, κ = -1 gives the points of one state with κ = 0."""
    method = method if method.draws else dataclasses.replace(method, kappa=-1.0)
    model = cdf.Model(drift, 0, measurement, 1, cdf.Gaussian(ZEROS, 1), Physical(square=1.0))
    _, info = cdf.update(model, method, cdf.init(model, method, 0, key=KEY), [1, NAN])
    found = info.innovation[0], info.innovation_cov[0, 0] / 3
    np.testing.assert_allclose(found, [0, 1], atol=tolerance(method))


@over(DISTINCT)
def test_angles_are_compared_across_the_cut_at_pi(method):
    degree = np.pi / 180
    record, variance = ([0], [[NAN, -179 * degree]]), 4 * degree**2
    estimate = physical(method, Physical(), *record, 179 * degree, variance, variance)
    found = estimate.mean[0, 1], estimate.innovation[0, 1], estimate.cov[0, 1, 1] / degree
    np.testing.assert_allclose(np.array(found) / degree, [180, 2, 2], atol=2 * tolerance(method))
    expected = -(np.log(2 * np.pi * 8 * degree**2) + 4 / 8) / 2
    assert estimate.log_likelihood == pytest.approx(expected, abs=tolerance(method))


@over(DISTINCT)
def test_the_root_of_a_state_is_right_or_reported(method):
    """The mean is 0.04 + 0.06 e^-0.8. Four rows of 100 steps make the 400."""
    p, record = Physical(rate=2, level=0.04, root=0.6), (np.linspace(0, 0.4, 5), [NAN] * 5)
    estimate = physical(method, p, *record, mean=0.1, variance=0, bounds=(0, INF))
    sampling = 5 * 0.075 / np.sqrt(COUNT) * method.draws
    np.testing.assert_allclose(estimate.mean[-1], 0.067, atol=5e-4 + sampling, rtol=0)
    if not isinstance(method, cdf.EKF):  # its mean never leaves the domain
        with pytest.raises(cdf.FilterError, match="`bounds`"):
            physical(method, p, 4 * record[0], record[1], mean=0.1, variance=0)


@over(only("EKF", "UKF-root", "ParticleFilter"), quick=[])
def test_a_stiff_model_takes_the_stiff_solver(method):
    p, stiff = Physical(rate=1e6, wave=1), cdf.Adaptive(stiff=True)
    method = cdf.ParticleFilter(20) if method.draws else method
    estimate = physical(method, p, [0, 1], [NAN, NAN], solver=stiff)
    np.testing.assert_allclose(estimate.mean[-1], 0.540303, atol=5e-7, rtol=0)
    assert (estimate.std[-1] < 1e-6).all()


@over(DISTINCT)
@pytest.mark.parametrize("rate", [1e6, 1e3, 300])
def test_fixed_steps_on_a_stiff_model_suggest_the_stiff_solver(method, rate):
    """At the lower rates the numbers blow up but stay finite."""
    with pytest.raises(cdf.FilterError, match=r"between rows 0 and 1(?s:.*)Adaptive\(stiff=True\)"):
        physical(method, Physical(rate=rate, wave=1), [0, 1], [NAN, NAN])


@pytest.mark.slow
@over(DISTINCT)
def test_an_outlier_is_dropped_and_flagged(method):
    estimate = physical(method, Physical(), [0, 0], [[1000, 0.1], [2, NAN]], variance=[1, 0.01])
    assert np.argwhere(estimate.gated).tolist() == [[0, 0]]
    assert estimate.innovation[0, 0] == pytest.approx(1000, abs=tolerance(method))
    assert_ends(estimate, method, 1, 0.5)
    angle = -(np.log(2 * np.pi * 1.01) + 0.01 / 1.01) / 2
    assert estimate.log_likelihood == pytest.approx(angle - 2.265512, abs=tolerance(method))


@over(DISTINCT)
def test_estimates_keep_to_their_bounds_and_can_leave_them(method):
    """The drift drives x down onto 0 until t = 0, and then up by t² / 2."""
    record = [-2, -2, 0, 1], [-2, NAN, NAN, NAN]
    estimate = physical(method, Physical(ramp=1), *record, 0.1, 0.04, bounds=(0, INF))
    assert (estimate.mean >= 0).all()
    assert (estimate.predicted.mean >= 0).all()
    np.testing.assert_allclose(estimate.mean[2:4, 0], [0, 0.495], atol=0.04)  # one step's travel


@over(only("EKF", "UKF-root", "AugmentedUKF"))
def test_a_mean_on_its_bound_still_hears_its_sensor(method):
    estimate = physical(method, Physical(), [0, 0], [[2, NAN], [-5, NAN]], bounds=(0, 9))
    np.testing.assert_allclose(estimate.mean[:2, 0], [1, 0], atol=1e-12)
    np.testing.assert_allclose(estimate.cov[:2, 0, 0], [1 / 2, 1 / 3])


def still(t, x, u, p):
    return jnp.zeros_like(x)


def sensors(t, x, u, p):
    return x if p is None else p @ x


def first_update(method, prior, y, noise=1, H=None):
    model = cdf.Model(still, 0, sensors, noise, prior, H)
    return cdf.update(model, method, cdf.init(model, method, 0, key=KEY), y)


@over(only("EKF", "ParticleFilter"))
def test_whole_numbers_in_a_model_are_taken_as_floats(method):
    state, _ = first_update(method, cdf.Gaussian([0], [[1]]), [1])
    assert state.mean[0] == pytest.approx(0.5, abs=tolerance(method))
    assert cdf.Data([0], [1]).ys.dtype == cdf.Data([0], [1]).ts.dtype == float


@over(only("EKF", "EKF-root", "UKF-root"), quick=[])
def test_a_long_run_in_float32_keeps_its_covariance(method):
    a, g, c, r = np.eye(2, k=1), np.array([[0], [1e-3]]), EYE[:1], np.array([[1e-8]])
    p = Linear(a, ZEROS, g, c, ZEROS[:1], r, ZEROS, 1e4 * EYE)
    ts = np.arange(1000.0)
    record = ts, (0.5 * ts + np.sin(ts / 50))[:, None], 0 * ts
    with jax.enable_x64(False):
        estimate = jax.jit(cdf.filter)(model_of(p), method, cdf.Data(*record))
    if not method.square_root and not estimate.status.ok:
        assert "`square_root=True`" in estimate.status.message
        return
    found, exact = np.array(estimate.cov), kalman(p, *record).cov
    assert (np.diagonal(found, axis1=1, axis2=2) >= 0).all()
    first = 1 if method.square_root else -1  # the factors are right all the way
    np.testing.assert_allclose(found[first:], exact[first:], rtol=0.01)


@over(only("EKF-root", "UKF-root"), quick=["EKF-root"])
def test_nearly_equal_sensors_are_right_or_reported(method):
    H = np.array([[1, 1, 1], [1, 1, 1 + 1e-9]])
    state, _ = first_update(method, cdf.Gaussian([0, 0, 0], 1), [0, 0], 1e-18, H)
    expected = np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8
    np.testing.assert_allclose(state.cov, expected, atol=1e-6)


def test_a_small_ensemble_of_many_states_stays_finite():
    state, info = first_update(cdf.EnKF(5), cdf.Gaussian(np.zeros(20), 1), np.ones(20))
    assert np.isfinite([*state.mean, *state.std, info.log_likelihood]).all()


@over(KINDS)
def test_the_gradient_at_repeated_eigenvalues(method):
    def log_likelihood(s):
        return first_update(method, cdf.Gaussian(ZEROS, s * EYE), ZEROS)[1].log_likelihood

    assert jax.jit(jax.grad(log_likelihood))(1.0) == pytest.approx(-0.5, abs=tolerance(method))


@over(KINDS)
def test_the_joint_gate_drops_the_one_of_three_sensors_that_is_off(method):
    """The prior is so wide that each value is plausible alone."""
    method = dataclasses.replace(method, joint_gate=0.999)
    state, info = first_update(method, cdf.Gaussian(0, 9), [0, 0, 5], 1e-4, np.ones((3, 1)))
    assert info.gated.tolist() == [False, False, True]
    found = np.array([state.mean[0], state.std[0]]) / np.sqrt(1e-4 / 2)
    effective = COUNT if info.effective_size is None else info.effective_size
    np.testing.assert_allclose(found, [0, 1], atol=5 / np.sqrt(effective) if method.draws else 1e-5)


@pytest.mark.parametrize(
    ("y", "dropped"),
    [
        ([1, 1.01, 0.99, 1, 1], []),
        ([1, 1e200, 1, -2, 1], [1, 3]),
        ([NAN, 3, 1, 1, NAN], [1]),
        ([NAN, NAN, 3.28 * 3, NAN, NAN], []),
        ([NAN, NAN, 3.30 * 3, NAN, NAN], [2]),
        ([50] * 5, [0, 1, 2, 3, 4]),
        ([NAN] * 5, []),
    ],
)
def test_the_joint_gate_drops_no_more_than_it_must(y, dropped):
    """One channel alone passes within 3.29 standard deviations."""
    method = cdf.EKF(joint_gate=0.999)
    state, info = first_update(method, cdf.Gaussian(0, 9), y, 1e-4, np.ones((5, 1)))
    assert np.flatnonzero(info.gated).tolist() == dropped
    kept = np.delete(y, dropped)
    assert state.mean[0] == pytest.approx(np.nansum(kept) / (np.isfinite(kept).sum() + 1e-4 / 9))


def test_a_channel_s_gate_leaves_half_its_tail_on_each_side():
    """A normal variable lies within ±3.2905 standard deviations with the probability 0.999."""
    y = 2**0.5 * np.array([3.28, 3.30, -3.28, -3.30])
    _, info = first_update(cdf.EKF(gate=0.999), cdf.Gaussian(np.zeros(4), 1), y)
    assert info.gated.tolist() == [False, True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["perturbed", "transform"])
def test_inflation_leaves_a_state_that_no_measurement_reaches(analysis):
    taper = cdf.GaspariCohn([0, 100], [0, 100], 1)
    method = cdf.EnKF(
        20, solver=cdf.Euler(1), inflation=1.04, localization=taper, analysis=analysis
    )
    model = cdf.Model(still, 0, sensors, 1, cdf.Gaussian(ZEROS, 1))
    estimate = cdf.filter(model, method, cdf.Data(np.arange(200), [[0, NAN]] * 200), key=KEY)
    np.testing.assert_allclose(estimate.std[:, 1], estimate.predicted.std[0, 1])
    # The measured one settles where λ² P R / (P + R) = P.
    slack = 1e-3 if analysis == "transform" else 0.5
    assert estimate.std[-1, 0] == pytest.approx(np.sqrt(1.04**2 - 1), rel=slack)

"""The ensemble filter's analyses, against Kalman's equations for the ensemble's own moments."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    COUNT,
    KEY,
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_matches,
    central_difference,
    kalman,
    model_of,
)
from scipy.stats import multivariate_normal

import cdfilter_jax as cdf
from cdfilter_jax.examples import lorenz63, lorenz96

N, CELLS = 8, np.arange(8)
RNG = np.random.default_rng(0)
SENSORS, NOISE, Y = RNG.normal(size=(N, N)), RNG.uniform(0.5, 2, N), RNG.normal(size=N)
Y[2] = np.nan
SEEN = ~np.isnan(Y)
MODEL = cdf.Model(
    lambda t, x, u, p: jnp.roll(x, 1) - x,
    0.0,
    lambda t, x, u, p: p @ x,
    NOISE,
    cdf.Gaussian(np.zeros(N), 1),
    SENSORS,
)
STEP = cdf.Euler(2)


def transform(members, **options):
    return cdf.EnKF(members, solver=STEP, analysis="transform", **options)


def analysed(method, model=MODEL):
    before = cdf.init(model, method, 0, key=KEY)
    return np.asarray(before.particles), *cdf.update(model, method, before, Y)


def conditioned(members, noise, H=SENSORS[SEEN], y=Y[SEEN]):
    mean, cov = members.mean(axis=0), np.cov(members.T)
    S = H @ cov @ H.T + noise
    gain = np.linalg.solve(S, H @ cov).T
    density = multivariate_normal.logpdf(y, H @ mean, S)
    return mean + gain @ (y - H @ mean), cov - gain @ S @ gain.T, density


@pytest.mark.slow
@pytest.mark.parametrize("members", [5, 12], ids=["among members", "among channels"])
@pytest.mark.parametrize("analysis", ["perturbed", "transform"])
def test_an_analysis_has_kalman_s_moments_then_inflated(members, analysis):
    noise = np.diag(NOISE) + 0.3
    method = cdf.EnKF(members, analysis=analysis, inflation=1.1, rotate=True)
    before, after, info = analysed(method, dataclasses.replace(MODEL, measurement_cov=noise))
    mean, cov, density = conditioned(before, noise[SEEN][:, SEEN])
    np.testing.assert_allclose(after.mean, mean, atol=1e-12)
    assert info.log_likelihood == pytest.approx(density, abs=1e-10)
    if analysis == "transform":
        np.testing.assert_allclose(after.cov, 1.1**2 * cov, atol=1e-12)


def test_a_rotation_changes_the_members():
    plain, turned = (analysed(transform(5, rotate=x))[1] for x in (False, True))
    np.testing.assert_allclose(turned.cov, plain.cov, atol=1e-12)
    assert np.abs(turned.particles - plain.particles).mean() > 0.1 * plain.std.mean()


def test_each_state_is_analysed_with_its_own_tapered_channels():
    taper = cdf.GaspariCohn(CELLS, CELLS, half_width=2, period=N)
    before, after, _ = analysed(transform(5, localization=taper))
    published = np.array([1, 263 / 384, 5 / 24, 19 / 1152, 0])  # at 0, ½, 1, 1½ and 2 half-widths
    for state in CELLS:
        weights = published[np.minimum((CELLS - state) % N, (state - CELLS) % N)]
        near = SEEN & (weights > 0)
        noise = np.diag(NOISE[near] / weights[near])
        mean, cov, _ = conditioned(before, noise, SENSORS[near], Y[near])
        assert after.mean[state] == pytest.approx(mean[state], abs=1e-12)
        assert after.std[state] ** 2 == pytest.approx(cov[state, state], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("local", [False, True])
def test_a_small_ensemble_s_smoother_is_exact_for_its_own_prior(local):
    everywhere = cdf.GaspariCohn(CELLS, CELLS, half_width=1e9) if local else None
    method = transform(5, localization=everywhere, rotate=True)
    ys = np.stack([np.full(N, np.nan), Y, np.full(N, np.nan), -Y])
    data = cdf.Data(np.arange(4), ys)
    start = cdf.filter(MODEL, method, data, key=KEY, keep_particles=True).particles[0]
    move = np.linalg.matrix_power((np.eye(N) + np.roll(np.eye(N), 1, axis=0)) / 2, 2)
    moves = [np.linalg.matrix_power(move, k) for k in range(4)]
    H = np.vstack([SENSORS[SEEN] @ moves[k] for k in (1, 3)])
    noise = np.diag(np.tile(NOISE[SEEN], 2))
    mean, cov, _ = conditioned(np.asarray(start), noise, H, np.r_[Y[SEEN], -Y[SEEN]])
    estimate = cdf.smooth(MODEL, method, data, key=KEY)
    np.testing.assert_allclose(estimate.mean, [x @ mean for x in moves], atol=1e-10)
    np.testing.assert_allclose(estimate.cov, [x @ cov @ x.T for x in moves], atol=1e-10)


@pytest.mark.slow
def test_the_transform_filter_approaches_kalman_s():
    method = cdf.EnKF(COUNT, analysis="transform")
    estimate = cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US), key=KEY)
    assert_matches(estimate, kalman(OSCILLATOR), 5 / np.sqrt(COUNT / 4))


@pytest.mark.slow
def test_the_inflation_of_a_local_filter_has_a_gradient():
    taper = cdf.GaspariCohn(CELLS, CELLS, half_width=1, period=N)

    @jax.jit
    @jax.value_and_grad
    def score(change):
        method = transform(6, inflation=1.1 + change, localization=taper)
        return cdf.filter(MODEL, method, cdf.Data([0, 1, 2], [Y, -Y, Y]), key=KEY).log_likelihood

    assert score(0.0)[1] == pytest.approx(
        central_difference(lambda h: float(score(h)[0])), rel=1e-6
    )


@pytest.mark.parametrize("function", [cdf.filter, cdf.smooth])
@pytest.mark.parametrize("analysis", ["perturbed", "transform"])
@pytest.mark.parametrize("local", [False, True])
def test_no_array_has_two_axes_of_states_or_channels(function, analysis, local):
    cells = np.arange(307)
    taper = cdf.GaspariCohn(cells, cells, half_width=3, period=307) if local else None
    method = cdf.EnKF(10, solver=cdf.RK4(1), analysis=analysis, localization=taper)

    def squares(keep):
        def run(ys):
            return function(lorenz96(307), method, cdf.Data([0, 1, 2], ys), key=KEY, keep=keep)

        return re.findall(r"\[[\d,]*307,[\d,]*307", str(jax.make_jaxpr(run)(np.ones((3, 307)))))

    assert not squares("std")
    assert not local or squares("cov"), "the search finds nothing"


@pytest.mark.slow
@pytest.mark.optimised
def test_seven_members_follow_lorenz_96_only_with_localisation():
    model, cells = lorenz96(), np.arange(40)
    truth = cdf.simulate(model, 0.05 * np.arange(1001), key=KEY, solver=cdf.RK4(1))

    def error(taper):
        options = {"analysis": "transform", "inflation": 1.04, "localization": taper}
        method = cdf.EnKF(7, solver=cdf.RK4(1), rotate=True, **options)
        errors = cdf.filter(model, method, truth.data, key=KEY, keep="std").mean - truth.xs
        return np.sqrt((errors[400:] ** 2).mean(axis=1)).mean()

    assert error(cdf.GaspariCohn(cells, cells, 7.3, period=40)) == pytest.approx(0.22, rel=0.1)
    assert error(None) > 1


def test_lorenz_s_systems_rest_at_their_known_equilibria():
    small, ring, side = lorenz63(), lorenz96(5), np.sqrt(8 / 3 * 27)
    rest = jnp.array([side, side, 27])
    np.testing.assert_allclose(small.drift(0, rest, None, small.params), 0, atol=1e-12)
    np.testing.assert_array_equal(ring.drift(0, jnp.full(5, 8.0), None, ring.params), 0)
    assert ring.drift(0, jnp.arange(5.0), None, ring.params)[2] == (3 - 0) * 1 - 2 + 8


@pytest.mark.parametrize(
    ("noise", "message"), [(np.eye(N) + 0.3, "not diagonal"), (0 * NOISE, "no sensor may be exact")]
)
def test_localisation_refuses_noise_that_it_cannot_taper(noise, message):
    method = transform(5, localization=cdf.GaspariCohn(CELLS, CELLS, half_width=2, period=N))
    with pytest.raises(cdf.FilterError, match=message):
        analysed(method, dataclasses.replace(MODEL, measurement_cov=noise))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cdf.EnKF(5, analysis="sqrt"), "`analysis`"),
        (lambda: cdf.EnKF(5, inflation=0), "`inflation`"),
        (lambda: cdf.EnKF(5, localization=3), "`localization`"),
        (lambda: cdf.EnKF(5000, rotate=True), "at most 2000"),
        (lambda: cdf.GaspariCohn(CELLS, CELLS, 0), "`half_width`"),
        (lambda: cdf.GaspariCohn(CELLS, CELLS + 99, 1), "reaches no channel"),
        (lambda: cdf.GaspariCohn(CELLS, np.ones((3, 2)), 1), "same axes"),
        (lambda: cdf.GaspariCohn(CELLS, CELLS, 1, period=-1), "`period`"),
        (lambda: analysed(transform(5, localization=cdf.GaspariCohn([0], [0], 1))), "8 state"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_local_analyses_run_in_one_loop_whatever_the_number_of_states():
    """A second, independent batch of decompositions could deadlock jax 0.10."""
    cells = np.arange(203)
    method = cdf.EnKF(5, solver=cdf.RK4(1), localization=cdf.GaspariCohn(cells, cells, 2))
    run = jax.make_jaxpr(lambda ys: cdf.filter(lorenz96(203), method, cdf.Data([0], ys), key=KEY))
    assert str(run(np.ones((1, 203)))).count("eigh[") == 1

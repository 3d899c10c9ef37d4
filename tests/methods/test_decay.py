"""A state that decays to nothing is ordinary, in every form, solver and float type."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import GAUSSIAN, KEY, Linear, assert_smoothed, model_of, over, posterior

import cdfilter_jax as cdf

METHODS = GAUSSIAN | {
    "EnKF": cdf.EnKF(2000),
    "ParticleFilter": cdf.ParticleFilter(2000),
    "parallel": cdf.EKF(parallel=True),
    "MHE": cdf.MHE(2),
}
# Each method, each solver and each float type comes at least once.
CASES = [
    ("EKF", None, False),
    ("EKF-root", cdf.RK4(20), False),
    ("UKF", cdf.Euler(100), True),
    ("UKF-root", None, False),
    ("AugmentedUKF", None, True),
    ("AugmentedUKF", cdf.RK4(20), False),
    ("EnKF", None, False),
    ("ParticleFilter", cdf.Euler(100), True),
]


def over_cases(names, cases):
    """The first entry of each case names its method."""
    named = [pytest.param(METHODS[x[0]], *x[1:], id="-".join(map(str, x))) for x in cases]
    return pytest.mark.parametrize(names, named)


def absorption(t, x, u, p):
    return jnp.array([-3 * x[0], 3 * x[0] - 0.2 * x[1]]) + 1e-30 * jnp.sin(x) ** 3


def plasma(t, x, u, p):
    return x[1]


def dosed(noise=0.05):
    return cdf.Model(
        absorption, noise * jnp.array([0.0, 1]), plasma, 1, cdf.Gaussian([10, 0], [9, 0])
    )


def week(measured=np.nan):
    return cdf.Data(np.arange(169.0), np.full(169, measured))


def assert_steady(estimate, method):
    """The augmented filter's noise is constant over a row, which leaves 0.3% less.

    Euler's steps err by about the rate times their length, 0.2 × 0.01.
    """
    slack = 5 * np.sqrt(2 / 2000) if method.draws else 4e-3 if method.label[0] == "A" else 1e-4
    slack += 2e-3 * isinstance(method.solver, cdf.Euler)
    assert estimate.cov[-1, 1, 1] == pytest.approx(0.05**2 / 0.4, rel=slack)
    assert 0 <= estimate.cov[-1, 0, 0] < 1e-30


@pytest.mark.slow
@over_cases(("method", "solver", "double"), CASES)
def test_a_decay_past_underflow_is_no_error(method, solver, double):
    with jax.enable_x64(double):
        method = dataclasses.replace(method, solver=solver)
        assert_steady(cdf.smooth(dosed(), method, week(), key=KEY), method)


@pytest.mark.slow
@over({name: METHODS[name] for name in ("EKF", "EKF-root", "AugmentedUKF")})
def test_a_decay_past_underflow_is_no_error_with_the_stiff_solver(method):
    with jax.enable_x64(False):
        method = dataclasses.replace(method, solver=cdf.Adaptive(1e-5, stiff=True))
        assert_steady(cdf.filter(dosed(), method, week()), method)


@over({name: GAUSSIAN[name] for name in ("EKF", "EKF-root", "AugmentedUKF")}, quick=[])
def test_the_gradient_passes_a_decay_in_float32(method):
    """The steady variance is σ² / 0.4, so its derivative is 2 σ / 0.4."""
    with jax.enable_x64(False):
        slope = jax.grad(lambda x: cdf.filter(dosed(x), method, week()).cov[-1, 1, 1])
        derivative = jax.jit(slope)(0.05)
    assert derivative == pytest.approx(0.25, rel=4e-3)


@pytest.mark.parametrize("unscented", [cdf.UKF, cdf.AugmentedUKF])
def test_a_state_within_the_rounding_of_its_mean_still_explains_another(unscented):
    """The expected values are the unscented transform's own sums, at α = 1, β = 2 and κ = 0."""
    L, mean = np.array([[1e-20, 0], [0.5, 0.3]]), np.array([1.0, 0.2])
    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: x),
        measurement=lambda t, x, u, p: x[1] ** 3,
        measurement_cov=0.1,
        prior=cdf.Gaussian(mean, L @ L.T),
    )
    offsets = 2**0.5 * np.array([0, *L[1], *-L[1]])
    values, weights = (mean[1] + offsets) ** 3, np.array([2, *[0.25] * 4])
    deviations = values - values[1:].mean()
    gain = weights @ (offsets * deviations) / (weights @ deviations**2 + 0.1)
    found = cdf.filter(model, unscented(), cdf.Data([0], [1.0]))
    assert found.mean[0, 1] == pytest.approx(mean[1] + gain * (1 - values[1:].mean()), rel=1e-9)


SMOOTHERS = [
    *((name, True) for name in ("EKF", "EKF-root", "AugmentedUKF", "parallel", "MHE")),
    *((name, False) for name in ("EKF", "EKF-root", "AugmentedUKF")),
]


@pytest.mark.slow
@over_cases(("method", "double"), SMOOTHERS)
def test_smoothing_reaches_back_past_the_row_at_which_a_variance_is_lost(method, double):
    """Without an inflow it underflows. With one, it first sinks below the rounding of the mean."""
    for rate in (12, 20, 33) if double else (2, 3, 5):
        for inflow in 0.0, 1.0:
            found, exact = smoothed_chain(method, double, rate, inflow)
            # The manual allows float32 a fiftieth of a standard deviation, which is at most 1.
            assert_smoothed(found, exact, 1e-6 if double else 0.02 if inflow else 1e-3)


@pytest.mark.slow
def test_an_ensemble_that_collapses_to_the_rounding_of_its_mean_is_still_smoothed():
    """The allowance is five standard errors of a standard deviation, from 4000 members."""
    found, (_, cov) = smoothed_chain(cdf.EnKF(4000), False, 2, 1.0)
    np.testing.assert_allclose(found.std[0], np.sqrt(np.diag(cov[0, :, 0])), rtol=5 / 8000**0.5)


def smoothed_chain(method, double, rate, inflow):
    """Two tanks in series without noise, and their exact posterior."""
    ts, ys = np.arange(30.0), np.random.default_rng(0).normal(0, 0.3, (30, 1))
    a, us = np.array([[-rate, 0], [rate, -0.1]]), np.full(len(ts), inflow)
    sensor = np.array([[0.0, 1]]), np.zeros(1), np.array([[0.1]])
    plant = Linear(a, np.eye(2)[0], np.zeros((2, 1)), *sensor, np.eye(2)[0], np.eye(2))
    if method.draws:  # a sample cannot follow readings that its model all but rules out
        ys += inflow * 10 * (1 - np.exp(-0.1 * ts))[:, None]
    with jax.enable_x64(double):
        found = cdf.smooth(model_of(plant), method, cdf.Data(ts, ys, us), key=KEY)
    return found, posterior(plant, ts, ys, us)

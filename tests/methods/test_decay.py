"""A state that decays to nothing is ordinary, in every form, solver and float type."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import GAUSSIAN, KEY, over

import cdfilter_jax as cdf

METHODS = GAUSSIAN | {"EnKF": cdf.EnKF(2000), "ParticleFilter": cdf.ParticleFilter(2000)}
CASES = {
    "default-float64": (None, True),
    "default-float32": (None, False),
    "Euler-float64": (cdf.Euler(100), True),
    "RK4-float32": pytest.param(cdf.RK4(20), False, marks=pytest.mark.slow),
}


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


@over(METHODS, quick=["EKF"])
@pytest.mark.parametrize(("solver", "double"), CASES.values(), ids=CASES)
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
        derivative = jax.grad(lambda x: cdf.filter(dosed(x), method, week()).cov[-1, 1, 1])(0.05)
    assert derivative == pytest.approx(0.25, rel=4e-3)

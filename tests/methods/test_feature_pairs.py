"""Pairs of features on nonlinear models, through relations that need no reference."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from features import TABLE, Extended
from jax.scipy.stats import t as student
from linear import KEY, central_difference

import cdfilter_jax as cdf

pytestmark = pytest.mark.slow

TS, US = np.array([0, 0.3, 0.7, 0.7, 1.2]), np.array([0.1, 0.4, -0.2, 0.3, 0])
YS, EVENTS = np.array([0.6, 0.5, np.nan, 0.4, 0.2]), np.array([np.nan, 0.2, np.nan, 0.1, np.nan])
DATA, STEPS = cdf.Data(TS, YS, US, events=EVENTS), cdf.Euler(4)

PENDULUM = cdf.Model(
    lambda t, x, u, p: jnp.array([x[1] + u, -jnp.sin(x[0]) - p * x[1]]),
    lambda t, x, u, p: 0.2 * jnp.sqrt(1 + x**2),
    lambda t, x, u, p: jnp.sin(x[0]) + 0.1 * x[1],
    0.05,
    cdf.Gaussian([0.5, 0.05], 0.1),
    0.3,
    jump=lambda t, x, u, p, kick: x + kick * jnp.cos(x),
)
MODELS = {
    "Bounds": dataclasses.replace(PENDULUM, bounds=([-5, -0.1], [0.7, 5])),
    "Angles": dataclasses.replace(
        PENDULUM, measurement=lambda t, x, u, p: jnp.arctan2(-x[1], -x[0]) + 3.5, angles=[0]
    ),
    "Densities": dataclasses.replace(
        PENDULUM, measurement_log_density=lambda t, x, u, p, y: student.logpdf(y, 4, x[:1], 0.2)
    ),
    "Algebraic states": dataclasses.replace(
        PENDULUM,
        drift=lambda t, x, u, p: u - p * x[1:],
        diffusion=0.2,
        algebraic=lambda t, x, u, p: x[1] + x[1] ** 3 - x[0],
    ),
    "Quaternions": dataclasses.replace(
        PENDULUM,
        drift=lambda t, x, u, p: cdf.quaternion.rate(x, jnp.array([p, u, 0.1])),
        diffusion=0.05,
        measurement=lambda t, x, u, p: cdf.quaternion.rotate(x, jnp.array([0.6, 0, 0.8]))[0],
        prior=cdf.Gaussian([1, 0, 0, 0], 0.02),
        jump=lambda t, x, u, p, kick: x.at[1].add(kick),
        quaternions=[0],
    ),
}
METHODS = {
    "EKF": cdf.EKF(solver=STEPS),
    "AugmentedUKF": cdf.AugmentedUKF(solver=STEPS),
    "your own": Extended(solver=STEPS),
    "EnKF": cdf.EnKF(50, solver=cdf.Euler(2)),
    "ParticleFilter": cdf.ParticleFilter(200, solver=cdf.Euler(2)),
    "MHE": cdf.MHE(2, solver=STEPS),
}


def over_pairs(*pairs):
    """Each feature comes in some test. All the pairs would compile for an hour."""
    assert all(TABLE[pair] == "works" for pair in pairs)
    cases = [pytest.param(MODELS[x], METHODS[name], id=f"{x}-{name}") for x, name in pairs]
    return pytest.mark.parametrize(("model", "method"), cases)


def assert_same_moments(found, expected):
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-6)
    np.testing.assert_allclose(found.cov, expected.cov, atol=1e-6)


@over_pairs(("Angles", "EnKF"), ("Algebraic states", "ParticleFilter"))
def test_online_steps_equal_filter(model, method):
    state = cdf.init(model, method, TS[0], key=KEY, u=US[0])
    for k in range(len(TS)):
        state = cdf.predict(model, method, state, TS[k], US[max(k - 1, 0)])
        state, _ = cdf.update(model, method, state, YS[k], US[k])
        state = cdf.jump(model, method, state, EVENTS[k], US[k])
    assert_same_moments(state, cdf.filter(model, method, DATA, key=KEY).state)


@over_pairs(("Bounds", "MHE"), ("Quaternions", "EKF"))
def test_late_measurements_equal_the_sorted_record(model, method):
    state = cdf.init(model, method, TS[0], history=12, u=US[0])
    for k in range(len(TS)):
        state = cdf.predict(model, method, state, TS[k], US[max(k - 1, 0)])
        state = cdf.jump(model, method, state, EVENTS[k], US[k])
    for k in 2, 1, 4, 0, 3:  # rows 2 and 3 share a time, and so are taken as they arrive
        state, _ = cdf.update(model, method, state, YS[k], US[k], t=TS[k])
    assert_same_moments(state, cdf.filter(model, method, DATA).state)


@over_pairs(("Angles", "your own"), ("Quaternions", "EKF"))
def test_a_list_of_records_equals_each_record_alone(model, method):
    other = cdf.Data(TS, YS[::-1], -US, events=EVENTS)
    for found, record in zip(cdf.filter(model, method, [DATA, other]), [DATA, other], strict=True):
        assert_same_moments(found, cdf.filter(model, method, record))


@over_pairs(("Angles", "EnKF"), ("Densities", "AugmentedUKF"))
def test_gradients_equal_finite_differences(model, method):
    def score(p):
        estimate = cdf.filter(dataclasses.replace(model, params=p), method, DATA, key=KEY)
        return estimate.log_likelihood + jnp.sum(estimate.mean[-1])

    expected = float(central_difference(lambda h: score(0.3 + h)))
    assert abs(expected) > 1e-3
    assert jax.jit(jax.grad(score))(0.3) == pytest.approx(expected, rel=1e-5)

"""A turn that no sensor sees must keep all its uncertainty.

The body stands still or turns at a known rate. The variance about the unseen axis is then that of a
random walk, σ₀² + σ² t, and the estimate has no reason to turn about that axis.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from linear import over
from scipy.spatial.transform import Rotation

import cdfilter_jax as cdf
from cdfilter_jax import quaternion

STEPS, ROWS, GAP, GYROSCOPE = cdf.RK4(1), 3001, 0.01, 0.01
METHODS = {
    "EKF": cdf.EKF(solver=STEPS),
    "UKF-root": cdf.UKF(solver=STEPS, square_root=True),
    "EKF-iterated": cdf.EKF(solver=STEPS, iterations=3),
    "AugmentedUKF": cdf.AugmentedUKF(solver=STEPS),
}


def sensors(t, q, u, p):
    """A world's vector seen from the body, and a body's vector seen from the world."""
    return jnp.concatenate(
        [quaternion.rotate(x, p["vector"]) for x in (quaternion.conjugate(q), q)]
    )


def drift(t, q, u, p):
    return quaternion.rate(q, u)


def prior(p):
    return cdf.Gaussian(p["q"], p["cov"])


def case(rng, in_world, start, vector, tilt=0.05, speed=0.0, gap=GAP):
    """Give a model and its record, in which one of the two sensors is never read."""
    axis = vector / np.linalg.norm(vector)
    in_body = start.inv().apply(axis) if in_world else axis
    rate = speed * (rng.normal(size=3) if in_world else axis)
    ts = gap * np.arange(ROWS) + (GAP - gap) * (np.arange(ROWS) // 2 * 2)
    swing = tilt * np.cross(in_body, rng.normal(size=3))
    truth = start * Rotation.from_rotvec(swing) * Rotation.from_rotvec(np.outer(ts, rate))
    ys = np.hstack([truth.inv().apply(vector), truth.apply(vector)])
    ys += 0.05 * rng.normal(size=ys.shape)
    ys[:, np.s_[3:] if in_world else np.s_[:3]] = np.nan

    q = np.roll(start.as_quat(), 1)
    tangents = np.asarray(quaternion.rate(q, np.eye(3)))
    angles = tilt**2 * np.eye(3) + (0.25 - tilt**2) * np.outer(in_body, in_body)
    params = {"q": q, "cov": tangents.T @ angles @ tangents, "vector": vector}
    model = cdf.Model(drift, GYROSCOPE / 2, sensors, 0.05**2, prior, params, quaternions=[0])
    # To the model, a noisy input is a known turn, and one across the body's axis would reveal it.
    us = rate + in_world * GYROSCOPE / np.sqrt(GAP) * rng.normal(size=(ROWS, 3))
    return model, cdf.Data(ts, ys, us), axis


def assert_unseen(estimate, data, axis, in_world, start=0.25):
    q, cov = np.asarray(estimate.mean), np.asarray(estimate.cov)
    variances = np.asarray(quaternion.error_cov(q, cov, world=in_world)) @ axis @ axis
    np.testing.assert_allclose(variances, start + GYROSCOPE**2 * np.asarray(data.ts), rtol=0.02)


@pytest.mark.slow
@over(METHODS)
def test_a_heading_that_nothing_measures_follows_the_gyroscope(method):
    gravity, level = np.array([0, 0, 9.81]), Rotation.identity()
    model, data, up = case(np.random.default_rng(0), True, level, gravity)
    estimate = cdf.filter(model, method, data)
    assert_unseen(estimate, data, up, True)
    heading = Rotation.from_quat(np.roll(estimate.mean[-1], -1)).as_euler("ZYX")[0]
    assert heading == pytest.approx(GAP * np.sum(np.asarray(data.us)[:-1, 2]), abs=0.01)


@pytest.mark.slow
@over(METHODS, quick=["EKF"])
def test_any_unseen_axis_of_the_world_or_the_body_keeps_its_variance(method):
    """The cases include wide tilts, a turning body, and pairs of rows at one time."""
    for seed in range(12):
        rng, in_world = np.random.default_rng(seed), seed % 2 == 0
        start, vector = Rotation.random(random_state=rng), 5 * rng.normal(size=3)
        options = {"tilt": rng.choice([0.01, 0.05]), "speed": seed % 3, "gap": GAP * (seed < 8)}
        model, data, axis = case(rng, in_world, start, vector, **options)
        assert_unseen(cdf.filter(model, method, data), data, axis, in_world)


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [1, 3])
def test_a_smoother_learns_nothing_of_an_unseen_axis(iterations):
    """Later passes see that the prior is Gaussian in Exp(e), where a swing s and a twist ψ have the
    tilt s + ψ v × s / 2. That adds |s|² / 4σ² to the information on ψ."""
    for in_world in True, False:
        rng = np.random.default_rng(1)
        start, vector = Rotation.random(random_state=rng), np.array([3.0, -2, 9])
        model, data, axis = case(rng, in_world, start, vector)
        smoothed = cdf.smooth(model, METHODS["EKF"], data, iterations=iterations)
        first = Rotation.from_quat(np.roll(smoothed.mean[0], -1))
        seen = [(x.inv() if in_world else x).apply(axis) for x in (start, first)]
        from_prior = (iterations > 1) * np.sum(np.subtract(*seen) ** 2) / (4 * 0.05**2)
        assert_unseen(smoothed, data, axis, in_world, start=1 / (4 + from_prior))

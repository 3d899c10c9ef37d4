"""The quaternion functions, against SciPy's rotations."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cdfilter_jax import quaternion

RNG = np.random.default_rng(0)
AXES = Rotation.random(9, RNG).apply([1, 0, 0])
VECTORS = AXES * np.array([0, 1e-200, 1e-9, 0.0099, 0.0101, 0.0201, 1, 3, 3.14159])[:, None]
TURNS, OTHERS = Rotation.from_rotvec(VECTORS), Rotation.random(9, RNG)


def of(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


def test_products_rotations_and_errors():
    p, q = of(OTHERS), of(TURNS)
    np.testing.assert_allclose(quaternion.from_rotation_vector(VECTORS), q, rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(quaternion.multiply(p, q), of(OTHERS * TURNS), atol=1e-15)
    turned = quaternion.rotate(quaternion.conjugate(3 * p), [1, 2, 3])
    np.testing.assert_allclose(turned, OTHERS.inv().apply([1, 2, 3]), atol=1e-14)
    for sign in 1, -1:
        np.testing.assert_allclose(
            quaternion.error(sign * of(OTHERS * TURNS), p), VECTORS, atol=1e-14
        )
    ahead, behind = (of(OTHERS * Rotation.from_rotvec(h * AXES)) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(quaternion.rate(p, AXES), (ahead - behind) / 2e-6, atol=1e-9)


def test_the_covariance_of_the_angles_is_that_of_a_sample():
    angles = 1e-4 * RNG.normal(size=(50, 3)) @ RNG.normal(size=(3, 3))
    cov = np.cov(of(OTHERS[0] * Rotation.from_rotvec(angles)).T)
    for world, expected in (False, angles), (True, OTHERS[0].apply(angles)):
        found = quaternion.error_cov(of(OTHERS[0]), cov, world=world)
        np.testing.assert_allclose(found, np.cov(expected.T), rtol=1e-5)


def test_derivatives_hold_at_no_rotation():
    def round_trip(angles):
        return quaternion.error(quaternion.from_rotation_vector(angles), [1, 0, 0, 0])

    np.testing.assert_allclose(jax.jit(jax.jacrev(round_trip))(np.zeros(3)), np.eye(3))
    np.testing.assert_allclose(jax.jit(jax.hessian(round_trip))(np.zeros(3)), 0)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"`vector` must have shape \(..., 3\); got shape \(4,\)"):
        quaternion.rotate([1, 0, 0, 0], [0, 1, 0, 0])

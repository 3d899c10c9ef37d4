"""The wrapping of channels that are angles."""

import jax.numpy as jnp
import numpy as np

from cdfilter_jax._model.angles import Angles


def test_weightless_particles_do_not_decide_where_a_sample_is_cut():
    """All the weight lies about π, and most of the particles at 0."""
    angles, weights = jnp.array([[2.9], [-3.0], [0], [0], [0]]), jnp.array([0.5, 0.5, 0, 0, 0])
    wrapped = Angles((0,)).wrap_about_mean(angles, weights)
    np.testing.assert_allclose(wrapped[:2, 0], [2.9, 2 * np.pi - 3.0])

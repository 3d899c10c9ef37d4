"""Second derivatives of a density's moments where it has a corner, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from cdfilter_jax._numerics.quadrature import line_moments


def by_quadrature(q):
    """The density is φ(ξ) (level + left (corner - ξ)₊ + right (ξ - corner)₊)."""
    corner, level, left, right = q

    def cost(xi):
        return -norm.logpdf(xi) - jnp.log(
            level + jnp.where(xi < corner, -left, right) * (xi - corner)
        )

    return jnp.stack(line_moments(cost, jnp.ones((), q.dtype), jnp.full((), 9, q.dtype))[0])


def closed_form(q):
    c, level, left, right = q
    density, below, above = norm.pdf(c), norm.cdf(c), norm.cdf(-c)
    mass = level + left * (density + c * below) + right * (density - c * above)
    mean = (right * above - left * below) / mass
    return jnp.stack([jnp.log(mass), mean, 1 + (left + right) * density / mass - mean**2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "dtype", "accuracy"), [(jax.jacrev, "float64", 1e-5), (jax.jacfwd, "float32", 0.01)]
)
def test_the_hessian_has_the_term_of_a_corner_that_moves(inner, dtype, accuracy):
    # The corners lie at a panel's end and within one, and some are too slight to be resolved.
    cases = [(c, 1, 0.5, 2) for c in (0, 0.3, -1.7, 3)]
    cases += [(0.3, 1, 0, slope) for slope in (0, *np.logspace(-8, 0, 17))]
    expected = jax.jit(jax.vmap(jax.hessian(closed_form)))(np.array(cases))
    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(jax.vmap(jax.jacfwd(inner(by_quadrature))))(np.array(cases, dtype))
    np.testing.assert_allclose(found[:4], expected[:4], atol=accuracy)
    # No nodes gather at a slight corner, so only the derivatives in its place are accurate.
    np.testing.assert_allclose(found[..., 0, 0], expected[..., 0, 0], atol=accuracy)

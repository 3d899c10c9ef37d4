"""Second derivatives of a density's moments where it has a corner, against other ways."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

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
    # The corners lie at a panel's end and within one, and some show only in a derivative.
    cases = [(c, 1, 0.5, 2) for c in (0, 0.3, -1.7, 3)] + [(0.3, 1, -0.1, 0.1)]
    cases += [(0.3, 1, 0, slope) for slope in (0, *np.logspace(-8, 0, 17))]
    expected = jax.jit(jax.vmap(jax.hessian(closed_form)))(np.array(cases))
    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(jax.vmap(jax.jacfwd(inner(by_quadrature))))(np.array(cases, dtype))
    np.testing.assert_allclose(found, expected, atol=accuracy)


def between_corners(cost, corners):
    """Give the same moments by Gauss's rule, on pieces whose ends move with the corners."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    edges = jnp.sort(jnp.concatenate([jnp.linspace(-9, 9, 7), jnp.clip(corners, -9, 9)]))
    halves = jnp.diff(edges)[:, None] / 2
    xi = (edges[:-1, None] + halves * (1 + nodes[None])).ravel()
    terms = (halves * weights[None]).ravel() * jnp.exp(-jax.vmap(cost)(xi))
    mass, first, second = (jnp.sum(terms * xi**k) for k in range(3))
    return jnp.stack([jnp.log(mass), first / mass, second / mass - (first / mass) ** 2])


@pytest.mark.slow
def test_the_hessian_has_a_term_for_each_of_many_corners_also_where_they_coincide():
    rng = np.random.default_rng(0)
    gains, outputs = rng.normal(size=(2, 16))
    place = 1.5e-8  # a filter starts its line this far beside a mode that lies on the corners

    def cost(biases, xi):
        relus, sizes, wheres, lows = (gains * (xi - place) + biases).reshape(4, -1)
        units = (
            jax.nn.relu(relus),
            jnp.abs(sizes),
            jnp.where(wheres < 0, jnp.expm1(wheres) / 5, wheres),
        )
        mean = jnp.sum(outputs * jnp.concatenate([*units, jnp.minimum(lows, 0)])) / 4
        return (xi - 0.3) ** 2 / 2 + 2 * (0.5 - mean) ** 2

    def by_panels(biases):
        return jnp.stack(line_moments(partial(cost, biases), jnp.ones(()), jnp.full((), 9.0))[0])

    def by_pieces(biases):
        return between_corners(partial(cost, biases), place - biases / gains)

    hessian, reference = (jax.jit(jax.jacfwd(jax.jacfwd(x))) for x in (by_panels, by_pieces))
    spread = rng.normal(size=16)
    # The Hessian is continuous in the biases, but the reference's pieces need some width.
    for scale, accuracy in (0, 1e-4), (1e-5, 1e-4), (0.5, 1e-2):
        expected = reference(max(scale, 1e-11) * spread)
        tolerance = accuracy * np.abs(expected).max()
        np.testing.assert_allclose(hessian(scale * spread), expected, atol=tolerance)


@pytest.mark.slow
def test_a_dead_zone_of_no_width_has_the_derivatives_of_its_two_ends():
    def cost(ends, xi):
        return xi**2 / 2 + 2 * (0.8 - jax.nn.relu(xi - ends[1]) + jax.nn.relu(ends[0] - xi)) ** 2

    def by_panels(ends):
        return line_moments(partial(cost, ends), jnp.ones(()), jnp.full((), 9.0))[0].log_mass

    def derivatives(function, *ends):
        with_gradient = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)
        return np.vstack(jax.jit(with_gradient)(np.array(ends)))

    expected = derivatives(lambda x: between_corners(partial(cost, x), x)[0], -0.3 - 1e-10, -0.3)
    np.testing.assert_allclose(derivatives(by_panels, -0.3, -0.3), expected, atol=1e-4)


@pytest.mark.slow
def test_choices_that_only_prevent_overflow_add_no_term():
    """The likelihood is a narrow Gaussian on a constant floor, with `logaddexp` written out."""

    def by_panels(q):
        def cost(xi):
            peak = -(((xi - q[0]) / q[1]) ** 2) / 2
            return xi**2 / 2 - jnp.maximum(peak, -2) - jnp.log1p(jnp.exp(-jnp.abs(peak + 2)))

        return line_moments(cost, q[1], jnp.full((), 9.0))[0].log_mass

    def exact(q):
        return jnp.log(
            np.exp(-2) + (2 * np.pi) ** 0.5 * q[1] * norm.pdf(q[0], 0, jnp.hypot(1, q[1]))
        )

    cases = np.array([(0.01, 0.2), (0.003, 0.01), (-0.001, 0.003)])
    found, expected = (
        jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(x))))(cases) for x in (by_panels, exact)
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
def test_the_hessian_has_the_terms_of_a_table_with_many_knots():
    knots, values = np.linspace(-3, 3, 25), np.random.default_rng(0).normal(0, 0.2, 25)

    def log_mass(offset, exact):
        def cost(xi):
            return xi**2 / 2 + (0.3 - jnp.interp(xi - offset, knots, knots / 2 + values)) ** 2

        if exact:
            return between_corners(cost, knots + offset)[0]
        return line_moments(cost, jnp.ones(()), jnp.full((), 9.0))[0].log_mass

    found, expected = (
        jax.jit(jax.jacfwd(jax.jacfwd(partial(log_mass, exact=x))))(0.1) for x in (False, True)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-4), ("float32", 0.01)])
def test_huber_s_density_at_any_scale_has_its_curvature_in_an_offset(dtype, accuracy):
    """Only its second derivative jumps, unless the threshold is 0 and it is Laplace's density."""

    def huber(numbers, residual, threshold):
        size = numbers.abs(residual)
        inner = size**2 / (2 * numbers.where(threshold > 0, threshold, 1))
        return numbers.where(size < threshold, inner, size - threshold / 2)

    def log_mass(offset, mean, scale, threshold):
        def cost(xi):
            return (xi - mean) ** 2 / 2 + huber(jnp, (xi - offset) / scale, threshold)

        return line_moments(cost, scale, jnp.full_like(scale, 11))[0].log_mass

    def expected(mean, scale, threshold):
        """Moving the density is the same as moving the prior, whose derivatives are smooth."""

        def terms(residual):
            z = scale * residual - mean
            weight = stats.norm.pdf(z) * np.exp(-huber(np, residual, threshold))
            return weight * np.array([1, z, z**2 - 1])

        mass, first, second = integrate.quad_vec(terms, -40, 40, points=[-threshold, threshold])[0]
        return second / mass - (first / mass) ** 2

    rng = np.random.default_rng(0)
    cases = rng.normal(size=60), 10 ** rng.uniform(-4, 0, 60), np.tile([0, 1.345], 30)
    with jax.enable_x64(dtype == "float64"):
        curvatures = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(log_mass))))
        found = curvatures(*np.array([np.zeros(60), *cases], dtype))
    np.testing.assert_allclose(found, list(map(expected, *cases)), atol=accuracy)


@pytest.mark.slow
def test_a_hessian_takes_no_third_derivative_of_the_density():
    def derivative_of_square(order):
        """Give a derivative of x² / 2, of which the second has no derivative at all."""
        if order == 2:
            return lambda x: jax.pure_callback(np.ones_like, x, x, vmap_method="expand_dims")
        function = jax.custom_jvp(lambda x: x ** (2 - order) / (2 - order))
        function.defjvps(lambda change, _, x: derivative_of_square(order + 1)(x) * change)
        return function

    def log_mass(mean):
        cost, one = derivative_of_square(0), jnp.ones(())
        return line_moments(lambda xi: cost(xi) + cost(xi - mean), one, 9 * one)[0].log_mass

    assert jax.jit(jax.hessian(log_mass))(0.3) == pytest.approx(-0.5)

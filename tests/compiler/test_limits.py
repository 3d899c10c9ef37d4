"""A log-density's derivative in a parameter that is exactly 0 or 1, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, norm

from cdfilter_jax._compiler import is_finite_derivative, with_one_sided_derivatives


def at_one_state(log_density):
    def of_parameter(p):
        x = jnp.array([2.0])
        return with_one_sided_derivatives(
            lambda x: log_density(p, x[0]), lambda: (x[None], jnp.zeros(1))
        )(x)

    return of_parameter


def mixture(p, x):
    return jnp.logaddexp(jnp.log(p), jnp.log1p(-p) - x)


@pytest.mark.parametrize(
    ("log_density", "limit", "slope", "curvature"),
    [
        (lambda p, x: binom.logpmf(0.0, x, p), 0.0, -2, -2),
        (lambda p, x: binom.logpmf(x, x, p), 1.0, 2, -2),
        (lambda p, x: binom.logpmf(x, x, 1 - p), 0.0, -2, -2),
        (lambda p, x: x * jnp.log1p(-jnp.clip(p, 1e-300)), 0.0, -2, -2),
    ],
)
def test_a_slope_that_is_wrong_on_the_limit_is_taken_inside(log_density, limit, slope, curvature):
    both = jax.jit(lambda p: jax.jvp(jax.grad(at_one_state(log_density)), (p,), (1.0,)))
    assert both(limit) == pytest.approx((slope, curvature))


def test_the_step_inside_leaves_even_a_tiny_density_as_it_is():
    def rare(p):
        return at_one_state(lambda p, x: mixture(p, 10 * x))(p)

    value, slope = jax.jit(jax.value_and_grad(rare))(0.0)
    assert value == pytest.approx(-20, abs=1e-7)
    assert slope == pytest.approx(np.expm1(20), rel=1e-7)


@pytest.mark.parametrize(
    ("log_density", "slope"),
    [
        pytest.param(lambda p, x: p**2 * x, 0, id="smooth"),
        pytest.param(lambda p, x: jnp.sqrt(p) * x, np.inf, id="an infinite slope"),
        pytest.param(lambda p, x: jnp.where(p == 0, p, 1 + p * x), 1, id="a switch"),
        pytest.param(lambda p, x: jnp.where(p > 0, jnp.nan, p * x), 2, id="an upper limit"),
    ],
)
def test_no_step_is_taken_unless_the_slope_alone_jumps(log_density, slope):
    assert jax.jit(jax.value_and_grad(at_one_state(log_density)))(0.0) == (0, slope)


def test_each_run_of_a_batch_takes_its_own_step():
    def slopes(p):
        function = at_one_state(lambda p, x: binom.logpmf(0.0, x, p))
        return jax.grad(lambda p: jax.vmap(jax.jit(function))(p).sum())(p)

    np.testing.assert_allclose(jax.jit(slopes)(np.array([0, 0.5])), [-2, -4])


def test_steps_in_two_coefficients_do_not_cancel():
    def logit(p, x):
        """Both terms have a corner at 0, where their slopes add up to the wrong one."""
        z = p[0] - p[1]
        return -jnp.maximum(z, 0) - jnp.log1p(jnp.exp(-jnp.abs(z)))

    np.testing.assert_allclose(jax.jit(jax.grad(at_one_state(logit)))(np.zeros(2)), [-0.5, 0.5])


def test_a_gain_of_one_on_a_large_state_does_not_hide_a_weight_of_zero():
    def two_widths(p, x):
        narrow, wide = (norm.logpdf(1e9 * x * (p[1] - 1) + 1, 0, std) for std in (1, 2))
        return jnp.logaddexp(jnp.log1p(-p[0]) + narrow, jnp.log(p[0]) + wide)

    found = jax.jit(jax.grad(at_one_state(two_widths)))(np.array([0.0, 1]))
    np.testing.assert_allclose(found, [np.exp(3 / 8) / 2 - 1, -2e9])


def test_a_slope_that_is_too_steep_for_any_step_stands_for_infinity():
    slope = jax.jit(jax.grad(at_one_state(lambda p, x: mixture(p, 500 * x))))(0.0)
    assert not is_finite_derivative(slope, slope.dtype)

"""Zero absorbs in a derivative, and never in a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

from cdfilter_jax._compiler import summed_derivatives, with_absorbing_derivatives


def absorbing(function):
    return lambda x: with_absorbing_derivatives(lambda: function(x))


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("called", [lambda function: function, jax.jit])
def test_a_rule_that_divides_zero_by_zero_before_it_meets_the_tangent(derivative, called):
    no_count = absorbing(called(lambda mean: xlogy(0.0, mean) - mean))
    assert derivative(no_count)(0.0) == -1


def test_a_checkpoint_computes_an_infinite_value_again_with_its_sign():
    @jax.checkpoint
    def where_positive(rate):
        logs = jax.vmap(absorbing(lambda x: 2 * jnp.log(x)))(rate * np.array([0.0, 1]))
        return jnp.where(logs > 0, rate, 0).sum()

    assert jax.grad(absorbing(where_positive))(3.0) == 1


def test_zero_does_not_absorb_in_the_value():
    assert np.isnan(jax.value_and_grad(absorbing(lambda x: 0 * jnp.log(x)))(0.0)[0])


def test_a_mapped_function_with_branches_has_a_second_derivative():
    def total(p, flag):
        def term(x):
            branches = lambda: (jnp.sin(p), p * x), lambda: (p * p, jnp.sin(x) * p)
            return with_absorbing_derivatives(lambda: sum(jax.lax.cond(flag, *branches)))

        step = jax.checkpoint(lambda x, _: (jax.vmap(term)(x * np.arange(3.0)).sum(), None))
        return jax.lax.scan(step, 1.0, length=2)[0]  # 3 sin p + 9 p (sin p + p)

    expected = -3 * np.sin(0.3) + 18 * np.cos(0.3) - 2.7 * np.sin(0.3) + 18
    assert jax.jit(jax.hessian(total))(0.3, True) == pytest.approx(expected)


def test_a_mapped_function_that_branches_on_its_argument_has_a_gradient():
    def root(x):
        return jnp.piecewise(x, [x > 0], [jnp.sqrt, 0.0])

    def total(p):
        return jax.vmap(absorbing(root))(p * np.array([-1.0, 1, 4])).sum()

    assert jax.jit(jax.grad(total))(4.0) == pytest.approx(3 / 4)


def test_summed_derivatives_pass_over_a_function_without_a_forward_mode():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))
    assert jax.grad(lambda p: square(p) + p * summed_derivatives(square, p))(jnp.array(3.0)) == 6


def test_summed_derivatives_are_mapped_alike_with_and_without_a_derivative():
    def slopes(p):
        return jax.vmap(lambda x: summed_derivatives(jnp.multiply, p, x))(jnp.arange(3.0))

    np.testing.assert_array_equal(jax.jit(slopes)(2.0), 0)
    found = jax.jvp(jax.jit(slopes), (2.0,), (1.0,))[0]
    np.testing.assert_allclose(found / found[1], np.arange(3.0))

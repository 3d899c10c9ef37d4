"""Zero absorbs in a derivative, and never in a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

from cdfilter_jax._compiler import with_absorbing_derivatives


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

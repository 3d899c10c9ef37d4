"""Derivatives under error control, where a gradient walks back over the steps that were taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdfilter_jax as cdf

# From one step to over a thousand, so that the walk restarts from each kind of bookmark.
GAPS = np.array([0.01, 0.9, 2, 9, 17, 130])


def position(p, gap, solver=None):
    """Gives a cos(ω t) for p = (a, ω)."""
    model = cdf.Model(
        lambda t, x, u, p: p[1] * jnp.array([x[1], -x[0]]),
        0.1,
        lambda t, x, u, p: x[0],
        1.0,
        lambda p: cdf.Gaussian(p[0] * np.array([1.0, 0.0]), 0.01),
        p,
    )
    method = cdf.EKF(solver=solver or cdf.Adaptive(1e-7))
    return cdf.predict(model, method, cdf.init(model, method, 0.0), gap).mean[0]


def closed_form(p, gap):
    return p[0] * jnp.cos(p[1] * gap)


P = np.array([1.5, 0.7])


def assert_same_derivative(transform, *arguments, rtol=1e-5):
    found, expected = (jax.jit(transform(f))(*arguments) for f in (position, closed_form))
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=rtol, atol=rtol * np.abs(y).max())


@pytest.mark.slow
def test_a_batch_of_gradients_is_right_for_any_number_of_steps():
    assert_same_derivative(lambda f: jax.vmap(jax.grad(f, (0, 1)), (None, 0)), P, GAPS)


@pytest.mark.slow
def test_the_gradient_of_a_batch_s_sum_is_right_for_any_number_of_steps():
    assert_same_derivative(lambda f: jax.grad(lambda p: jax.vmap(f, (None, 0))(p, GAPS).sum()), P)


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_one_gradient_is_right_for_any_number_of_steps(stiff):
    gradient = jax.jit(jax.grad(lambda p, gap: position(p, gap, cdf.Adaptive(1e-7, stiff=stiff))))
    for gap in GAPS:
        expected = jax.grad(closed_form)(P, gap)
        np.testing.assert_allclose(gradient(P, gap), expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_right_in_each_order_of_modes(outer, inner):
    assert_same_derivative(lambda f: outer(inner(f)), P, 2.0)

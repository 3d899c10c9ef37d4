"""Counts whose mean is zero, or does not depend on the state, against SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import nbinom, poisson
from linear import KEY, over
from scipy import integrate, stats

import cdfilter_jax as cdf

COV = np.array([[2, 0.5], [0.5, 1]])
POSITIVE = np.array([-np.inf, 0]), None


def counter(mean, log_density, params, prior, bounds=None):
    """Two states that stand still, of which the count sees the second."""

    def expected(t, x, u, p):
        return mean(x[1], p, jnp)

    return cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: x, 1.0),
        measurement=expected,
        measurement_cov=expected,
        measurement_log_density=lambda t, x, u, p, y: log_density(y, expected(t, x, u, p)),
        prior=prior,
        params=params,
        bounds=bounds,
    )


def assert_equals_quadrature(mean, log_density, probability, cases, bounds=None):
    """Each case has the count, the prior's mean and the parameters. The derivative is one-sided."""

    def update(q, y):
        prior = cdf.Gaussian(jnp.array([0, q[0]]), COV)
        model = counter(mean, log_density, q[1:], prior, bounds)
        found = cdf.filter(model, cdf.EKF(), cdf.Data([0], y[None]))
        return (jnp.array([found.log_likelihood, found.mean[0, 0], found.cov[0, 1, 1]]),) * 2

    def exact(q, y):
        def moments(x):
            weight = probability(y, mean(max(x, 0) if bounds else x, q[1:], np))
            return weight * np.exp(-((x - q[0]) ** 2) / 2) * x ** np.arange(3)

        mass, first, second = integrate.quad_vec(moments, -12, 16, epsrel=1e-13, points=[0])[0]
        centre, variance = first / mass, second / mass - (first / mass) ** 2
        return np.array([np.log(mass / np.sqrt(2 * np.pi)), (centre - q[0]) / 2, variance])

    differentiated, h = jax.jit(jax.jacrev(update, has_aux=True)), 1e-7
    for y, *q in np.array(cases, float):
        jacobian, value = differentiated(q := np.array(q), y)
        here, steps = exact(q, y), h * np.eye(len(q))
        slopes = [(4 * exact(q + e, y) - exact(q + 2 * e, y) - 3 * here) / (2 * h) for e in steps]
        np.testing.assert_allclose(value, here, atol=1e-8, err_msg=f"{y=}, {q=}")
        np.testing.assert_allclose(jacobian.T, slopes, atol=1e-5, err_msg=f"{y=}, {q=}")


@pytest.mark.slow
def test_a_negative_binomial_whose_mean_ends_on_a_bound():
    assert_equals_quadrature(
        lambda x, p, numbers: p[0] * x,
        lambda y, mean: nbinom.logpmf(y, 3.0, 3 / (3 + mean)),
        lambda y, mean: stats.nbinom.pmf(y, 3, 3 / (3 + mean)),
        [(2, 3, 1), (2, 0, 1), (0, 0.5, 1), (0, 0, 1)],
        POSITIVE,
    )


@pytest.mark.slow
def test_a_coefficient_of_zero_and_a_mean_that_touches_zero():
    assert_equals_quadrature(
        lambda x, p, numbers: p[0] + p[1] * numbers.exp(x) + p[2] * x**2,
        poisson.logpmf,
        stats.poisson.pmf,
        [(3, 0, 1, 0, 0), (3, 0, 1, 1e-20, 0), (0, 1, 0, 0, 0), (0, 0, 0, 0, 1)],
    )


@pytest.mark.slow
@over({"EKF": cdf.EKF(), "ParticleFilter": cdf.ParticleFilter(8)})
def test_a_count_of_what_is_certain_to_be_absent_is_impossible(method):
    prior = cdf.Gaussian([0, 0], [1, 0])
    model = counter(lambda x, p, numbers: p * x, poisson.logpmf, 1.0, prior, POSITIVE)
    none = cdf.filter(model, method, cdf.Data([0], [0]), key=KEY)
    assert none.log_likelihood == pytest.approx(0, abs=1e-12)
    with pytest.raises(cdf.FilterError, match=r"may be impossible|zero at every particle"):
        cdf.filter(model, method, cdf.Data([0], [1]), key=KEY)

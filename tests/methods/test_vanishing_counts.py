"""Counts whose mean is zero, or does not depend on the state, against SciPy's quadrature."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, nbinom, norm, poisson
from linear import KEY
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
@pytest.mark.parametrize(
    ("method", "accuracy"), [(cdf.EKF(), 1e-8), (cdf.ParticleFilter(100_000), 0.03)]
)
def test_a_count_on_a_bound_is_impossible_without_a_background_rate(method, accuracy):
    @jax.jit
    @partial(jax.jacfwd, has_aux=True)
    def differentiated(background, variance, y):
        prior = cdf.Gaussian([0, 0], jnp.array([1, variance]))
        model = counter(lambda x, p, numbers: x + p, poisson.logpmf, background, prior, POSITIVE)
        found = cdf.filter(model, method, cdf.Data([0], y[None]), key=KEY)
        return found.log_likelihood, (found.log_likelihood, found.status)

    slope, (value, _) = differentiated(0.0, 0.0, 0.0)
    assert (value, slope) == pytest.approx((0, -1), abs=1e-10)
    _, (_, status) = differentiated(0.0, 0.0, 1.0)
    assert "the measurement is impossible" in status.message

    # A background rate makes a count of 1 possible in the half of the prior that lies on the bound.
    tail = np.exp(0.5) * stats.norm.sf(1)  # the integral of exp(-x) φ(x) over x > 0
    mass = stats.norm.pdf(0) - tail
    assert differentiated(0.0, 1.0, 1.0)[0] == pytest.approx((0.5 + tail) / mass - 1, rel=accuracy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "variance", "accuracy"),
    [(cdf.EKF(), 1, 1e-6), (cdf.EKF(), 0, 1e-6), (cdf.ParticleFilter(100_000), 1, 0.03)],
)
def test_a_probability_of_zero_has_its_one_sided_derivative(method, variance, accuracy):
    """The count is zero-inflated, and a second one is binomial. Both are 0."""

    def log_density(t, x, u, p, y):
        inflated = jnp.where(y[0] == 0, p[0], 0) + (1 - p[0]) * poisson.pmf(y[0], jnp.exp(x[0]))
        return jnp.array([jnp.log(inflated), binom.logpmf(y[1], 3, p[1])])

    @jax.jit
    @jax.value_and_grad
    def differentiated(p, mean):
        model = cdf.Model(
            drift=lambda t, x, u, p: -x,
            diffusion=variance,
            measurement=lambda t, x, u, p: jnp.append(jnp.exp(x), 3 * p[1]),
            measurement_cov=1.0,
            measurement_log_density=log_density,
            prior=cdf.Gaussian(mean, variance),
            params=p,
        )
        return cdf.log_likelihood(model, method, cdf.Data([0], [[0, 0]]), key=KEY)

    # About the mean 5, the Poisson probability underflows in 5% of the prior.
    for mean in (1.0, 5.0) if variance and accuracy < 0.01 else (1.0,):
        mass = integrate.quad(
            lambda z, mean=mean: np.exp(-np.exp(mean + variance * z)) * stats.norm.pdf(z),
            *(-12, 12),
            epsabs=0,
        )[0]
        value, gradient = differentiated(np.zeros(2), mean)
        assert value == pytest.approx(np.log(mass), abs=accuracy)
        np.testing.assert_allclose(gradient, [1 / mass - 1, -3], rtol=accuracy)


@pytest.mark.slow
def test_the_hessian_where_a_mean_ends_on_a_bound_without_a_background_rate():
    def log_likelihood(q, y):
        prior = cdf.Gaussian(jnp.array([0, q[0]]), COV)
        model = counter(lambda x, p, numbers: x + p, poisson.logpmf, q[1], prior, POSITIVE)
        return cdf.log_likelihood(model, cdf.EKF(), cdf.Data([0], y[None]))

    def closed_form(q, y):
        """Integrate (x + b)ʸ exp(-x - b) φ(x - mean), with the part below 0 on the bound."""
        mean, b = q
        above, density = norm.cdf(mean - 1), norm.pdf(mean - 1)
        first = (mean - 1 + b) * above + density
        moments = above, first, (mean - 1 + b) * first + above + b * density
        return jnp.log(jnp.exp(0.5 - mean) * moments[y] + b**y * norm.cdf(-mean)) - b

    hessian, q = jax.jit(jax.jacfwd(jax.jacfwd(log_likelihood))), np.array([0.5, 0])
    for y in range(3):
        expected = jax.jit(jax.hessian(closed_form), static_argnums=1)(q, y)
        np.testing.assert_allclose(hessian(q, float(y)), expected, atol=1e-4, rtol=1e-4)


def test_an_ode_on_its_bound_cannot_give_a_count():
    model = counter(
        lambda x, p, numbers: x, poisson.logpmf, None, cdf.Gaussian([0, 0], 0), POSITIVE
    )
    with pytest.raises(cdf.FilterError, match="the measurement is impossible"):
        cdf.filter(model, cdf.EKF(), cdf.Data([0], [1]))


@pytest.mark.slow
@pytest.mark.parametrize("exposure", [0.0, 1e-200])
def test_a_channel_without_variance_leaves_the_guided_proposal_to_the_others(exposure):
    def mean(t, x, u, p):
        return jnp.array([p, 20 * jnp.exp(x[0])])

    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: x, 1.0),
        measurement=mean,
        measurement_cov=mean,
        measurement_log_density=lambda t, x, u, p, y: poisson.logpmf(y, mean(t, x, u, p)),
        prior=cdf.Gaussian(0, 1),
        params=exposure,
    )
    # A count where next to none is expected would swamp the other channel's importance ratio.
    counts, guided = [float(exposure > 0), 50], cdf.ParticleFilter(20_000, proposal="guided")
    found = cdf.log_likelihood(model, guided, cdf.Data([0], [counts]), key=KEY)
    mass = integrate.quad(
        lambda x: stats.poisson.pmf(50, 20 * np.exp(x)) * stats.norm.pdf(x), -1, 3
    )
    expected = stats.poisson.logpmf(counts[0], exposure) + np.log(mass[0])
    assert found == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
def test_a_count_rules_out_the_mode_on_the_bound_and_fails_only_if_that_is_every_mode():
    counts, transition = np.array([0.0, 2, 0, 1]), np.array([[0.8, 0.2], [0.3, 0.7]])
    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: 0 * x + p),
        measurement=lambda t, x, u, p: x,
        measurement_cov=lambda t, x, u, p: x,
        measurement_log_density=lambda t, x, u, p, y: poisson.logpmf(y, x),
        prior=lambda p: cdf.Gaussian(p, 0.0),
        params=0.0,
        bounds=(0, None),
    )

    def in_mode(p, mode):
        return p * mode.astype(float)

    def log_likelihood(rate):
        target = cdf.Switching(replace(model, params=rate), in_mode=in_mode, transition=transition)
        return cdf.log_likelihood(target, cdf.IMM(), cdf.Data(np.arange(4), counts))

    forward = np.array([0.6, 0.4])  # the stationary probabilities
    for count in counts:
        forward = forward @ transition * stats.poisson.pmf(count, [0, 2])
    assert log_likelihood(2.0) == pytest.approx(np.log(forward.sum()))
    with pytest.raises(cdf.FilterError, match="the measurement is impossible"):
        log_likelihood(0.0)


@pytest.mark.slow
def test_a_channel_that_measures_only_shared_noise_still_guides():
    R, y = np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]]), np.array([1.5, 0.3])
    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: x),
        measurement=lambda t, x, u, p: jnp.append(x, 0),
        measurement_cov=R,
        prior=cdf.Gaussian(0, 1),
    )
    guided = cdf.ParticleFilter(20_000, proposal="guided")
    expected = stats.multivariate_normal.logpdf(y, cov=R + np.diag([1, 0]))
    found = cdf.log_likelihood(model, guided, cdf.Data([0], [y]), key=KEY)
    assert found == pytest.approx(expected, abs=0.1)

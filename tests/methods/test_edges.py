"""Densities with an edge, as of censored and binned readings, against their closed forms.

A reading says that c·x + N(0, w²) lies between two limits. For x ~ N(m, P), that has the
probability of a normal interval, and the posterior has the moments of a truncated normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from linear import KEY, central_difference
from scipy import integrate, stats

import cdfilter_jax as cdf

STEP, ONE_ROW = cdf.Euler(1), cdf.Data([0], [0.0])
EKF = cdf.EKF(solver=STEP)


def between(t, x, u, p, y):
    """Compute log(Φ(b) - Φ(a)) in whichever tail keeps its digits."""
    a, b = (p["limits"] - p["c"] @ x) / p["width"]
    a, b = jnp.where(a + b > 0, -b, a), jnp.where(a + b > 0, -a, b)
    return log_ndtr(b) + jnp.log(-jnp.expm1(log_ndtr(a) - log_ndtr(b)))


def model_of(p, density=between):
    """The reading is 0, and `centre` is the value of c·x that it stands for."""
    return cdf.Model(still, 0.0, sensor, noise, prior, p, measurement_log_density=density)


def still(t, x, u, p):
    return 0 * x


def sensor(t, x, u, p):
    return p["slope"] * (p["c"] @ x - p["centre"])


def noise(t, x, u, p):
    return p["width"] ** 2


def prior(p):
    return cdf.Gaussian(p["mean"], p["root"] @ p["root"].T)


def closed_form(p):
    """Give the log-likelihood, the mean and the covariance, in one vector."""
    P = p["root"] @ p["root"].T
    centre, std = p["c"] @ p["mean"], np.sqrt(p["c"] @ P @ p["c"] + p["width"] ** 2)
    (a, b), gain = (p["limits"] - centre) / std, P @ p["c"] / std
    mass = (
        stats.norm.cdf(b) - stats.norm.cdf(a) if a + b < 0 else stats.norm.sf(a) - stats.norm.sf(b)
    )
    shift = (stats.norm.pdf(a) - stats.norm.pdf(b)) / mass
    lost = shift**2 - (a * stats.norm.pdf(a) - b * stats.norm.pdf(b)) / mass
    return np.r_[np.log(mass), p["mean"] + gain * shift, (P - lost * np.outer(gain, gain)).ravel()]


def results(p, method, density=between):
    found = cdf.filter(model_of(p, density), method, ONE_ROW)
    return jnp.concatenate([found.log_likelihood[None], found.mean[0], found.cov.ravel()])


def censored(limit, width):
    numbers = {"mean": [0], "root": [[1]], "c": [1], "limits": [-50, limit], "width": width}
    return {
        name: np.array(x, float) for name, x in (numbers | {"centre": limit, "slope": 1}).items()
    }


@jax.jit
def value_slope_and_curvature(mean, width):
    """Give a censored reading's log-likelihood, with its derivatives in the prior's mean."""

    def log_likelihood(mean):
        return results(censored(1.5, 1.0) | {"mean": mean[None], "width": width}, EKF)[0]

    both, (_, curvature) = jax.jvp(jax.value_and_grad(log_likelihood), (mean,), (1.0,))
    return *both, curvature


@pytest.mark.slow
def test_an_edge_far_from_the_mode_has_its_value_and_its_gradient():
    found = value_slope_and_curvature(0.0, 0.03)[:2]
    assert found == pytest.approx((-0.069237, -0.138881), abs=1e-6)


def random_case(seed):
    """An edge or a bin, up to four standard deviations out. Some have an h that is flat."""
    rng = np.random.default_rng(seed)
    p = {"mean": rng.normal(size=3), "root": rng.normal(size=(3, 3)), "c": rng.normal(size=3)}
    std = np.linalg.norm(p["c"] @ p["root"])
    edge = p["c"] @ p["mean"] + std * rng.uniform(-4, 4)
    length = std * (50 if seed % 2 else 10 ** rng.uniform(-2, 0.5))
    p["limits"] = np.sort([edge, edge + length * rng.choice([-1, 1])])
    p["centre"] = np.array(edge if seed % 2 else p["limits"].mean())
    p["width"], p["slope"] = (
        np.array(std * 10 ** rng.uniform(-3, 0)),
        np.array(seed % 4 != 3, float),
    )
    return p, {name: 0.1 * rng.normal(size=x.shape) for name, x in p.items()} | {
        "width": p["width"]
    }


@pytest.mark.slow
def test_edges_of_any_width_give_the_truncated_normal_and_its_derivatives():
    method = cdf.UKF(solver=STEP, square_root=True)  # the other tests have the EKF
    run = jax.jit(lambda p, change: jax.jvp(lambda p: results(p, method), (p,), (change,)))
    for seed in range(200):
        p, change = random_case(seed)

        def exact(step, p=p, change=change):
            return closed_form({name: x + step * change[name] for name, x in p.items()})

        values, slopes = run(p, change)
        np.testing.assert_allclose(values, exact(0), atol=1e-6, err_msg=f"seed {seed}")
        expected = central_difference(exact, 1e-6)
        np.testing.assert_allclose(slopes, expected, atol=1e-4, rtol=1e-4, err_msg=f"seed {seed}")


@pytest.mark.slow
def test_the_curvature_at_an_edge_is_right_for_a_fit_s_errors():
    for width in 1e-3, 0.03, 1.0:
        variance = 1 + width**2
        z = 1.5 / np.sqrt(variance)
        ratio = stats.norm.pdf(z) / stats.norm.cdf(z)
        curvature = value_slope_and_curvature(0.0, width)[2]
        assert curvature == pytest.approx(-ratio * (z + ratio) / variance, rel=1e-4)


def hard(t, x, u, p, y):
    return jnp.where(p["c"] @ x < p["limits"][1], 0, -jnp.inf)


@pytest.mark.slow
def test_a_jump_has_its_value_and_refuses_a_derivative():
    p, method = censored(1.5, 0.0), EKF
    np.testing.assert_allclose(results(p, method, hard), closed_form(p), atol=1e-6)

    def run(p):
        found = cdf.filter(model_of(p, hard), method, ONE_ROW)
        return found.log_likelihood, found.status

    gradient, status = jax.grad(run, has_aux=True)(p)
    assert np.isnan(gradient["mean"]).all()
    assert "soften the edge" in status.message


@pytest.mark.slow
def test_particles_agree_on_an_edge():
    method, p = cdf.ParticleFilter(100_000, solver=STEP), censored(1.5, 0.03)
    found = cdf.filter(model_of(p), method, ONE_ROW, key=KEY).log_likelihood
    assert found == pytest.approx(-0.069237, abs=5 * np.sqrt(0.07 / 100_000))


@pytest.mark.slow
def test_a_mode_on_a_corner_has_the_derivatives_of_two_states():
    """Laplace's density reads x₀ + p x₁, so p turns the direction in which the state narrows."""

    def expected(p, y):
        def moment(k):
            def integrand(s):
                return s**k * stats.norm.pdf(s, 0, np.hypot(1, p)) * np.exp(-3 * abs(y - s))

            return sum(integrate.quad(integrand, *ends)[0] for ends in [(-20, y), (y, 20)])

        return np.array([1, p]) / (1 + p**2) * moment(1) / moment(0)

    def mean(p, y):
        model = cdf.Model(
            lambda t, x, u, p: 0 * x,
            0.0,
            lambda t, x, u, p: x[0] + p * x[1],
            2 / 9,
            cdf.Gaussian([0, 0], 1),
            p,
            measurement_log_density=lambda t, x, u, p, y: -3 * jnp.abs(y - x[0] - p * x[1]),
        )
        return cdf.filter(model, cdf.EKF(solver=cdf.Euler(1)), cdf.Data([0], y[None])).mean[0]

    derivative = jax.jit(jax.jacfwd(mean))
    for y in 0.8, -1.5:
        slope = (expected(0.7 + 1e-4, y) - expected(0.7 - 1e-4, y)) / 2e-4
        np.testing.assert_allclose(derivative(0.7, y), slope, atol=1e-4)


@pytest.mark.slow
def test_a_mode_on_a_cusp_has_its_second_derivatives():
    """The generalised normal density has an infinite curvature there, and below 1 slope too."""

    def log_likelihood(q, power):
        def density(t, x, u, p, y):
            return -(jnp.abs((y - x) / p) ** power)

        prior = cdf.Gaussian(q[0], 1.0)
        model = cdf.Model(
            still, 0.0, lambda t, x, u, p: x, 1.0, prior, q[1], measurement_log_density=density
        )
        return cdf.log_likelihood(model, EKF, ONE_ROW)

    def expected(mean, scale, power):
        """In the residual r = x / scale, both parameters enter by the prior, which is smooth."""

        def terms(r):
            z, a = scale * r - mean, 1 / scale - r * (scale * r - mean)
            mixed, in_scale = z * a + r, a**2 - r**2 - scale**-2
            weight = stats.norm.pdf(z) * np.exp(-(abs(r) ** power))
            return weight * np.array([1, z, a, z**2 - 1, mixed, mixed, in_scale])

        mass, *sums = integrate.quad_vec(terms, -30, 30, points=[0])[0]
        slopes = np.array(sums[:2]) / mass
        return np.reshape(sums[2:], (2, 2)) / mass - np.outer(slopes, slopes)

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(log_likelihood)))
    for *q, power in (0.0, 0.5, 1.5), (0.3, 0.5, 1.2), (0.5, 1.0, 0.7):
        np.testing.assert_allclose(hessian(np.array(q), power), expected(*q, power), atol=1e-3)


@pytest.mark.slow
def test_a_reading_within_a_sensor_s_range_counts_though_the_prior_s_mean_saturates_it():
    """Midway between the limits, the density is the same on both sides of its narrow peak."""
    c, noise = np.array([0.6, -0.8]), 0.02

    def saturating(t, x, u, p):
        return jnp.clip(c @ x, 0, 1)

    def density(t, x, u, p, y):
        return norm.logpdf(y, saturating(t, x, u, p), noise)

    def update(mean, std):
        prior = cdf.Gaussian(mean * c, std**2)
        model = cdf.Model(still, 0.0, saturating, noise**2, prior, measurement_log_density=density)
        estimate = cdf.filter(model, EKF, cdf.Data([0], [0.5]))
        return estimate.log_likelihood, estimate.mean[0] @ c

    stds = np.repeat([3.0, 15, 100], 4)
    means = stds * np.tile([-2, -0.4, 0.7, 1.5], 3)
    # The limits are 25 times the noise away, so the sensor is linear wherever there is mass.
    spread = np.hypot(stds, noise)
    expected = stats.norm.logpdf(0.5, means, spread), means + (stds / spread) ** 2 * (0.5 - means)
    np.testing.assert_allclose(jax.jit(jax.vmap(update))(means, stds), expected, atol=1e-6)


@pytest.mark.slow
def test_particles_differentiate_a_density_with_a_reverse_rule_for_the_state():
    product = jax.custom_vjp(lambda a, b: a * b)
    product.defvjp(lambda a, b: (a * b, (a, b)), lambda kept, c: (c * kept[1], c * kept[0]))

    def log_likelihood(gain):
        def density(t, x, u, p, y):
            return norm.logpdf(y, product(p, x[0]))

        prior = cdf.Gaussian(1.0, 1.0)
        model = cdf.Model(
            still, 0.0, lambda t, x, u, p: p * x, 1.0, prior, gain, measurement_log_density=density
        )
        return cdf.log_likelihood(model, cdf.ParticleFilter(40_000, solver=STEP), ONE_ROW, key=KEY)

    # The reading of 0 is N(gain, gain² + 1). The estimate's standard error is about 0.005.
    assert jax.jit(jax.grad(log_likelihood))(1.0) == pytest.approx(-0.75, abs=0.025)

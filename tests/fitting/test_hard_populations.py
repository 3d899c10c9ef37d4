"""Populations with censored values, any density or a kink, against quadrature over the effect."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import studies
from jax.scipy.stats import norm
from jax.scipy.stats import t as student
from linear import central_difference
from scipy import optimize, special, stats

import cdfilter_jax as cdf
from cdfilter_jax import Free

pytestmark = pytest.mark.slow

NAN, STEP = np.nan, cdf.EKF(solver=cdf.Euler(1))
GRID = np.linspace(-7, 7, 2801)


def by_quadrature(log_densities, start):
    """Maximise over the logarithms. `log_densities(p, v)` has the axes (subjects, grid, rows)."""

    def log_likelihood(p):
        terms = log_densities(p, GRID[:, None]).sum(axis=2)
        return special.logsumexp(terms, b=stats.norm.pdf(GRID) * (GRID[1] - GRID[0]), axis=1).sum()

    best = optimize.minimize(lambda logs: -log_likelihood(np.exp(logs)), np.log(start))
    return np.exp(best.x), log_likelihood


def assert_near_quadrature(fit, log_densities, errors):
    """The estimates are within so many standard `errors`, and the check is within its own."""
    assert fit.converged, fit.message
    found = np.asarray(fit.params)
    best, log_likelihood = by_quadrature(log_densities, found)
    np.testing.assert_array_less(np.abs(found - best), errors * np.asarray(fit.std_error))
    allowed = 4 * fit.sampled_log_likelihood_error
    assert fit.sampled_log_likelihood == pytest.approx(log_likelihood(found), abs=allowed)


def same(t, x, u, p):
    return x


def with_effect(index):
    """Make the population in which a parameter is log-normal, with the last one as its spread."""
    return {
        "individual": lambda p, eta, c: p.at[index].multiply(jnp.exp(eta[0])),
        "effects_cov": lambda p: p[-1] ** 2,
    }


def below_limit(t, x, u, p, y):
    return jnp.where(y <= -3, norm.logcdf(-3, x, p[1]), norm.logpdf(y, x, p[1]))


FALLING = cdf.Population(
    cdf.Model(
        *(lambda t, x, u, p: -p[0] + 0 * x, 0.0, same, lambda t, x, u, p: p[1] ** 2),
        *(cdf.Gaussian(3, 0), Free([1.2, 0.3, 0.2], lower=0)),
        measurement_log_density=below_limit,
    ),
    individual=lambda p, eta, c: p.at[0].add(eta[0]),
    effects_cov=lambda p: p[2] ** 2,
)


def falling(ts):
    rng = np.random.default_rng(0)
    ys = 3 - (1 + rng.normal(0, 0.1, (40, 1))) * ts + rng.normal(0, 0.2, (40, len(ts)))

    def log_densities(p, v):
        readings = stats.norm(3 - (p[0] + p[2] * v) * ts, p[1])
        return np.where(ys[:, None] <= -3, readings.logcdf(-3), readings.logpdf(ys[:, None]))

    return [cdf.Data(ts, np.maximum(y, -3)) for y in ys], log_densities


@pytest.mark.optimised
def test_censored_values_do_not_count_as_measured_ones():
    records, _ = falling(np.array([0.0, 1, 2, 3, 24, 48]))
    fit = cdf.fit(FALLING, STEP, records, progress=False)
    assert (fit.converged, fit.message) == (True, "converged")
    np.testing.assert_allclose(fit.params, [0.97513, 0.20553, 0.07548], atol=2e-5)
    assert fit.log_likelihood == pytest.approx(4.9017, abs=1e-4)


@pytest.mark.optimised
def test_values_that_straddle_the_limit_are_close_to_quadrature():
    records, log_densities = falling(np.array([0.0, 2, 5.5, 6, 6.5, 7]))
    assert_near_quadrature(cdf.fit(FALLING, STEP, records, progress=False), log_densities, 0.1)


@pytest.mark.optimised
@pytest.mark.parametrize("freedom", [None, 5])
def test_an_effect_on_the_noise_is_close_to_quadrature(freedom):
    rng = np.random.default_rng(0)
    noise = 0.5 * np.exp(rng.normal(0, 0.3, (40, 1)))
    ys = 5 + noise * (rng.standard_t(freedom, (40, 10)) if freedom else rng.normal(size=(40, 10)))

    def density(t, x, u, p, y):
        return student.logpdf(y, freedom, x, p[1]) if freedom else norm.logpdf(y, x, p[1])

    def log_densities(p, v):
        family = stats.t(freedom) if freedom else stats.norm
        scale = p[1] * np.exp(p[2] * v)
        return family.logpdf((ys[:, None] - p[0]) / scale) - np.log(scale)

    model = cdf.Model(
        *(lambda t, x, u, p: 0 * x, 0.0, same, lambda t, x, u, p: p[1] ** 2),
        *(lambda p: cdf.Gaussian(p[0], 0), Free([4.0, 1, 0.5], lower=0)),
        measurement_log_density=density,
    )
    records = [cdf.Data(np.arange(10), y) for y in ys]
    fit = cdf.fit(cdf.Population(model, **with_effect(1)), STEP, records, progress=False)
    assert_near_quadrature(fit, log_densities, 0.25)


TS = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6, 8])
INFUSED = cdf.Population(
    cdf.Model(
        *(lambda t, x, u, p: jnp.where(t < p[0], 10 / p[0], 0) - 0.2 * x, 0.0, same),
        *(lambda t, x, u, p: p[1] ** 2, cdf.Gaussian(0, 0), Free([2.5, 0.5, 0.2], lower=0)),
        breakpoints=lambda u, p: p[0],
    ),
    **with_effect(0),
)


def infused(duration):
    rise = 50 / duration * (1 - np.exp(-0.2 * np.minimum(TS, duration)))
    return rise * np.exp(-0.2 * np.maximum(TS - duration, 0))


def infusions(seed):
    rng = np.random.default_rng(seed)
    ys = infused(2 * np.exp(rng.normal(0, 0.3, (20, 1)))) + rng.normal(0, 0.4, (20, 9))
    return ys, [cdf.Data(TS, y) for y in ys]


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(5))
def test_a_duration_whose_mode_is_a_sample_s_time_fits_like_any_other(seed):
    ys, records = infusions(seed)

    def log_densities(p, v):
        return stats.norm.logpdf(ys[:, None], infused(p[0] * np.exp(p[2] * v)), p[1])

    assert_near_quadrature(cdf.fit(INFUSED, cdf.EKF(), records, progress=False), log_densities, 0.5)


def test_the_likelihood_and_its_gradient_hold_on_a_kink():
    """The reading at t = 2 is above any curve, so the duration that it asks for is exactly 2."""
    ys = infused(2.05) + 0.8 * (TS == 2)
    records, start = [cdf.Data(TS, ys)], np.array([2.2, 0.4, 0.3])

    def log_likelihood(p):
        model = dataclasses.replace(INFUSED.model, params=p)
        return cdf.log_likelihood(dataclasses.replace(INFUSED, model=model), cdf.EKF(), records)

    def exact(p):
        """Each side has its own information, and the weights make their gradients cancel."""
        v, residuals = np.log(2 / p[0]) / p[2], (ys - infused(2.0)) / p[1]
        steps = np.array([[1e-5], [-1e-5]])
        ends = [infused(2 * np.exp(p[2] * x * steps)) for x in (0, 1, 2)]
        slopes = (4 * ends[1] - 3 * ends[0] - ends[2]) / (2 * steps * p[1])
        up, down = v - slopes @ residuals
        assert down < 0 < up
        spread = np.log1p(np.sum(slopes**2, axis=1)) @ [-down, up] / (up - down)
        return stats.norm.logpdf(residuals).sum() - 9 * np.log(p[1]) - v**2 / 2 - spread / 2

    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(start)
    expected = [central_difference(lambda h, e=e: exact(start + h * e), 1e-4) for e in np.eye(3)]
    assert value == pytest.approx(exact(start), abs=1e-5)
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


def test_a_mode_on_two_kinks_at_once_is_found():
    """Each effect's channel peaks at 0.3, and is read above its peak."""
    model = cdf.Model(
        lambda t, x, u, p: 0 * x,
        0.0,
        lambda t, x, u, p: -jnp.abs(x[:2] - 0.3) + jnp.array([0.2, -0.1]) * x[2],
        0.25,
        lambda p: cdf.Gaussian(p, 0),
        np.zeros(3),
    )
    population = cdf.Population(model, lambda p, eta, c: eta, np.eye(3))
    found = cdf.filter(population, STEP, [cdf.Data([0], [[1.0, 0.7]])])[0]
    np.testing.assert_allclose(found.mean[0], [0.3, 0.3, 0.13 / 0.3], atol=1e-4)


@pytest.mark.parametrize(("power", "objective"), [(2, 39.458), (0, -2.059)])
def test_wang_s_objectives_equal_nonmem_s(power, objective, data_file):
    records = cdf.Data.from_groups(pd.read_csv(data_file("wang2007.csv")), "ID", "Time", "Y")
    model = cdf.Model(
        *(lambda t, x, u, p: -p[0] * x, 0.0, same, lambda t, x, u, p: 0.1 * x ** p[1]),
        *(cdf.Gaussian(10, 0), np.array([0.5, power])),
    )
    population = cdf.Population(model, with_effect(0)["individual"], [0.04])
    found = cdf.log_likelihood(population, cdf.EKF(), records)
    assert -2 * found - 20 * np.log(2 * np.pi) == pytest.approx(objective, abs=0.002)


@pytest.mark.optimised
def test_bauer_s_censored_study_converges_and_says_that_sampling_differs(data_file):
    population, records = studies.censored(data_file("ad3tr4.csv"))
    fit = cdf.fit(population, cdf.EKF(), records, progress=False)
    assert fit.converged
    assert -2 * fit.log_likelihood - 396 * np.log(2 * np.pi) < -131.1 + 0.5
    assert "importance sampling differs" in fit.message
    nonmem = np.array([1.699, 1.652, 0.809, 2.453])
    np.testing.assert_array_less(abs(fit.params["logs"] - nonmem), 2 * fit.std_error["logs"])


def test_the_likelihood_finds_the_better_mode_of_a_subject_that_is_wholly_censored():
    """With noise that grows with the level, one mode lies 2.6 and one 5.1 deviations out."""
    ts = np.array([0, 1, 4, 8, 12.0])
    model = cdf.Model(
        *(lambda t, x, u, p: -p * x, 0.0, same, 1.0, cdf.Gaussian(10, 0), 0.25),
        measurement_log_density=lambda t, x, u, p, y: norm.logcdf(y, x, 0.1 + 0.15 * x),
    )
    population = cdf.Population(model, lambda p, eta, c: p * jnp.exp(eta[0]), [0.16])
    found = cdf.log_likelihood(population, cdf.EKF(), [cdf.Data(ts, [NAN, 1, 1, 1, 1])])

    grid, step = np.linspace(-7, 7, 14_001, retstep=True)
    levels = 10 * np.exp(-0.25 * np.exp(0.4 * grid[:, None]) * ts[1:])
    logs = stats.norm.logcdf(1, levels, 0.1 + 0.15 * levels).sum(axis=1) - grid**2 / 2
    best = np.argmax(logs)
    curvature = -np.diff(logs[best - 1 : best + 2], 2)[0] / step**2
    assert found == pytest.approx(logs[best] - np.log(curvature) / 2, abs=0.002)

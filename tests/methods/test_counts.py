"""The Gaussian filters under a density of the model's own, against quadrature and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from linear import (
    KEY,
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_smoothed,
    central_difference,
    kalman,
    measurement,
    model_of,
    over,
    posterior,
)
from scipy import integrate, optimize, special, stats

import cdfilter_jax as cdf

EKF = cdf.EKF(solver=cdf.Euler(1))
GRID = np.linspace(-12, 12, 480_001)


def still(value, variance, log_density, **options):
    """Two correlated states, of which the channel sees the second."""
    return cdf.Model(
        lambda t, x, u, p: 0 * x,
        0.0,
        lambda t, x, u, p: value(x[1]),
        lambda t, x, u, p: variance(x[1]),
        lambda p: cdf.Gaussian(jnp.array([0, p[0]]), p[1] ** 2 * jnp.array([[2, 0.5], [0.5, 1]])),
        measurement_log_density=lambda t, x, u, p, y: log_density(y, x[1]),
        **options,
    )


def poisson(y, x):
    return y * x - jnp.exp(x) - jax.scipy.special.gammaln(y + 1)


COUNTER = still(jnp.exp, jnp.exp, poisson)


def by_quadrature(log_density, mean, std):
    x = mean + std * GRID
    logs = log_density(x) + stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
    weights = special.softmax(logs)
    centre = weights @ x
    return centre, np.sqrt(weights @ (x - centre) ** 2), special.logsumexp(logs)


def assert_update(model, method, log_density, y, mean, std, atol):
    model = dataclasses.replace(model, params=(float(mean), float(std)))
    found = cdf.filter(model, method, cdf.Data([0], [y]))
    found = jax.tree.map(np.asarray, found)
    centre, deviation, log_likelihood = by_quadrature(log_density, mean, std)
    errors = [
        (found.mean[0, 1] - centre) / deviation,
        found.cov[0, 1, 1] ** 0.5 / deviation - 1,
        (found.mean[0, 0] - (centre - mean) / 2) / std,
        found.cov[0, 0, 0] / (1.75 * std**2 + deviation**2 / 4) - 1,
        found.log_likelihood - log_likelihood,
    ]
    assert np.abs(errors).max() < atol, (y, mean, std, errors)


@over({"EKF": EKF, "UKF-root": cdf.UKF(square_root=True, solver=EKF.solver)}, quick=[])
def test_one_poisson_update_equals_quadrature(method):
    for y in 0, 1, 2, 5, 30, 1000:
        for mean, std in (0, 1), (3, 0.5), (-2, 3), (6, 2), (1, 10):
            exact = lambda x, y=y: y * x - np.exp(x) - special.gammaln(y + 1)  # noqa: E731
            assert_update(COUNTER, method, exact, y, mean, std, 0.01)


OTHERS = {
    "Student": (
        still(lambda x: x, lambda x: 3e-4, lambda y, x: densities.t.logpdf(y, 3, x, 0.01)),
        lambda y, x: stats.t.logpdf(y, 3, x, 0.01),
        [0.3, 4.5, 30],
    ),
    "Laplace": (
        still(lambda x: x, lambda x: 0.02, lambda y, x: densities.laplace.logpdf(y, x, 0.1)),
        lambda y, x: stats.laplace.logpdf(y, x, 0.1),
        [0, 0.3, 3],
    ),
    "volatility": (
        still(lambda x: 0 * x, jnp.exp, lambda y, x: densities.norm.logpdf(y, 0, jnp.exp(x / 2))),
        lambda y, x: stats.norm.logpdf(y, 0, np.exp(x / 2)),
        [0.01, 1, 20],
    ),
    "rate": (
        still(lambda x: x + 1, lambda x: x + 1, lambda y, x: densities.poisson.logpmf(y, x + 1)),
        lambda y, x: np.where(x > -1, stats.poisson.logpmf(y, np.maximum(x + 1, 1e-300)), -np.inf),
        [1, 3, 12],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_updates_with_heavy_tails_corners_and_limits_equal_quadrature(name):
    model, exact, ys = OTHERS[name]
    for y in ys:
        assert_update(model, EKF, lambda x, y=y: exact(y, x), y, 0, 1, 0.05)


@pytest.mark.slow
def test_large_counts_in_float32_whose_density_is_rough_with_rounding():
    with jax.enable_x64(False):
        model = still(jnp.exp, jnp.exp, lambda y, x: densities.poisson.logpmf(y, jnp.exp(x)))
        for y in range(2000, 12_000, 500):
            assert_update(
                model, EKF, lambda x, y=y: stats.poisson.logpmf(y, np.exp(x)), y, 9, 0.5, 0.05
            )


def test_a_certain_state_has_the_density_s_own_likelihood():
    found = cdf.filter(dataclasses.replace(COUNTER, params=(1.5, 0.0)), EKF, cdf.Data([0], [9]))
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(9, np.exp(1.5)), rel=1e-12)
    assert not np.any(found.cov)
    assert "not Gaussian" in str(cdf.diagnose(found))


@pytest.mark.slow
def test_an_impossible_count_is_an_error():
    with pytest.raises(cdf.FilterError, match="may be impossible"):
        cdf.filter(
            dataclasses.replace(OTHERS["rate"][0], params=(0.0, 1.0)), EKF, cdf.Data([0], [-1])
        )


@pytest.mark.slow
def test_the_gradient_equals_that_of_quadrature():
    def log_likelihood(p):
        return cdf.filter(
            dataclasses.replace(COUNTER, params=p), EKF, cdf.Data([0], [2])
        ).log_likelihood

    def exact(mean, std):
        return by_quadrature(lambda x: 2 * x - np.exp(x), mean, std)[2]

    expected = [central_difference(lambda h, e=e: exact(*([0.3, 1.2] + h * e))) for e in np.eye(2)]
    found = jax.jit(jax.grad(log_likelihood))(np.array([0.3, 1.2]))
    assert found == pytest.approx(expected, abs=1e-5)


INDEPENDENT = OSCILLATOR._replace(r=np.diag([0.5, 0.8]))


def each_channel(t, x, u, p, y):
    return densities.norm.logpdf(y, measurement(t, x, u, p), jnp.sqrt(jnp.diag(p.r)))


def all_channels(t, x, u, p, y):
    return jnp.sum(jnp.where(jnp.isnan(y), 0, each_channel(t, x, u, p, jnp.nan_to_num(y))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "density"),
    [(cdf.EKF(square_root=True), each_channel), (cdf.UKF(), all_channels)],
)
def test_a_gaussian_density_with_missing_channels_gives_kalman_s_smoother(method, density):
    model = model_of(INDEPENDENT, measurement_log_density=density)
    smoothed = cdf.smooth(
        model, dataclasses.replace(method, solver=cdf.RK4(100)), cdf.Data(TS, YS, US)
    )
    assert_smoothed(smoothed, posterior(INDEPENDENT), 1e-6)
    assert smoothed.log_likelihood == pytest.approx(kalman(INDEPENDENT).log_likelihood, abs=1e-6)


def test_simulate_draws_from_the_model_s_own_function():
    model = dataclasses.replace(COUNTER, params=(1.0, 0.0))
    with pytest.raises(ValueError, match="`measurement_sample`"):
        cdf.simulate(model, [0], key=KEY)

    def sample(t, x, u, p, key):
        return jax.random.bernoulli(key, x[1] / 4)

    model = dataclasses.replace(model, measurement_sample=sample)
    ys = np.ravel(cdf.simulate(model, np.arange(4000), key=KEY, solver=EKF.solver).ys)
    assert set(ys) == {0, 1}
    assert ys.mean() == pytest.approx(0.25, abs=5 * np.sqrt(3 / 16 / 4000))


@pytest.mark.slow
def test_the_influenza_ode_reaches_scipy_s_maximum(data_file):
    day, in_bed = np.loadtxt(data_file("bsflu.csv"), delimiter=",", skiprows=1, usecols=(3, 1)).T

    def drift(t, x, u, p):
        infections = p["beta"] * x[0] * x[1] / 763
        return jnp.array([-infections, infections - p["gamma"] * x[1]])

    model = cdf.Model(
        drift,
        0.0,
        lambda t, x, u, p: x[1],
        lambda t, x, u, p: x[1] + p["k"] * x[1] ** 2,
        cdf.Gaussian([762, 1], 0),
        {"beta": cdf.Free(2.0, 0), "gamma": cdf.Free(0.4, 0), "k": cdf.Free(0.5, 0)},
        measurement_log_density=lambda t, x, u, p, y: densities.nbinom.logpmf(
            y, 1 / p["k"], 1 / (1 + p["k"] * x[1])
        ),
    )
    fit = cdf.fit(model, cdf.EKF(), cdf.Data([0, *day], [np.nan, *in_bed]), progress=False)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-61.81067, abs=1e-5)
    assert list(fit.params.values()) == pytest.approx([1.73119, 0.56083, 0.11712], rel=1e-3)


@pytest.mark.slow
def test_a_count_of_zero_whose_mode_lies_on_a_corner():
    """A negative binomial's log-density is convex in its mean, which ends at a bound."""

    def log_density(x, numbers=np):
        return -10 * numbers.log1p(numbers.maximum(x, 0) / 50)

    model = still(lambda x: x / 5, lambda x: 1 + abs(x), lambda y, x: log_density(x, jnp))
    for mean in np.linspace(20, 80, 25):
        assert_update(model, EKF, log_density, 0, mean, 38, 1e-4)


@pytest.mark.slow
def test_a_fit_takes_a_count_of_zero_whose_mode_lies_on_a_bound():
    counts, cov = np.array([0.0, 0, 1, 4]), [[9.0, 3], [3, 400]]

    def log_density(t, x, u, p, y):
        return jax.scipy.special.xlogy(y, p * x[1]) - p * x[1] - jax.scipy.special.gammaln(y + 1)

    def cost(p):
        def mass(y):
            def joint(x):
                return stats.norm.pdf(x, 0, 20) * stats.poisson.pmf(y, p * x)

            return integrate.quad(joint, 0, 200)[0] + (y == 0) / 2

        return -np.sum(np.log([mass(y) for y in counts]))

    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: x, 1.0),
        measurement=lambda t, x, u, p: p * x[1],
        measurement_cov=lambda t, x, u, p: p * x[1],
        measurement_log_density=log_density,
        prior=cdf.Gaussian(np.zeros(2), cov),
        params=cdf.Free(0.1, lower=0),
        bounds=(0, np.inf),
    )
    found = cdf.fit(model, cdf.EKF(), [cdf.Data([0], [y]) for y in counts], progress=False)
    best = optimize.minimize_scalar(cost, bounds=(0.01, 1), options={"xatol": 1e-8})
    assert found.params == pytest.approx(best.x, rel=1e-3)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)

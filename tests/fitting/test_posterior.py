"""Posteriors, against grids and closed forms."""

import dataclasses
import subprocess
import sys
import warnings

import epidemics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY
from matplotlib import pyplot
from numpyro import distributions
from scipy import stats

import cdfilter_jax as cdf
from cdfilter_jax._fitting.coordinates import Coordinates
from cdfilter_jax._fitting.posterior.chains import Chains
from cdfilter_jax._model.free import log_priors

TS, YS = np.array([0, 0.5, 1.5, 2, 3.5, 4]), np.array([0.3, 0.9, np.nan, -0.4, 0.8, 1.5])
DATA, SEEN = cdf.Data(TS, YS), ~np.isnan(YS)
WALK = cdf.Model(
    drift=lambda t, x, u, p: 0 * x,
    diffusion=lambda t, x, u, p: p["sigma"],
    measurement=lambda t, x, u, p: x,
    measurement_cov=lambda t, x, u, p: p["noise"],
    prior=cdf.Gaussian(0, 1),
    params={"sigma": cdf.Free(1.0, prior=distributions.Exponential(1.0)), "noise": 0.25},
)
SIGMAS = np.linspace(0, 15, 3001)[1:] - 0.0025


def sampled(model, data=DATA, method=None, key=KEY, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cdf.ConvergenceWarning)
        found = cdf.posterior(model, method or cdf.EKF(), data, key=key, progress=False, **options)
    warned = [str(x.message) for x in caught if x.category is cdf.ConvergenceWarning]
    assert warned == [f"the posterior has not converged: {found.message}"] * (not found.converged)
    return found


def walk_cov(sigma, ts=TS):
    return 1 + sigma**2 * np.minimum.outer(ts, ts)


def ys_cov(sigma):
    return walk_cov(sigma)[SEEN][:, SEEN] + 0.25 * np.eye(SEEN.sum())


@pytest.fixture(scope="module")
def weights():
    """The posterior of the walk's σ on a grid. It is skewed, and presses on zero."""
    logs = np.array([stats.multivariate_normal.logpdf(YS[SEEN], cov=ys_cov(x)) - x for x in SIGMAS])
    return np.exp(logs) / np.exp(logs).sum()


@pytest.fixture(scope="module")
def walk():
    return sampled(WALK)


def assert_follows(draws, grid, weights):
    """The draws have their share below each of five quantiles, at an effective size of 400."""
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    found = np.mean(np.ravel(draws) < grid[np.searchsorted(np.cumsum(weights), levels), None], 1)
    assert (np.abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / 400)).all()


def level(measurement, params, noise=1.0):
    """A model whose one state is 0, so that its measurement depends on the parameters alone."""
    dynamics = cdf.Discrete(lambda t, x, u, p, dt: x)
    sensors = {"measurement": lambda t, x, u, p: measurement(p), "measurement_cov": noise}
    return cdf.Model(dynamics=dynamics, prior=cdf.Gaussian(0, 0), params=params, **sensors)


@pytest.mark.slow
def test_the_ekf_s_posterior_of_a_linear_sde_matches_a_grid(walk, weights):
    assert (walk.converged, walk.message) == (True, "converged")
    assert walk.draws["sigma"].shape == walk.draws["noise"].shape == (4, 1000)
    assert_follows(walk.draws["sigma"], SIGMAS, weights)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_particle_filter_s_posterior_matches_that_grid(weights):
    found = sampled(WALK, method=cdf.ParticleFilter(100))
    assert (found.converged, found.message) == (True, "converged")
    assert 0.1 < found.likelihood_noise < 1
    assert_follows(found.draws["sigma"], SIGMAS, weights)
    precise = dataclasses.replace(WALK, params=WALK.params | {"noise": 1e-5})
    noisy = sampled(precise, method=cdf.ParticleFilter(100), draws=100, warmup=50)
    assert not noisy.converged
    assert noisy.message.startswith("the likelihood is too noisy")
    assert int(noisy.message.split("needs about ")[1].split()[0]) > 400


@pytest.mark.slow
def test_an_ensemble_s_posterior_says_that_it_is_approximate():
    assert "approximate" in sampled(WALK, method=cdf.EnKF(30), draws=10, warmup=20).message


@pytest.mark.slow
def test_smoothed_and_forecast_bands_are_those_of_the_mixture_on_the_grid(walk, weights):
    def given(sigma):
        cov = walk_cov(sigma, np.append(TS, 9))
        gain = np.linalg.solve(ys_cov(sigma), cov[:-1][SEEN]).T
        return gain @ YS[SEEN], np.diag(cov - gain @ cov[:-1][SEEN])

    means, variances = np.array([given(x) for x in SIGMAS]).transpose(1, 0, 2)
    mean = weights @ means
    std = np.sqrt(weights @ (variances + (means - mean) ** 2))
    past, future = walk.smooth(draws=4000), walk.forecast([9], draws=4000)
    np.testing.assert_allclose(np.append(past.mean, future.mean), mean, atol=0.04)
    np.testing.assert_allclose(np.append(past.std, future.std), std, rtol=0.1)
    np.testing.assert_allclose(future.measurement.cov, future.cov + 0.25)
    edges = future.quantile([0.01, 0.25])[:, 0]
    below = stats.norm.cdf(edges, means[:, -1], np.sqrt(variances[:, -1])) @ weights
    assert below == pytest.approx([0.01, 0.25], abs=0.005, rel=0.06)
    assert cdf.plot.states(past).shape == (1,)
    pyplot.close("all")
    with pytest.raises(ValueError, match="`ts` must start at or after the record's 4"):
        walk.forecast([3])


@pytest.mark.slow
def test_arviz_gets_each_measured_row_s_likelihood_and_agrees_on_the_diagnostics(walk):
    import arviz

    converted = walk.to_arviz()
    terms = converted.log_likelihood["ys"].values
    assert terms.shape == (4, 1000, 5)
    expected = stats.multivariate_normal.logpdf(YS[SEEN], cov=ys_cov(walk.draws["sigma"][2, 7]))
    assert terms[2, 7].sum() == pytest.approx(expected)
    assert walk.rhat[0] == pytest.approx(float(arviz.rhat(converted)["sigma"]), abs=1e-4)
    assert walk.ess_bulk[0] == pytest.approx(float(arviz.ess(converted)["sigma"]), rel=0.02)


@pytest.mark.slow
def test_arviz_gets_the_energy(walk):
    """What the energy adds to the potential is kinetic: half a χ² with one degree of freedom."""
    import arviz

    converted = walk.to_arviz()
    kinetic = (converted.sample_stats["energy"] + converted.sample_stats["lp"]).values
    assert kinetic.min() >= -1e-9
    assert kinetic.mean() == pytest.approx(0.5, abs=4 * np.sqrt(0.5 / 400))
    assert arviz.bfmi(converted) is not None
    arviz.plot_energy(converted)
    pyplot.close("all")


@pytest.mark.slow
def test_a_posterior_prints_and_becomes_frames_and_figures(walk):
    assert str(walk).splitlines()[1].split()[:2] == ["sigma", f"{walk.draws['sigma'].mean():.4g}"]
    frame, summary = walk.to_frame("pandas"), walk.to_frame("polars", summary=True)
    assert frame.iloc[1007].tolist() == [1, 7, walk.draws["sigma"][1, 7]]
    assert summary["median"].to_list() == [np.median(walk.draws["sigma"])]
    assert len(cdf.plot.traces(walk)[0, 0].lines) == 5
    assert cdf.plot.pairs(walk, which=["sigma", 0])[1, 0].lines[0].get_xdata().size == 4000
    pyplot.close("all")


@pytest.mark.slow
def test_an_interrupt_keeps_the_draws_so_far_and_new_values_do_not_compile(
    walk, monkeypatch, compilations
):
    other = WALK.params | {"sigma": cdf.Free(0.5, prior=distributions.Exponential(2.0))}
    other, before = dataclasses.replace(WALK, params=other), len(compilations)
    assert sampled(other, cdf.Data(TS, YS / 2)).draws["sigma"].mean() < walk.draws["sigma"].mean()
    assert len(compilations) == before

    def interrupt(*_):
        raise KeyboardInterrupt

    sample = Chains.sample
    monkeypatch.setattr(Chains, "sample", lambda self, count, _: sample(self, count, interrupt))
    found = sampled(WALK)
    count = found.draws["sigma"].shape[1]
    assert (found.converged, found.message, 0 < count < 1000) == (
        False,
        "it was interrupted.",
        True,
    )
    np.testing.assert_array_equal(found.draws["sigma"], walk.draws["sigma"][:, :count])
    monkeypatch.setattr(Chains, "warm_up", interrupt)
    assert "4 chain(s) of 0 draws" in str(sampled(WALK))


@pytest.mark.slow
def test_a_population_with_linear_effects_matches_its_closed_form():
    """Each subject's level is μ + η, with a prior of N(0, 4) on μ and a flat one on η's scale."""
    params = {"mu": cdf.Free(1.0, prior=distributions.Normal(0, 2)), "omega": cdf.Free(1, 0, 3)}
    population = cdf.Population(
        level(lambda p: p, params), lambda p, eta, _: p["mu"] + eta[0], lambda p: p["omega"] ** 2
    )
    ys = {"a": [2.1, 1.2, 2.6], "b": [-0.5], "c": [0.9, 0.2], "d": [3.0, 1.9], "e": [0.4]}
    records = {name: cdf.Data(np.arange(len(y)), y) for name, y in ys.items()}
    found = sampled(population, records)
    assert found.converged

    y, member = np.concatenate([*ys.values()]), np.repeat(np.eye(5), [3, 1, 2, 2, 1], axis=0)
    design, omegas = np.column_stack([np.ones(9), member]), np.linspace(0.005, 2.995, 300)
    weights, means, variances = [], [], []
    for omega in omegas:
        prior = np.diag([4, *[omega**2] * 5])
        cov = design @ prior @ design.T + np.eye(9)
        gain = np.linalg.solve(cov, design @ prior).T
        weights.append(stats.multivariate_normal.pdf(y, cov=cov))
        means.append(gain @ y)
        variances.append(np.diag(prior - gain @ design @ prior))
    weights = np.array(weights) / np.sum(weights)
    mean = weights @ means
    std = np.sqrt(weights @ (variances + (means - mean) ** 2))
    draws = np.column_stack([found.draws["mu"].ravel(), found.effects.reshape(-1, 5)])
    assert_follows(found.draws["omega"], omegas, weights)
    assert (np.abs(draws.mean(axis=0) - mean) < 0.2 * std).all()
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.15)
    own = found.forecast([9], record="d", draws=4000).measurement.mean[0, 0]
    assert own == pytest.approx((draws[:, 0] + draws[:, 4]).mean())


def test_each_jacobian_is_that_of_the_coordinates():
    params = {
        "entries": cdf.Free([0.3, 2, -1, 5], [0, 1, -np.inf, -np.inf], [4, np.inf, 0, np.inf]),
        "matrix": cdf.Free.covariance([[2, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 0.5]]),
    }
    coordinates = Coordinates(params)

    @jax.jit
    def constant(z):
        exact = jnp.linalg.slogdet(jax.jacfwd(coordinates.values)(z))[1]
        return coordinates.log_jacobian(z) - exact

    constants = [constant(z) for z in np.random.default_rng(0).normal(size=(3, 10))]
    np.testing.assert_allclose(constants, constants[0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_ranks_of_the_truth_are_uniform_over_200_records():
    """Simulation-based calibration, with a bounded, a positive and a covariance parameter."""
    random, ranks = np.random.default_rng(0), []

    def inverse_wishart(R):  # with 6 degrees of freedom, and the identity as its scale
        determinant = R[0, 0] * R[1, 1] - R[0, 1] ** 2
        return -4.5 * jnp.log(determinant) - (R[0, 0] + R[1, 1]) / determinant / 2

    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: p["a"] * x, lambda t, x, u, p, dt: p["q"]),
        measurement=lambda t, x, u, p: x * jnp.array([1.0, 0.5]),
        measurement_cov=lambda t, x, u, p: p["R"],
        prior=cdf.Gaussian(0, 1),
        params={
            "R": cdf.Free.covariance(0.3 * np.eye(2), prior=inverse_wishart),
            "a": cdf.Free(0.2, lower=-1, upper=1),
            "q": cdf.Free(1.0, prior=distributions.LogNormal(0, 0.7)),
        },
    )
    for index in range(200):
        R = stats.invwishart.rvs(6, np.eye(2), random_state=random)
        a, q, xs = random.uniform(-1, 1), random.lognormal(0, 0.7), [random.normal()]
        for _ in range(5):
            xs.append(a * xs[-1] + np.sqrt(q) * random.normal())
        ys = np.outer(xs, [1, 0.5]) + random.multivariate_normal([0, 0], R, 6)
        options = {"key": jax.random.key(index), "chains": 1, "warmup": 150, "draws": 495}
        draws = sampled(model, cdf.Data(np.arange(6), ys), **options).values[0, ::5]
        ranks.append(np.sum(draws < [R[0, 0], R[1, 0], R[1, 1], a, q], axis=0))
    for own in np.transpose(ranks):
        assert stats.chisquare(np.bincount(own // 10, minlength=10)).pvalue > 0.002
        assert abs(own.mean() - 49.5) < 3.5 * 28.9 / np.sqrt(200)


@pytest.mark.slow
def test_two_distant_modes_are_never_called_converged(monkeypatch):
    params = cdf.Free(2.0, prior=distributions.Normal(0, 5))
    model, data = level(lambda p: p**2, params, 0.01), cdf.Data([0], [4.0])
    for index in range(5):
        found = sampled(model, data, key=jax.random.key(index))
        assert found.message.startswith(("the chains disagree", "the chains have missed a mode"))
    start = Chains.start
    monkeypatch.setattr(Chains, "start", lambda self, _: start(self, 0.01))
    assert "missed a mode: the posterior is as high at p = -" in sampled(model, data).message


@pytest.mark.slow
@pytest.mark.optimised
def test_a_mode_far_beyond_the_starts_is_found_and_wide_limits_strand_no_chain():
    def two_peaks(x):
        return jnp.logaddexp(-((x / 0.1) ** 2) / 2, -(((x - 10) / 0.1) ** 2) / 2)

    data = cdf.Data([0], [5.0])
    assert (
        "missed a mode" in sampled(level(lambda p: p, cdf.Free(0.0, prior=two_peaks)), data).message
    )
    wide = level(lambda p: p, cdf.Free(1.0, lower=-1e6, upper=1e6), 0.0025)
    for index in range(3):
        found = sampled(wide, data, key=jax.random.key(index))
        assert found.converged
        assert [found.draws.mean(), found.draws.std()] == pytest.approx([5, 0.05], abs=0.01)


@pytest.mark.slow
def test_a_low_and_wide_mode_is_judged_by_its_mass():
    def peak_and_hill(ratio, x):
        hill = jnp.log(ratio) + jax.scipy.stats.norm.logpdf(x, 8, 1)
        return jnp.logaddexp(jax.scipy.stats.norm.logpdf(x, 0, 0.005), hill)

    for ratio, finding in [(0.2, "at p = 8 has about 0.2"), (0.001, "converged")]:
        prior = jax.tree_util.Partial(peak_and_hill, jnp.array(ratio))
        model = level(lambda p: 0.0, cdf.Free(0.0, prior=prior))
        assert finding in sampled(model, cdf.Data([0], [0.0]), scatter=0.01).message


@pytest.mark.slow
def test_a_prior_without_finite_mass_is_named_unless_the_likelihood_mends_it():
    """With 1 / v as v's prior and R = floor + v, the posterior is proper only for a floor of 0."""
    ys = np.tile([-3.0, 3.0], 10)

    def variance(floor, power):
        prior = jax.tree_util.Partial(lambda a, v: a * jnp.log(v) - 1e-3 * v, jnp.array(power))
        params = {"v": cdf.Free(8.0, lower=0, prior=prior), "floor": floor}
        model = level(lambda p: 0.0, params, lambda t, x, u, p: p["floor"] + p["v"])
        return sampled(model, cdf.Data(np.arange(20), ys))

    assert (
        "missed a tail: the posterior hardly falls off towards v = " in variance(1.0, -1.0).message
    )
    assert variance(0.0, -1.0).converged
    assert variance(1.0, -0.999).converged  # Gamma(0.001, 0.001), whose tail has e⁻⁵⁰ of the mass


@pytest.mark.slow
def test_a_funnel_that_diverges_is_not_called_converged():
    def funnel(p):
        return -(p["v"] ** 2) / 18 - jnp.sum(p["x"] ** 2 * jnp.exp(-p["v"]) + p["v"]) / 2

    model = level(lambda p: 0.0, {"v": cdf.Free(0.0), "x": cdf.Free(np.zeros(4))})
    found = sampled(model, cdf.Data([0], [0.0]), log_prior=funnel)
    assert (found.converged, found.diverged.any()) == (False, True)
    assert "diverged" in found.message


@pytest.mark.slow
def test_a_filter_that_fails_in_a_part_of_the_posterior_is_named():
    model = level(lambda p: jnp.sqrt(p), cdf.Free(0.5, lower=-1, upper=1))
    found = sampled(model, cdf.Data([0], [0.3]), draws=200)
    assert (found.converged, found.failed.any()) == (False, True)
    assert "may hide a part" in found.message
    assert "fails at p = -" in found.message
    assert "`measurement` or its Jacobian is NaN" in found.message
    with pytest.raises(cdf.FilterError, match="at the start of the chains: `measurement`"):
        sampled(dataclasses.replace(model, params=cdf.Free(-0.5, -1, 1)), cdf.Data([0], [0.3]))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_influenza_ode_has_the_grid_s_posterior(data_file):
    found = sampled(epidemics.influenza_ode(), epidemics.influenza_data(data_file("bsflu.csv")))
    assert found.converged
    for name, (mean, std) in epidemics.INFLUENZA_GRID.items():
        assert found.draws[name].mean() == pytest.approx(mean, abs=0.2 * std)
        assert found.draws[name].std() == pytest.approx(std, rel=0.15)


def test_a_fit_adds_each_prior_without_a_jacobian():
    """N(1, 1) times a measurement of 3 has the mode 2, though the search works on a logarithm."""
    model = level(lambda p: p, cdf.Free(1.0, lower=0, prior=distributions.Normal(1, 1)))
    fit = cdf.fit(model, cdf.EKF(), cdf.Data([0], [3.0]), progress=False)
    assert [fit.params, fit.std_error] == pytest.approx([2, 0.5**0.5], abs=1e-3)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(1), abs=1e-3)
    assert fit.model.params.prior is not None


def test_a_prior_s_support_narrows_the_limits():
    mark = cdf.Free([0.5, 0.7], upper=0.9, prior=distributions.Uniform(0.2, 1))
    np.testing.assert_array_equal(mark.limits((2,)), [[0.2, 0.2], [0.9, 0.9]])
    mirror = distributions.transforms.AffineTransform(5.0, -1.0, distributions.constraints.positive)
    mark = cdf.Free(
        4.0, prior=distributions.TransformedDistribution(distributions.Exponential(), mirror)
    )
    assert (mark.lower, mark.upper, *jax.jit(log_priors)(mark)) == (None, 5, -1)


def test_wrong_priors_and_methods_are_refused():
    wrong = [
        (1.0, distributions.Normal(np.zeros(3), 1)),
        (np.ones(2), distributions.Normal(np.zeros(3), 1)),
        (1.0, distributions.MultivariateNormal(np.zeros(3), np.eye(3))),
        (np.ones(2), lambda x: jnp.outer(x, x)),
    ]
    for value, prior in wrong:
        with pytest.raises(ValueError, match="`prior` does not fit a value of shape"):
            cdf.Free(value, prior=prior)
    with pytest.raises(ValueError, match="it must give one number"):
        cdf.Free.covariance(np.eye(2), prior=distributions.Normal())
    for prior in distributions.HalfNormal(validate_args=False), jnp.log:
        with pytest.raises(ValueError, match="must start within the support of its `prior`"):
            cdf.Free(-1.0, prior=prior)
    for value, prior in [
        (3, distributions.Poisson(2.0)),
        ([0.5, 0.5], distributions.Dirichlet(np.ones(2))),
    ]:
        with pytest.raises(ValueError, match="must let each entry of the value vary freely"):
            cdf.Free(value, prior=prior)
    with pytest.raises(TypeError, match="`prior` must be a distribution with a `log_prob`"):
        cdf.Free(1.0, prior=stats.norm())
    model = level(lambda p: p["a"], {"a": cdf.Free(1.0), "b": cdf.Free(1.0, lower=0)})
    with pytest.raises(ValueError, match="`b` needs a prior"):
        sampled(model, log_prior=lambda p: -(p["a"] ** 2))
    with pytest.raises(ValueError, match="must have no `gate`"):
        sampled(WALK, method=cdf.EKF(gate=0.99))


@pytest.mark.slow
def test_importing_the_library_imports_no_sampler():
    code = "import sys, cdfilter_jax; print({'arviz', 'blackjax', 'numpyro'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

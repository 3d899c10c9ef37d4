"""Fits of many subjects, against closed forms and NONMEM."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import poisson
from linear import KEY, central_difference
from scipy import optimize, special, stats

import cdfilter_jax as cdf
from cdfilter_jax import Free

NAN = np.nan
EKF = cdf.EKF(solver=cdf.Euler(1))

# Each subject has its own start and trend, and walks at random: all its values are one Gaussian.
WALK = cdf.Model(
    drift=lambda t, x, u, p: p["trend"] + 0 * x,
    diffusion=lambda t, x, u, p: p["sigma"],
    measurement=lambda t, x, u, p: x,
    measurement_cov=0.25,
    prior=lambda p: cdf.Gaussian(p["start"], 0.0),
    params={
        "trend": Free(1.0),
        "start": Free(1.0),
        "sigma": Free(1.0, lower=0),
        "omega": Free.covariance(np.eye(2)),
    },
)


def individual(p, eta, covariates):
    return p | {"start": p["start"] * covariates["kg"] + eta[0], "trend": p["trend"] + eta[1]}


def omega(p):
    return p["omega"]


WALKERS = cdf.Population(WALK, individual=individual, effects_cov=omega)


def gaussian(ts, kg, start, trend, sigma, cov):
    """A subject's mean and covariance, and the covariance of its effects with its values."""
    Z = np.column_stack([np.ones_like(ts), ts])
    V = Z @ cov @ Z.T + sigma**2 * np.minimum.outer(ts, ts) + 0.25 * np.eye(len(ts))
    return start * kg + trend * ts, V, cov @ Z.T


def subjects(count=30):
    rng = np.random.default_rng(0)
    for index in range(count):
        ts, kg = np.append(0, np.cumsum(rng.uniform(0.3, 1.5, 3 + index % 5))), rng.uniform(1, 3)
        mean, V, _ = gaussian(ts, kg, 2, -0.5, 0.6, np.array([[1, 0.3], [0.3, 0.5]]))
        yield ts, rng.multivariate_normal(mean, V), kg


SUBJECTS = list(subjects())
RECORDS = {
    f"s{i}": cdf.Data(ts, ys, covariates={"kg": kg}) for i, (ts, ys, kg) in enumerate(SUBJECTS)
}


def exact_cost(v):
    """In the order of a fit's names: Ω's three entries, sigma, start and trend."""
    cov = np.array([v[:2], v[1:3]])
    if np.linalg.eigvalsh(cov)[0] <= 0:
        return np.inf
    terms = ((ys, *gaussian(ts, kg, v[4], v[5], v[3], cov)[:2]) for ts, ys, kg in SUBJECTS)
    return -sum(stats.multivariate_normal.logpdf(*term) for term in terms)


@pytest.fixture(scope="module")
def walkers():
    return cdf.fit(WALKERS, EKF, RECORDS, progress=False)


@pytest.mark.slow
def test_linear_effects_with_process_noise_give_the_closed_form_maximum(walkers):
    best = optimize.minimize(exact_cost, [1, 0.3, 0.5, 0.6, 2, -0.5], method="SLSQP", tol=1e-12)

    def flat(p):
        return [*np.asarray(p["omega"])[np.tril_indices(2)], p["sigma"], p["start"], p["trend"]]

    assert walkers.converged
    assert walkers.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(flat(walkers.params), best.x, atol=2e-4)
    steps = 1e-3 * np.eye(6)

    def second_difference(a, b):
        return sum(i * j * exact_cost(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))

    hessian = np.array([[second_difference(a, b) / 4e-6 for a in steps] for b in steps])
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(flat(walkers.std_error), errors, rtol=2e-3)
    allowed = 4 * walkers.sampled_log_likelihood_error
    assert walkers.sampled_log_likelihood == pytest.approx(-best.fun, abs=allowed)
    assert walkers.message == "converged"


@pytest.mark.slow
def test_subjects_without_a_measurement_leave_the_shrinkage_alone(walkers):
    empty = {i: cdf.Data([0], [NAN], covariates={"kg": 1.0}) for i in range(24)}
    fit = cdf.fit(walkers.model, EKF, RECORDS | empty, progress=False)
    np.testing.assert_allclose(fit.shrinkage, walkers.shrinkage, atol=1e-3)


@pytest.mark.slow
def test_a_population_s_likelihood_has_the_closed_form_s_value_and_derivatives():
    def log_likelihood(v):
        params = {"omega": jnp.array([v[:2], v[1:3]]), "sigma": v[3], "start": v[4], "trend": v[5]}
        population = cdf.Population(dataclasses.replace(WALK, params=params), individual, omega)
        return cdf.log_likelihood(population, EKF, RECORDS)

    points, along = np.array([[1, 0.3, 0.5, 0.6, 2, -0.5], [2, 0, 0.2, 1, 1.5, 0]]), np.ones(6)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))(points)
    for v, value, gradient in zip(points, values, gradients, strict=True):
        assert value == pytest.approx(-exact_cost(v), abs=1e-8)
        expected = [
            -central_difference(lambda h, v=v, e=e: exact_cost(v + h * e)) for e in np.eye(6)
        ]
        np.testing.assert_allclose(gradient, expected, atol=1e-5)
    curvature = jax.jit(jax.hessian(lambda h: log_likelihood(points[0] + h * along)))(0.0)
    costs = [exact_cost(points[0] + h * along) for h in (-1e-4, 0, 1e-4)]
    assert curvature == pytest.approx(-np.diff(costs, 2)[0] / 1e-8, rel=1e-4)


@pytest.mark.slow
def test_linear_effects_shrinkage_and_models_are_the_best_linear_predictions(walkers):
    p, expected = {name: np.asarray(x) for name, x in walkers.params.items()}, []
    for ts, ys, kg in SUBJECTS:
        mean, V, cross = gaussian(ts, kg, p["start"], p["trend"], p["sigma"], p["omega"])
        expected.append(cross @ np.linalg.solve(V, ys - mean))
    np.testing.assert_allclose(walkers.effects, expected, atol=1e-6)
    shrinkage = 1 - np.std(expected, axis=0, ddof=1) / np.sqrt(np.diag(p["omega"]))
    np.testing.assert_allclose(walkers.shrinkage, shrinkage, atol=1e-6)
    assert walkers.models["s3"].params["trend"] == pytest.approx(p["trend"] + expected[3][1])
    start = p["start"] * SUBJECTS[3][2] + expected[3][0]
    for model in walkers.models, walkers.model:
        assert cdf.filter(model, EKF, RECORDS)["s3"].mean[0, 0] == pytest.approx(start)


@pytest.mark.slow
def test_the_plots_draw_a_subject_s_curves_and_the_data_s_percentiles(walkers):
    (axis,) = cdf.plot.individual_fits(walkers, which="s3")
    (ts, typical), kg = axis.lines[0].get_data(), SUBJECTS[3][2]
    np.testing.assert_allclose(typical, walkers.params["start"] * kg + walkers.params["trend"] * ts)
    (axis,) = cdf.plot.predictive_check(walkers, key=KEY, replicates=50, bins=1)
    median = np.median(np.concatenate([ys for _, ys, _ in SUBJECTS]))
    assert axis.lines[2].get_ydata() == pytest.approx([median])
    band = axis.collections[1].get_paths()[0].vertices[:, 1]
    assert band.min() < median < band.max()


@pytest.mark.slow
def test_new_subjects_have_the_population_s_moments():
    cov, ts = np.array([[1, 0.3], [0.3, 0.5]]), np.array([0.0, 1, 2])
    params = {"start": 2.0, "trend": -0.5, "sigma": 0.6, "omega": cov}
    population = cdf.Population(dataclasses.replace(WALK, params=params), individual, omega)
    design = [cdf.Data(ts, [0, NAN, 0], covariates={"kg": 3.0})] * 2000
    runs = cdf.simulate(population, design, key=KEY, solver=EKF.solver)
    ys = np.array([np.ravel(x.ys) for x in runs.data])
    mean, V, _ = gaussian(ts[::2], 3, 2, -0.5, 0.6, cov)
    assert np.isnan(ys[:, 1]).all()
    white = np.linalg.solve(np.linalg.cholesky(V), (ys[:, ::2] - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=5 / 2000**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=7 / 2000**0.5)
    np.testing.assert_allclose(np.cov(np.transpose(runs.effects)), cov, atol=7 / 2000**0.5)


@pytest.mark.slow
def test_covariates_alone_give_a_regression():
    params = {"trend": 0.0, "start": Free(1.0), "sigma": 0.0}
    scaled = cdf.Population(
        dataclasses.replace(WALK, params=params),
        lambda p, eta, c: p | {"start": p["start"] * c["kg"]},
    )
    fit = cdf.fit(scaled, EKF, list(RECORDS.values()), progress=False)
    kgs, ys = np.hstack([[np.full_like(ys, kg), ys] for _, ys, kg in SUBJECTS])
    found = fit.params["start"], fit.std_error["start"], fit.models[1].params["start"]
    slope = kgs @ ys / (kgs @ kgs)
    np.testing.assert_allclose(found, [slope, 0.5 / np.linalg.norm(kgs), slope * kgs[4]], rtol=1e-4)


@pytest.mark.slow
def test_a_subject_whose_search_fails_is_named(walkers):
    ts, ys, kg = SUBJECTS[4]
    records = RECORDS | {"s4": cdf.Data(ts, np.append(ys[:-1], 1e200), covariates={"kg": kg})}
    with pytest.raises(cdf.FilterError, match=r"record 's4' fails at the start.* row 7"):
        cdf.fit(WALKERS, EKF, records, progress=False)


def test_a_subject_s_parameters_may_hold_plain_python_values():
    def drift(t, x, u, p):
        return p["trend"] * (p["route"] == "oral") + 0 * x

    model = dataclasses.replace(WALK, drift=drift, params={"start": 0.0, "sigma": 0.0})
    population = cdf.Population(model, lambda p, eta, c: p | {"trend": 2.0, "route": "oral"})
    assert cdf.filter(population, EKF, [cdf.Data([0, 1], [NAN] * 2)])[0].mean[1, 0] == 2


def fitted(individual=individual, effects_cov=omega, method=EKF):
    return lambda: cdf.fit(cdf.Population(WALK, individual, effects_cov), method, RECORDS, key=KEY)


WRONG = {
    "is for 1 random effect.* reads more of `eta`": fitted(effects_cov=[1.0]),
    "is for 0 random effect.* reads more of `eta`": fitted(effects_cov=None),
    r"never reads `eta\[2\]`": fitted(effects_cov=np.eye(3)),
    "fails on an `eta` of that length": fitted(lambda p, eta, c: p | {"start": jnp.ones(3) @ eta}),
    "`effects_cov` must be a scalar, a vector or a square": fitted(
        effects_cov=lambda p: p["omega"][:1]
    ),
    "`effects_cov` must be free of negative": fitted(effects_cov=lambda p: -p["omega"]),
    "need a Gaussian filter": fitted(method=cdf.EnKF(10)),
    "one subject's Model here": lambda: cdf.init(WALKERS, EKF, 0),
    r"`effects` must have shape \(2,\)": lambda: WALKERS.subject([1.0], {"kg": 1}),
}


@pytest.mark.parametrize("message", WRONG)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        WRONG[message]()


@pytest.mark.slow
def test_phenobarbital_equals_nonmem(data_file):
    frame = pd.read_csv(data_file("pheno.dta"), sep=r"\s+").replace({"AMT": 0, "DV": 0}, NAN)
    records = cdf.Data.from_groups(
        frame, "ID", "TIME", "DV", events="AMT", covariates=["WGT", "APGR"]
    )
    expected = np.array([0.00469555, 0.984258, 0.15892, 0.0293508, 0.027906, 0.013241])

    def baby(p, eta, covariates):
        theta, weight = p[:3], covariates["WGT"]
        volume = theta[1] * weight * (1 + jnp.where(covariates["APGR"] < 5, theta[2], 0))
        return theta[0] * weight * jnp.exp(eta[0]), volume * jnp.exp(eta[1]), p[5]

    for factors in [2] * 6, [0.5, 2] * 3:
        model = cdf.Model(*PHENOBARBITAL, Free(expected * factors, lower=0), jump=bolus)
        population = cdf.Population(model, baby, variances)
        fit = cdf.fit(population, cdf.EKF(), records, progress=False)
        assert fit.converged
        assert fit.log_likelihood == pytest.approx(-435.5735, abs=0.01)
        np.testing.assert_allclose(fit.params, expected, rtol=0.01)
    nonmem = [0.000210, 0.0269, 0.0838, 0.0134, 0.00748, 0.00228]
    np.testing.assert_allclose(fit.sandwich_std_error, nonmem, rtol=0.01)


PHENOBARBITAL = (
    lambda t, x, u, p: -p[0] / p[1] * x,
    0.0,
    lambda t, x, u, p: x / p[1],
    lambda t, x, u, p: p[2] * (x / p[1]) ** 2,
    cdf.Gaussian(0.0, 0.0),
)


def bolus(t, x, u, p, dose):
    return x.at[0].add(dose)


def variances(p):
    return p[3:5]


@pytest.mark.slow
def test_theophylline_equals_an_independent_program(data_file):
    frame = pd.read_csv(data_file("theo_sd.csv"))
    frame["dose"], frame["DV"] = (
        (frame.AMT / frame.WT).where(frame.EVID > 0),
        frame.DV.where(frame.EVID == 0),
    )
    records = cdf.Data.from_groups(frame, "ID", "TIME", "DV", events="dose")
    model = cdf.Model(
        lambda t, x, u, p: jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]]),
        0.0,
        lambda t, x, u, p: x[1] * p["ke"] / p["cl"],
        lambda t, x, u, p: p["sigma"] ** 2,
        cdf.Gaussian([0, 0], 0),
        {"logs": Free([-2.0, 0.0, -3.0]), "stds": Free([0.3, 0.3], 0), "sigma": Free(1.0, 0)},
        jump=bolus,
    )

    def person(p, eta, covariates):
        ke, ka, cl = jnp.exp(p["logs"] + jnp.append(0.0, eta))
        return {"ke": ke, "ka": ka, "cl": cl, "sigma": p["sigma"]}

    population = cdf.Population(model, person, lambda p: p["stds"] ** 2)
    fit = cdf.fit(population, cdf.EKF(), records, progress=False)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-176.992, abs=0.01)
    found = [*fit.params["logs"], *fit.params["stds"], fit.params["sigma"]]
    assert found == pytest.approx([-2.4656, 0.4821, -3.2305, 0.6564, 0.1675, 0.7077], abs=2e-3)


@pytest.mark.slow
def test_a_population_of_counts_is_close_to_quadrature():
    rng, ts = np.random.default_rng(0), np.array([0, 1.5, 4, 7])
    counts = rng.poisson(np.exp(1 + rng.normal(0, 0.7, (40, 1)) + 0.2 * ts))
    model = cdf.Model(
        lambda t, x, u, p: p[1] + 0 * x,
        0.0,
        lambda t, x, u, p: jnp.exp(x),
        lambda t, x, u, p: jnp.exp(x),
        lambda p: cdf.Gaussian(p[0], 0.0),
        Free([0.5, 0.05, 0.2]),
        measurement_log_density=lambda t, x, u, p, y: poisson.logpmf(y, jnp.exp(x)),
    )
    population = cdf.Population(model, lambda p, eta, c: p.at[0].add(eta[0]), lambda p: p[2] ** 2)
    fit = cdf.fit(population, EKF, [cdf.Data(ts, ys) for ys in counts], progress=False)
    grid = np.linspace(-7, 7, 1401)

    def cost(v):
        logs = stats.poisson.logpmf(
            counts[:, None], np.exp(v[0] + v[2] * grid[:, None] + v[1] * ts)
        )
        return -special.logsumexp(logs.sum(2), b=stats.norm.pdf(grid) / 100, axis=1).sum()

    assert fit.converged
    errors = (np.abs(fit.params) - optimize.minimize(cost, [1, 0.2, 0.7]).x) / fit.std_error
    assert np.abs(errors).max() < 0.1


@pytest.mark.slow
def test_each_subject_gets_the_better_of_two_modes():
    """The square of the level is measured well, and its sign poorly. The start favours +."""
    rng = np.random.default_rng(0)
    levels = rng.normal(0.3, 1, 30)
    ys = np.column_stack([levels**2, levels]) + rng.normal(0, [0.05, 0.6], (30, 2))
    model = cdf.Model(
        lambda t, x, u, p: 0 * x,
        0.0,
        lambda t, x, u, p: [x[0] ** 2, x[0]],
        [0.05**2, 0.6**2],
        lambda p: cdf.Gaussian(p, 0.0),
        Free(1.5),
    )
    population = cdf.Population(model, lambda p, eta, covariates: p + eta[0], [1.0])
    fit = cdf.fit(population, EKF, [cdf.Data([0], [y]) for y in ys], progress=False)
    grid = np.linspace(-5, 5, 100_001)
    x = float(fit.params) + grid
    costs = ((ys[:, :1] - x**2) / 0.05) ** 2 + ((ys[:, 1:] - x) / 0.6) ** 2 + grid**2
    assert fit.converged
    np.testing.assert_allclose(fit.effects[:, 0], grid[costs.argmin(axis=1)], atol=1e-4)

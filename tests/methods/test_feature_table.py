"""Each cell of the table in docs/features.md.

A feature is switched on in a linear model in such a way that the answer stays a closed form. Each
case returns what it found, and what that should be.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from features import TABLE, Extended
from jax.scipy.stats import norm
from linear import COUNT, KEY, OSCILLATOR, TS, US, YS, kalman, model_of, posterior, tolerance

import cdfilter_jax as cdf

METHODS = {
    "EKF": cdf.EKF,
    "UKF": cdf.UKF,
    "AugmentedUKF": cdf.AugmentedUKF,
    "your own": Extended,
    "EnKF": partial(cdf.EnKF, COUNT),
    "ParticleFilter": partial(cdf.ParticleFilter, COUNT),
    "MHE": partial(cdf.MHE, 2),
}
PLANT = OSCILLATOR._replace(r=np.diag([0.5, 0.8]))
MODEL, DATA = model_of(PLANT), cdf.Data(TS, YS, US)


def filtered(method, model=MODEL, data=DATA):
    found = cdf.filter(model, method, data, key=KEY)
    return found.mean[:, :2], kalman(PLANT, method=method).mean


def smoothed(method, **options):
    found = cdf.smooth(MODEL, method, DATA, key=KEY, **options)
    return found.mean, posterior(PLANT, method=method)[0]


def in_gpu_form(method):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CDFILTER_GPU_FORM", "1")
        return filtered(method)


def static(measurement, prior, **options):
    """A state that stands still, and is measured with a variance of 0.01."""
    return cdf.Model(lambda t, x, u, p: 0 * x, 0.0, measurement, 0.01, prior, **options)


def after_one_step(method, dynamics, start=2.0, **options):
    """The mean and the variance at t = 1, from a known start."""
    fields = {"measurement": lambda t, x, u, p: x, "prior": cdf.Gaussian(start, 0)} | options
    model = cdf.Model(dynamics=dynamics, measurement_cov=1.0, **fields)
    found = cdf.filter(model, method, cdf.Data([0, 1], [np.nan] * 2), key=KEY)
    return np.array([found.mean[1, 0], found.cov[1, 0, 0]])


def maps(method):
    return after_one_step(method, cdf.Discrete(lambda t, x, u, p, dt: x**2, 0.5)), [4, 0.5]


def random_steps(method):
    dynamics = cdf.RandomStep(lambda t, x, u, p, dt, key: x + jax.random.poisson(key, dt / 2) * 1.0)
    with jax.numpy_dtype_promotion("standard"):
        return after_one_step(method, dynamics), [2.5, 0.5]


def reactions(method):
    dynamics = cdf.Reactions([[1]], lambda t, x, u, p: 0.5, noise="counts")
    return after_one_step(method, dynamics), [2.5, 0.5]


def a_drawn_prior(method):
    """Gaussian methods take the prior's moments, which the draws have as well."""
    prior, draw = cdf.Gaussian(0.5, 0.25), lambda p, key: jax.random.bernoulli(key)
    dynamics = cdf.Discrete(lambda t, x, u, p, dt: x)
    return after_one_step(method, dynamics, prior=prior, prior_sample=draw), [0.5, 0.25]


def bounds(method):
    model = static(lambda t, x, u, p: x, cdf.Gaussian(0.9, 0.01), bounds=(-1, 1))
    return cdf.filter(model, method, cdf.Data([0], [1.6]), key=KEY).mean, [[1.0]]


def angles(method):
    turns = 2 * np.pi * np.outer(np.arange(len(TS)) % 3, [1, 0])
    precise = PLANT._replace(c=PLANT.c * [[0.1], [1]], r=np.diag([0.005, 0.8]))
    ys = YS * [0.1, 1]
    found = cdf.filter(model_of(precise, angles=[0]), method, cdf.Data(TS, ys + turns, US), key=KEY)
    return found.mean, kalman(precise, ys=ys, method=method).mean


def breakpoints(method):
    model = static(lambda t, x, u, p: x, cdf.Gaussian(0, 0), breakpoints=0.3)
    model = dataclasses.replace(model, drift=lambda t, x, u, p: jnp.where(t < 0.3, 1.0, 0.0))
    method = dataclasses.replace(method, solver=cdf.Euler(1))
    return cdf.filter(model, method, cdf.Data([0, 1], [np.nan, 0]), key=KEY).mean[-1], [0.3]


def events(method):
    model = static(lambda t, x, u, p: x, cdf.Gaussian(1, 0.01), jump=lambda t, x, u, p, by: by * x)
    data = cdf.Data([0, 1], [np.nan, 2.5], events=[2, np.nan])
    return cdf.filter(model, method, data, key=KEY).mean[-1], [2.4]


def densities(method):
    def density(t, x, u, p, y):
        return norm.logpdf(y, p.c @ x + p.d * u, jnp.sqrt(jnp.diag(p.r)))

    return filtered(method, model_of(PLANT, measurement_log_density=density))


def quaternions(method):
    """The prior's angle about each axis has the sensor's variance, so half the reading is taken."""
    level = np.eye(4)[0]
    prior = cdf.Gaussian(level, 0.01 / 4)
    model = static(lambda t, x, u, p: cdf.quaternion.error(x, level), prior, quaternions=[0])
    method = dataclasses.replace(method, solver=cdf.Euler(1))
    found = cdf.filter(model, method, cdf.Data([0], [[0.2, 0, 0]]), key=KEY)
    return 10 * cdf.quaternion.error(found.mean[0], level), [1, 0, 0]


def algebraic_states(method):
    prior = cdf.Gaussian([1, 0], 0.0025)
    model = static(lambda t, x, u, p: x[1], prior, algebraic=lambda t, x, u, p: x[1] - 2 * x[0])
    model = dataclasses.replace(model, drift=lambda t, x, u, p: 0.0)
    method = dataclasses.replace(method, solver=cdf.Euler(1))
    return 10 * cdf.filter(model, method, cdf.Data([0], [2.2]), key=KEY).mean, [[10.5, 21]]


def constraints(method):
    model = static(lambda t, x, u, p: x, cdf.Gaussian(0, 1), constraints=lambda t, x, u, p: 1 - x)
    return cdf.filter(model, method, cdf.Data([0], [2]), key=KEY).mean, [[1.0]]


def gates(method):
    with_outlier = np.where(np.isnan(YS), 50, YS)
    method = dataclasses.replace(method, gate=0.9999, joint_gate=0.9999)
    return filtered(method, data=cdf.Data(TS, with_outlier, US))


def keeping_the_sample(method):
    found = cdf.filter(MODEL, method, DATA, key=KEY, keep_particles=True)
    return np.einsum("kc,kcn->kn", found.weights, found.particles), kalman(PLANT).mean


def many_records(method):
    short = cdf.Data(TS[:3], -YS[:3], US[:3])
    found = cdf.filter(MODEL, method, [DATA, short], key=KEY)[1]
    return found.mean, kalman(PLANT, TS[:3], -YS[:3], US[:3], method=method).mean


def smoothing_with_a_lag(method):
    found = cdf.smooth(MODEL, method, DATA, key=KEY, lag=2)
    return found.mean[0], posterior(PLANT, TS[:3], YS[:3], US[:3], method=method)[0][0]


def smoothed_paths(method):
    """Their mean is within five standard errors, of at most 1 / √2000 each."""
    paths = cdf.smooth(MODEL, method, DATA, key=KEY, paths=2000).paths
    error = np.abs(paths.mean(axis=0) - posterior(PLANT, method=method)[0])
    return np.maximum(error - 5 / np.sqrt(2000), 0), 0


def forecasts(method):
    state = cdf.filter(MODEL, method, DATA, key=KEY).state
    found = cdf.forecast(MODEL, method, state, [6.0], US[-1:]).measurement
    exact = kalman(PLANT, [*TS, 6], [*YS, np.zeros(2)], [*US, US[-1]], method=method)
    expected = [-exact.innovation[-1], *exact.innovation_cov[-1]]
    return np.vstack([found.mean, found.cov[0]]), expected


def online_steps(method, path):
    state = cdf.init(MODEL, method, TS[0], key=KEY, history=4, u=US[0])
    state = cdf.predict(MODEL, method, state, TS[1], US[0])
    cdf.save_state(path / "state.npz", state)
    state = cdf.load_state(path / "state.npz", MODEL, method)
    for row in 1, 0:
        state, _ = cdf.update(MODEL, method, state, YS[row], US[row], t=TS[row])
    return state.mean, kalman(PLANT, method=method).mean[1]


def offset_model(params):
    model = static(lambda t, x, u, p: x + p["offset"], cdf.Gaussian(0, 0.01))
    return dataclasses.replace(model, params=params)


def fitting(method):
    """The estimate is the readings' mean, and is right to the verdict's part of its error."""
    model = offset_model({"offset": cdf.Free(0.4)})
    method = dataclasses.replace(method, solver=cdf.Euler(1))
    fit = cdf.fit(model, method, cdf.Data([0, 1], [0.45, 0.55]), key=KEY, progress=False)
    assert fit.converged
    allowed = (0.5 if method.draws else 0.05) * np.sqrt(0.015)
    return max(abs(float(fit.params["offset"]) - 0.5) - allowed, 0), 0


def posteriors(method):
    """One reading has the variance 0.02. The draws' mean is within a quarter of that deviation."""
    model = offset_model({"offset": cdf.Free(0.4, lower=-2, upper=3)})
    dynamics = cdf.Discrete(lambda t, x, u, p, dt: x)
    model = dataclasses.replace(model, drift=None, diffusion=None, dynamics=dynamics)
    if method.draws:
        method = type(method)(200)
    found = cdf.posterior(model, method, cdf.Data([0], [0.5]), key=KEY, progress=False)
    assert found.converged
    return max(abs(found.draws["offset"].mean() - 0.5) - 0.25 * np.sqrt(0.02), 0), 0


def random_effects(method):
    """The effect, the state and the noise each explain a third of the reading."""
    model = offset_model({"offset": 0.0})
    population = cdf.Population(model, lambda p, eta, c: {"offset": eta[0]}, effects_cov=[0.01])
    method = dataclasses.replace(method, solver=cdf.Euler(1))
    return cdf.filter(population, method, [cdf.Data([0], [0.3])], key=KEY)[0].mean, [[0.1]]


CASES = {
    "Maps": maps,
    "Random steps": random_steps,
    "Reactions": reactions,
    "A drawn prior": a_drawn_prior,
    "Bounds": bounds,
    "Angles": angles,
    "Breakpoints": breakpoints,
    "Events": events,
    "Densities": densities,
    "Quaternions": quaternions,
    "Algebraic states": algebraic_states,
    "Constraints": constraints,
    "Gates": gates,
    "Square-root form": lambda method: smoothed(dataclasses.replace(method, square_root=True)),
    "Iterated updates": lambda method: filtered(dataclasses.replace(method, iterations=3)),
    "Keeping the sample": keeping_the_sample,
    "Many records": many_records,
    "The GPU form": in_gpu_form,
    "Rows side by side": lambda method: smoothed(dataclasses.replace(method, parallel=True)),
    "Smoothing": smoothed,
    "Smoothing with a lag": smoothing_with_a_lag,
    "Smoothed paths": smoothed_paths,
    "Iterated smoothing": partial(smoothed, iterations=2),
    "Forecasts": forecasts,
    "Online steps, late measurements and saved states": online_steps,
    "Fitting": fitting,
    "Posteriors": posteriors,
    "Random effects": random_effects,
}


def cells(works):
    chosen = [key for key, cell in TABLE.items() if (cell == "works") == works]

    def case(feature, name):
        # These share most of their code with the EKF, and have tests of their own.
        repeats = name in ("UKF", "your own") or (feature, name) == ("Posteriors", "MHE")
        marks = [pytest.mark.exhaustive] * (works and repeats)
        cell = TABLE[feature, name]
        return pytest.param(feature, METHODS[name](), cell, id=f"{feature}-{name}", marks=marks)

    cases = [case(*key) for key in chosen]
    return pytest.mark.parametrize(("feature", "method", "cell"), cases)


def test_the_table_has_every_method_and_a_case_for_every_feature():
    assert set(TABLE) == {(feature, method) for feature in CASES for method in METHODS}
    public = [getattr(cdf, name) for name in cdf.__all__]
    methods = {x.__name__ for x in public if isinstance(x, type) and hasattr(x, "draws")}
    assert methods - {"GaussianFilter"} == set(METHODS) - {"your own"}


@pytest.mark.slow
@cells(works=True)
def test_a_feature_that_works_gives_its_closed_form(feature, method, cell, tmp_path):
    case = CASES[feature]
    found, expected = case(method, tmp_path) if case is online_steps else case(method)
    # Sigma points and densities are integrated numerically, and the others are exact.
    exact = 0.01 if feature in ("Quaternions", "Densities") else 1e-6
    np.testing.assert_allclose(found, expected, atol=tolerance(method, exact))


@cells(works=False)
def test_a_feature_that_is_refused_raises_with_the_table_s_reason(feature, method, cell):
    reason = cell.removeprefix("refused, because ").split(" ", 1)[1]
    setting = reason == "has no such setting"
    with pytest.raises(TypeError if setting else ValueError) as caught:
        CASES[feature](method)
    assert ("unexpected keyword" if setting else reason) in str(caught.value)

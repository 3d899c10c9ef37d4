"""Gaussian filters that are written outside the package."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from features import ROOT
from linear import central_difference
from scipy import stats

import cdfilter_jax as cdf

PAGE = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
SOURCE = re.search(r"class Cubature.*?\n\n\n", PAGE, re.DOTALL)[0].strip()
NAMES = {"cdf": cdf, "jax": jax, "jnp": jnp}
exec(SOURCE, NAMES)

MODEL = cdf.Model(
    lambda t, x, u, p: jnp.array([x[1], -jnp.sin(x[0]) - p * x[1] ** 3]),
    lambda t, x, u, p: 0.3 * jnp.sqrt(1 + x**2),
    lambda t, x, u, p: jnp.array([jnp.sin(x[0]), x[0] * x[1]]),
    0.05,
    cdf.Gaussian([0.8, 0.1], [[0.3, 0.1], [0.1, 0.2]]),
    0.4,
    jump=lambda t, x, u, p, kick: x + kick * jnp.cos(x[::-1]),
)
DATA = cdf.Data([0, 0.4, 1], [[0.6, 0.1], [0.5, np.nan], [0.1, -0.3]], events=[np.nan, 0.5, np.nan])


def decay(t, x, u, p):
    return -x


def whole_state(t, x, u, p):
    return x


def cubature_and_ukf(**settings):
    return NAMES["Cubature"](**settings), cdf.UKF(alpha=1, beta=0, kappa=0, **settings)


def test_the_manual_s_cubature_filter_has_under_15_lines():
    assert len(SOURCE.splitlines()) < 15


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"solver": cdf.RK4(2), "square_root": True, "iterations": 2}],
    ids=["default", "options"],
)
def test_the_cubature_filter_and_smoother_equal_the_ukf_s_through_a_jump(settings):
    def results(method):
        past = cdf.smooth(MODEL, method, DATA)
        return past.mean, past.cov, past.after_jump, past.predicted, past.state.cov

    found, expected = (jax.tree.leaves(results(x)) for x in cubature_and_ukf(**settings))
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-8)


@pytest.mark.slow
def test_the_cubature_filter_has_the_ukf_s_likelihood_and_gradient():
    def score(p, method):
        return cdf.filter(dataclasses.replace(MODEL, params=p), method, DATA).log_likelihood

    cubature, ukf = cubature_and_ukf(solver=cdf.RK4(2))
    expected = score(0.4, ukf), central_difference(lambda h: score(0.4 + h, ukf))
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(score))(0.4, cubature), expected, 1e-7)


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (lambda y, J: (y, J), TypeError, "`linearise` must be a method that returns a `Lin"),
        (lambda y, J: cdf.Linearisation(y[:1], J), ValueError, r"`value` of shape \(2,\)"),
        (lambda y, J: cdf.Linearisation(y, None), ValueError, r"`jacobian` of shape \(2, 2\)"),
        (lambda y, J: cdf.Linearisation(y, J, y), ValueError, r"`error_cov` of shape \(2, 2\)"),
    ],
)
def test_a_rule_that_returns_the_wrong_thing_is_named(result, error, message):
    class Wrong(cdf.GaussianFilter):
        def linearise(self, function, mean, cov):
            return result(function(mean), jax.jacfwd(function)(mean))

    with pytest.raises(error, match=message):
        cdf.filter(MODEL, Wrong(), DATA)


def test_a_gaussian_filter_without_a_rule_cannot_be_made():
    with pytest.raises(TypeError, match="linearise"):
        cdf.GaussianFilter()


@pytest.mark.parametrize(("mean", "variance", "y"), [(0.2, 1, 0.5), (1, 100, 3)])
def test_bounds_do_not_bend_a_linear_measurement_under_the_cubature_rule(mean, variance, y):
    prior, S = cdf.Gaussian(mean, variance), variance + 0.1
    model = cdf.Model(decay, 0.5, whole_state, 0.1, prior, bounds=(0, np.inf))
    found = cdf.filter(model, NAMES["Cubature"](), cdf.Data([0], [y]))
    assert found.mean[0, 0] == pytest.approx(mean + variance / S * (y - mean), rel=1e-10)
    assert found.cov[0, 0, 0] == pytest.approx(0.1 * variance / S, rel=1e-10)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(y, mean, S**0.5), rel=1e-10)


@pytest.mark.slow
def test_the_cubature_filter_equals_the_ukf_where_bounds_draw_its_points_in():
    model = dataclasses.replace(MODEL, bounds=([0.3, -0.5], [1.6, np.inf]))
    found, expected = (cdf.smooth(model, x, DATA) for x in cubature_and_ukf(solver=cdf.RK4(2)))
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-8)
    np.testing.assert_allclose(found.cov, expected.cov, atol=1e-8)


def test_a_rule_that_fails_on_a_singular_covariance_is_among_the_causes_given():
    known_start = cdf.Model(decay, 0.5, whole_state, 0.1, cdf.Gaussian(1, 0))
    with pytest.raises(cdf.FilterError, match=r"`linearise` of your own .* singular"):
        cdf.filter(known_start, NAMES["Cubature"](), cdf.Data([0], [1.0]))

"""A prior keeps its support, through NumPyro's transforms and round a circle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro.distributions import transforms
from scipy import stats
from test_posterior import assert_follows, level, sampled

import cdfilter_jax as cdf
from cdfilter_jax._fitting.posterior.mixture import whole_turns
from cdfilter_jax._fitting.posterior.verdict import presses_on_one_limit
from cdfilter_jax._model.free import log_priors


def shifted(base, shift, scale):
    return dist.TransformedDistribution(base, transforms.AffineTransform(shift, scale))


@pytest.mark.parametrize(
    ("prior", "limits"),
    [
        (lambda: shifted(dist.HalfNormal(1.0), 2.0, 1.0), (2, np.inf)),
        (lambda: shifted(dist.Beta(2.0, 3.0), 0.0, 10.0), (0, 10)),
        (lambda: shifted(dist.Exponential(1.0), 5.0, -2.0), (-np.inf, 5)),
        (lambda: shifted(shifted(dist.Uniform(0.0, 1.0), 1.0, 1.0), 0.0, 2.0), (2, 4)),
        (
            lambda: dist.TransformedDistribution(dist.Gamma(2.0), transforms.ExpTransform()),
            (1, np.inf),
        ),
        (lambda: shifted(dist.HalfCauchy(1.0), 2.0, 1.0).expand([1]).to_event(1), (2, np.inf)),
        (lambda: dist.LogNormal(0.0, 1.0), (0, np.inf)),
        (lambda: dist.FoldedDistribution(dist.Normal(1.0, 1.0)), (0, np.inf)),
    ],
)
def test_a_transformed_prior_sets_the_limits(prior, limits):
    np.testing.assert_allclose(np.ravel(cdf.Free([3.0], prior=prior()).limits((1,))), limits)


def test_a_transform_of_vectors_keeps_the_support_of_its_base():
    shear = transforms.LowerCholeskyAffine(jnp.zeros(2), jnp.array([[1.0, 0], [1, 1]]))
    prior = dist.TransformedDistribution(dist.HalfNormal(jnp.ones(2)).to_event(1), shear)
    (inside,) = log_priors(cdf.Free([1.0, 3.0], prior=prior))
    assert inside == pytest.approx(stats.halfnorm.logpdf([1, 2]).sum())
    with pytest.raises(ValueError, match="support"):
        cdf.Free([3.0, 1.0], prior=prior)


@pytest.mark.parametrize(
    ("value", "prior"),
    [
        ([1.0, -1.0, 0.0], lambda: dist.ZeroSumNormal(1.0, (3,))),
        (np.eye(2), lambda: dist.Wishart(3.0, jnp.eye(2))),
        (np.eye(2), lambda: dist.WishartCholesky(3.0, jnp.eye(2))),
        (np.eye(2), lambda: dist.LKJCholesky(2)),
        ([0.6, 0.8], lambda: dist.ProjectedNormal(jnp.ones(2))),
    ],
)
def test_a_support_without_volume_is_refused(value, prior):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        made = prior()
    with pytest.raises(ValueError, match="must let each entry of the value vary freely"):
        cdf.Free(value, prior=made)


@pytest.mark.slow
def test_the_draws_stay_above_a_shifted_prior_s_end():
    params = cdf.Free(2.5, prior=shifted(dist.HalfNormal(1.0), 2.0, 1.0))
    found = sampled(level(lambda p: p, params, noise=4.0), cdf.Data([0, 1], [2.0, 2.0]))
    grid = np.linspace(2, 8, 6001)
    weights = stats.norm.pdf(grid, 2, np.sqrt(2 / 3))
    assert found.converged
    assert found.draws.min() > 2
    assert_follows(found.draws, grid, weights / weights.sum())


HOURS = np.arange(24.0)
TIDE = cdf.Data(HOURS, np.cos(np.pi * HOURS / 6 + 3.18))


def tide(t, x, u, p):
    return jnp.cos(np.pi * t / 6 + p)


def phase_model(phase):
    still = cdf.Discrete(lambda t, x, u, p, dt: x)
    return cdf.Model(None, None, tide, 0.25, cdf.Gaussian(0, 0), phase, dynamics=still)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "limits"), [(3.1, {}), (-3.0, {}), (3.0, {"lower": -np.pi, "upper": np.pi})]
)
def test_an_angle_s_draws_go_round_the_circle(start, limits):
    model = phase_model(cdf.Free(start, prior=dist.VonMises(3.1, 4.0), **limits))
    found = sampled(model, TIDE, key=jax.random.key(4))
    grid = np.linspace(0, 2 * np.pi, 6001)
    misfit = ((np.cos(np.pi * HOURS / 6 + grid[:, None]) - np.ravel(TIDE.ys)) ** 2).sum(axis=1)
    weights = np.exp(4 * np.cos(grid - 3.1) - misfit / 0.5)
    assert found.converged
    assert_follows(np.mod(found.draws, 2 * np.pi), grid, weights / weights.sum())
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    (summary,) = found.to_frame("pandas", summary=True).itertuples()
    assert summary.std == pytest.approx(std, rel=0.15)
    assert np.mod(summary.mean, 2 * np.pi) == pytest.approx(mean, abs=0.2 * std)


@pytest.mark.slow
def test_a_forecast_puts_an_angle_s_draws_on_one_turn():
    model = cdf.Model(
        dynamics=cdf.Discrete(lambda t, x, u, p, dt: x),
        measurement=lambda t, x, u, p: jnp.array([p, p]),
        measurement_cov=0.04,
        prior=cdf.Gaussian(0, 0),
        params=cdf.Free(0.0, prior=dist.VonMises(0.0, 1e-3)),
        angles=[0],
    )
    found = sampled(model, cdf.Data([0, 1], [[3.1, np.nan], [-3.1, np.nan]]))
    ahead, std = found.forecast([2], draws=4000).measurement, np.sqrt(0.02 + 0.04)
    centre = np.sign(ahead.mean[0, 0]) * np.pi
    assert ahead.mean[0, 0] == pytest.approx(centre, abs=0.03)
    assert ahead.std[0, 0] == pytest.approx(std, rel=0.05)
    levels = [0.025, 0.975]
    assert ahead.quantile(levels)[:, 0, 0] == pytest.approx(
        stats.norm.ppf(levels, centre, std), abs=0.05
    )
    assert ahead.std[0, 1] > 2.5  # the channel that is no angle has its draws near both -π and π


def test_draws_go_onto_the_turn_of_most_of_them_unless_they_have_no_direction():
    normal = stats.norm.ppf(np.linspace(0.002, 0.998, 200))[:, None]
    angles = np.array([3.0, 10.0, 3.0, 3.0]) + normal * np.array([0.5, 0.5, 3.0, 8.0])
    cut = np.column_stack([np.angle(np.exp(1j * angles[:, 0])), angles[:, 1:]])
    np.testing.assert_allclose(cut - whole_turns(cut), angles)


@pytest.mark.slow
def test_limits_that_cut_an_angle_s_mass_are_reported():
    found = sampled(phase_model(cdf.Free(3.0, -np.pi, np.pi)), TIDE, key=jax.random.key(4))
    assert not found.converged
    assert "a whole turn apart" in found.message


@pytest.mark.parametrize("sides", [(1, 1, 1, 1), (-1, -1, -1, -1), (1, 1, 1, -1), (1, 1, -1, -1)])
def test_a_cut_is_seen_on_whichever_side_each_chain_lands(sides):
    from_the_cut = stats.halfnorm(scale=0.15).ppf(np.linspace(0.001, 0.999, 500))
    assert presses_on_one_limit(np.outer(sides, np.pi - from_the_cut), -np.pi, np.pi)


def test_chains_that_reach_both_limits_or_neither_show_no_cut():
    rng = np.random.default_rng(0)
    for flat in rng.uniform(-np.pi, np.pi, (200, 4, 400)):
        assert not presses_on_one_limit(flat, -np.pi, np.pi)
    assert not presses_on_one_limit(rng.normal(0, 0.5, (4, 400)), -np.pi, np.pi)

"""Binomial and Poisson draws, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cdfilter_jax._numerics.binomial import draw_binomial
from cdfilter_jax._numerics.random import Streams
from cdfilter_jax._numerics.samples import systematic_resample

pytestmark = pytest.mark.optimised

COUNT = 2**20
LEVELS = np.array([1e-5, 1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.5, 10)])
BINOMIALS = [(1, 0.3), (7, 0.5), (19, 0.5), (20, 0.5), (40, 0.76), (99, 0.1), (101, 0.1)]
BINOMIALS += [(1000, 0.999), (5000, 0.3), (10**7, 3e-7), (10**7, 0.4), (10**7, 1e-12)]
POISSON_MEANS = [1e-4, 0.7, 9.99, 10.0, 33.3, 1e4, 1e7]


@jax.jit
def _draws(trials, p, mean):
    full = [jnp.full(COUNT, x, float) for x in (trials, p, 1 - p, mean)]
    return draw_binomial(Streams.of(np.uint32([1, 2]), jnp.arange(COUNT, dtype=np.uint32)), *full)


def draws(trials, p, mean=0):
    return np.asarray(_draws(float(trials), float(p), float(mean)), float)


def assert_follows(found, distribution):
    """Each bin between quantiles, out to 10⁻⁵ on both sides, has its share. So has the mean."""
    low, high = distribution.support()
    assert ((found % 1 == 0) & (found >= low) & (found <= high)).all()
    edges = np.unique([low - 1, *distribution.ppf(LEVELS), *distribution.isf(LEVELS), high])
    counts = np.bincount(np.searchsorted(edges, found), minlength=len(edges))[1:]
    share = stats.binom(COUNT, np.diff(distribution.cdf(edges)))
    assert np.minimum(share.cdf(counts), share.sf(counts - 1)).min() > 1e-6
    assert abs(found.mean() - distribution.mean()) < 5 * distribution.std() / COUNT**0.5


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_draws_have_their_distribution_out_to_the_tails(double):
    with jax.enable_x64(double):
        for n, p in BINOMIALS + [(10**8, 0.3), (10**12, 0.5), (10**12, 2e-12)] * double:
            assert_follows(draws(n, p), stats.binom(n, p if double else float(np.float32(p))))
        for mean in POISSON_MEANS + [1e9] * double:
            assert_follows(draws(np.inf, 0, mean), stats.poisson(mean))


@pytest.mark.slow
@pytest.mark.parametrize("trials", [10**9, 10**12, 10**15])
def test_the_last_digits_of_very_large_draws_are_uniform(trials):
    """With a standard deviation above 10⁴, the remainders by 64 are uniform to any precision."""
    for found, distribution in [
        (draws(trials, 0.5), stats.norm(trials / 2, trials**0.5 / 2)),
        (draws(np.inf, 0, trials), stats.norm(trials, trials**0.5)),
    ]:
        assert stats.chisquare(np.bincount((found % 64).astype(int), minlength=64)).pvalue > 1e-4
        assert stats.kstest(found, distribution.cdf).pvalue > 1e-4


def test_certain_draws_are_exact_and_nan_gives_nan():
    for n, p, expected in [(0, 0.3, 0), (10**8, 0, 0), (10**8, 1, 10**8), (5, np.nan, np.nan)]:
        np.testing.assert_array_equal(draws(n, p), expected)
    np.testing.assert_array_equal(draws(np.inf, 0, np.inf), np.nan)


def test_resampling_in_float32_never_picks_a_weightless_particle():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(40, 30_000)) * (rng.random((40, 30_000)) < 0.3)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    seeds = np.arange(80, dtype=np.uint32).reshape(40, 2)
    picks = np.asarray(jax.jit(jax.vmap(systematic_resample))(seeds, weights))
    assert (np.take_along_axis(weights, picks, axis=1) > 0).all()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from cdfilter_jax._compiler import threefry
from cdfilter_jax._numerics.cholesky import cholesky
from cdfilter_jax._numerics.random import as_seed, next_seed, standard_normal
from cdfilter_jax._numerics.rounding import is_valid
from cdfilter_jax._numerics.samples import systematic_resample
from cdfilter_jax._numerics.sigma_points import UnscentedTransform

SEED = np.array([12, 34], np.uint32)


def test_threefry_equals_jax_s():
    counters = np.arange(10, dtype=np.uint32) * 400_000_007
    found = np.concatenate(threefry(SEED, counters[:5], counters[5:]))
    np.testing.assert_array_equal(found, threefry_2x32(SEED, counters))


def test_a_seed_carries_into_its_upper_word():
    seed, number = jnp.asarray(SEED), 12 * 2**32 + 34
    for _ in range(5):
        seed, number = next_seed(seed), (number + 0x9E3779B97F4A7C15) % 2**64
        assert tuple(seed.tolist()) == divmod(number, 2**32)


def test_any_kind_of_key_gives_a_seed():
    seeds = [as_seed(jax.random.key(i, impl="rbg")) for i in (0, 1)]
    assert seeds[0].shape == (2,)
    assert (seeds[0] != seeds[1]).all()


def test_draws_are_normal_and_independent_across_rows_steps_and_seeds():
    first, second = (as_seed(jax.random.key(i)) for i in (0, 1))
    count, cases = 200_000, [(first, 0), (first, 1), (second, 0), (next_seed(first), 0)]
    draw = jax.jit(lambda seed, index: standard_normal(seed, index, 3, count, float))
    rows = np.concatenate([draw(*case) for case in cases])
    assert min(stats.kstest(row, "norm").pvalue for row in rows) > 1e-4
    for values in rows, rows**2, np.vstack([rows[0, 1:], rows[0, :-1]]):
        assert np.abs(np.corrcoef(values) - np.eye(len(values))).max() < 5 / np.sqrt(count)
    tail = 2 * stats.norm.sf(3.5) * rows.size
    assert (np.abs(rows) > 3.5).sum() == pytest.approx(tail, abs=5 * np.sqrt(tail))


@pytest.mark.parametrize("weights", [[0.1, 0.2, 0.7], [0.0, 1.0, 0.0], [0.5, 0.4999, 0.0]])
def test_systematic_resampling_is_unbiased_and_picks_no_weightless_particle(weights):
    seeds = jax.random.bits(jax.random.key(0), (10_000, 2), np.uint32)
    resample = jax.vmap(systematic_resample, (0, None))
    ancestors = np.array(resample(seeds, np.float32(weights)))
    counts, expected = (ancestors[..., None] == np.arange(3)).sum(1), 3 * np.array(weights)
    assert (counts.sum(1) == 3).all()
    assert (np.abs(counts - expected) < 1).all()
    np.testing.assert_allclose(counts.mean(0), expected, atol=5 * 0.5 / 100)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 4))
def test_covariances_of_any_rank_and_units_are_factored_and_judged(seed, rank):
    rng = np.random.default_rng(seed)
    factor, units = rng.normal(size=(4, rank)), 10 ** rng.uniform(-9, 9, 4)
    cov, scale = factor @ factor.T, np.outer(units, units)
    root = np.array(jax.jit(cholesky)(cov * scale))
    np.testing.assert_allclose(root @ root.T / scale, cov, atol=1e-9)
    assert not np.triu(root, 1).any()
    assert jax.jit(is_valid)(cov * scale)
    indefinite = cov - (np.linalg.eigvalsh(cov)[0] + 0.01) * np.eye(4)
    assert not jax.jit(is_valid)(indefinite * scale)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, 0), (0.3, 2, 0), (0.7, 0, 1.5)])
def test_the_unscented_transform_equals_the_paper_s_weighted_sums(alpha, beta, kappa):
    n, values = 3, np.random.default_rng(0).normal(size=(7, 2))
    c = alpha**2 * (n + kappa)
    mean_weights = np.array([1 - n / c] + [0.5 / c] * 6)
    cov_weights = mean_weights + (1 - alpha**2 + beta) * (np.arange(7) == 0)
    anomalies = values - mean_weights @ values
    transform, values = UnscentedTransform(c, beta - alpha**2), jnp.asarray(values)
    points = np.array(transform.points(jnp.zeros(n), jnp.eye(n)))
    np.testing.assert_allclose(transform.mean(values), mean_weights @ values)
    differences = transform.central_differences(values)
    cov = differences @ differences.T + transform.error_cov(values)
    np.testing.assert_allclose(cov, cov_weights * anomalies.T @ anomalies)
    np.testing.assert_allclose(differences, cov_weights * anomalies.T @ points)

"""Extreme priors, gaps and angles, against closed forms: a result is right, or flagged."""

import dataclasses
import functools
import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from linear import KEY, KINDS, METHODS, Linear, bent, drift, model_of, over

import cdfilter_jax as cdf

ROWS = 6
SEEDS = st.integers(0, 2**32 - 1)
BOTH_FLOATS = pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])


def rounded(x):
    """Both float types and the reference get the same numbers."""
    return np.float32(x).astype(float)


def random_model(rng, widest):
    """Three states whose fastest time constant is 1. The first may have no noise, and so vanish."""
    a = np.diag(-(10 ** rng.uniform(-2, 0, 3))) + np.tril(rng.normal(size=(3, 3)), -1)
    a[1, 2] = -a[2, 1] * rng.integers(2)
    a /= np.abs(np.linalg.eigvals(a)).max()
    g = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-2, 0) * np.c_[[rng.integers(2), 1, 1]]
    noise, cov = np.diag(10 ** rng.uniform(-2, 0, 2)), np.diag(widest ** rng.uniform(0.5, 1, 3))
    parts = a, np.zeros(3), g, rng.normal(size=(2, 3)), np.zeros(2), noise, rng.normal(size=3), cov
    return Linear(*map(rounded, parts))


def transition(p, gap, held_noise):
    """Φ and Q from the drift's eigenvalues."""
    rates, modes = mpmath.eig(mpmath.matrix(p.a))
    loads = modes**-1 * mpmath.matrix(p.g)
    noise = loads * loads.H

    def integral(rate):
        return mpmath.expm1(rate * gap) / rate

    for i, j in np.ndindex(3, 3):
        one, other = rates[i], mpmath.conj(rates[j])
        noise[i, j] *= (
            integral(one) * integral(other) / gap if held_noise else integral(one + other)
        )
    decays = mpmath.diag([mpmath.exp(rate * gap) for rate in rates])
    return [x.apply(mpmath.re) for x in (modes * decays * modes**-1, modes * noise * modes.H)]


def means_and_stds(moments):
    means = [list(mean) for mean, _ in moments]
    stds = [[mpmath.sqrt(abs(cov[i, i])) for i in range(3)] for _, cov in moments]
    return np.array(means, float), np.array(stds, float)


@mpmath.workdps(80)
def exact_run(rng, p, ts, held_noise):
    """Typical measurements, and their log-likelihood, filtered moments and smoothed moments."""
    mean, cov = mpmath.matrix(p.mean), mpmath.matrix(p.cov)
    ys, total, filtered, backward = np.full((ROWS, 2), np.nan), 0, [], []
    for k in range(ROWS):
        if k:
            phi, noise = transition(p, mpmath.mpf(ts[k]) - ts[k - 1], held_noise)
            cross, mean, cov = cov * phi.T, phi * mean, phi * cov * phi.T + noise
            regular = cov + mpmath.eye(3) * mpmath.mpf(10) ** -60  # a vanished state has no inverse
            backward.append((cross * regular**-1, mean, cov))
        for channel in np.flatnonzero(rng.random(2) < 0.7):
            h = mpmath.matrix(p.c[channel])
            expected, variance = (h.T * mean)[0], (h.T * cov * h)[0] + p.r[channel, channel]
            surprise = rng.normal() * min(float(variance) ** 0.5, 3)
            ys[k, channel] = rounded(float(expected) + surprise)
            gain, innovation = cov * h / variance, float(ys[k, channel]) - expected
            mean, cov = mean + gain * innovation, cov - gain * gain.T * variance
            total -= (mpmath.log(2 * mpmath.pi * variance) + innovation**2 / variance) / 2
        filtered.append((mean, cov))
    smoothed = filtered[-1:]
    for (mean, cov), (gain, *predicted) in zip(filtered[-2::-1], backward[::-1], strict=True):
        shift, change = (x - y for x, y in zip(smoothed[0], predicted, strict=True))
        smoothed.insert(0, (mean + gain * shift, cov + gain * change * gain.T))
    return ys, float(total), means_and_stds(filtered), means_and_stds(smoothed)


@functools.cache
def random_case(seed, held_noise, widest, longest):
    rng = np.random.default_rng(seed)
    p = random_model(rng, widest)
    ts = rounded(np.cumsum(np.append(0, 10 ** rng.uniform(-6, np.log10(longest), ROWS - 1))))
    for k in range(1, ROWS):
        ts[k] = max(ts[k], np.nextafter(np.float32(ts[k - 1]), np.inf, dtype=np.float32))
    ys, *exact = exact_run(rng, p, ts, held_noise)
    return p, (ts, ys, np.zeros(ROWS)), *exact


def assert_within(estimate, exact, fraction, negligible=0.0):
    """Errors are fractions of a standard deviation, down to the rounding of the largest so far."""
    mean, std = exact
    floor = np.finfo(estimate.mean.dtype).eps * np.maximum.accumulate(np.abs(mean) + std)
    for found, expected in (estimate.mean, mean), (estimate.std, std):
        assert (
            np.abs(np.array(found) - expected) <= fraction * std + 10 * floor + negligible
        ).all()


compiled_filter, compiled_smoother = jax.jit(cdf.filter), jax.jit(cdf.smooth)


def succeeds_or_is_loud(method, double, dynamics, seed, widest, longest):
    """Check each result that has a good status, and say whether all of them had one."""
    held_noise, fraction = isinstance(method, cdf.AugmentedUKF), 0.01 if double else 0.2
    p, record, log_likelihood, *exact = random_case(seed, held_noise, widest, longest)
    # The UKF's smoother is the EKF's, and takes long to compile.
    runs = [compiled_filter] + [compiled_smoother] * (not isinstance(method, cdf.UKF))
    with jax.enable_x64(double):
        estimates = [run(model_of(p, dynamics), method, cdf.Data(*record)) for run in runs]
        for estimate, moments in zip(estimates, exact, strict=False):
            assert estimate.status.ok or widest > (1e6 if double else 1) or longest > 1e2
            assert "NaN or infinite" not in estimate.status.message
            if estimate.status.ok:
                assert_within(estimate, moments, fraction)
                assert estimate.log_likelihood == pytest.approx(log_likelihood, abs=5 * fraction)
        return all(x.status.ok for x in estimates)


# Hypothesis mixes the package's constants into its draws, so any edit would change the records.
SCALES = list(itertools.product([1, 1e3, 1e6, 1e10], [1, 1e2, 1e4]))
RECORDS = [
    (92, 1, 1e4),  # a first attempt whose scale overflows
    (15, 1e10, 1),  # sigma points that miss a direction
    (239, 1e10, 1e4),  # a channel lost before the next narrows the states
    *((seed, *scales) for seed, scales in enumerate(4 * SCALES)),
]
# These are wrong in float32 with a good status, which docs/methods.md gives as a limit.
KNOWN_MISSES = [
    (cdf.AugmentedUKF(), drift, (32, 1e6, 1e4)),
    (cdf.AugmentedUKF(), drift, (44, 1e6, 1e4)),
    (cdf.AugmentedUKF(), drift, (181139, 1e6, 1)),
    (cdf.EKF(), bent, (322, 1e3, 1e4)),
    (cdf.EKF(square_root=True), drift, (19602, 1e6, 1e4)),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "double", "dynamics"),
    [
        *((name, True, bent) for name in ("EKF", "UKF", "AugmentedUKF")),
        ("EKF-root", True, drift),
        *((name, False, bent) for name in ("EKF", "UKF", "UKF-root")),
        *((name, False, drift) for name in ("EKF", "EKF-root", "AugmentedUKF")),
    ],
)
def test_gaussian_filters_and_smoothers_are_right_or_loud(name, double, dynamics):
    """Each rule and each form comes in both float types, in steps and solved exactly."""
    method, tried, succeeded = METHODS[name], Counter(), Counter()
    missed = [record for own, _, record in KNOWN_MISSES if own.label == method.label]
    for seed, widest, longest in RECORDS:
        if double or (seed, widest, longest) not in missed:
            tried[widest] += 1
            succeeded[widest] += succeeds_or_is_loud(
                method, double, dynamics, seed, widest, longest
            )
    # Only a plain covariance in float32 may refuse every record under the widest prior.
    keeps_digits = double or method.square_root
    least_shares = {1: 0.9, 1e3: 0.9, 1e6: 0.9 if keeps_digits else 0.5, 1e10: 0.75 * keeps_digits}
    for widest, share in least_shares.items():
        assert succeeded[widest] >= share * tried[widest], f"under a prior variance of {widest:g}"


@pytest.mark.slow
@pytest.mark.xfail(raises=AssertionError, strict=True, reason="rounding is checked row by row")
@pytest.mark.parametrize(("method", "dynamics", "record"), KNOWN_MISSES)
def test_rounding_that_builds_up_over_rows_in_float32_is_loud(method, dynamics, record):
    succeeds_or_is_loud(method, False, dynamics, *record)


@pytest.mark.slow
@pytest.mark.optimised
@BOTH_FLOATS
@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1, 1e3, 1e6, 1e10]))
@example(31, 1e10)  # a gain whose rounding leaves a variance above the sensors' noise
def test_an_ensemble_under_wide_priors_is_right_or_loud(double, seed, widest):
    """Fixed steps, since error control keeps a path only to a fraction of the largest deviation."""
    with jax.enable_x64(double):
        method = cdf.EnKF(2000, solver=cdf.RK4(30))
        p, record, _, exact, _ = random_case(seed, False, widest, longest=1)
        estimate = compiled_filter(model_of(p, bent), method, cdf.Data(*record), key=KEY)
        assert estimate.status.ok or (widest > 1e3 and not double)
        if estimate.status.ok:
            assert_within(estimate, exact, 6 * np.sqrt(ROWS / 2000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "double"),
    [(cdf.EnKF(1000), True), (cdf.ParticleFilter(1000), False)],
    ids=["EnKF-float64", "ParticleFilter-float32"],
)
@settings(max_examples=8)
@given(SEEDS, st.sampled_from([1e-5, 1, 1e2, 1e4]))
def test_sampled_paths_over_any_gap_are_right_or_loud(method, double, seed, longest):
    """The bound is five standard errors. A path's own errors add up while a state decays, so
    that one is held only to a ten-thousandth of its first standard deviation."""
    rng = np.random.default_rng(seed)
    p, gap = random_model(rng, widest=1), float(rounded(longest * rng.uniform(0.1, 1)))
    with mpmath.workdps(80):
        phi, noise = transition(p, mpmath.mpf(gap), held_noise=False)
        start = mpmath.matrix(p.mean), mpmath.matrix(p.cov)
        exact = means_and_stds([start, (phi * start[0], phi * start[1] * phi.T + noise)])
    with jax.enable_x64(double):
        model = dataclasses.replace(model_of(p), drift=bent)
        data = cdf.Data([0, gap], np.full((2, 2), np.nan), [0.0, 0.0])
        estimate = compiled_filter(model, method, data, key=KEY)
        if estimate.status.ok:
            assert_within(estimate, exact, 5 / np.sqrt(1000), negligible=1e-4)
        else:
            assert longest > 1e2
            assert "stiff=True" in estimate.status.message


def still(t, x, u, p):
    return 0 * x


def compass(t, x, u, p):
    return jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))


@over(KINDS, quick=[])
@BOTH_FLOATS
@settings(max_examples=20)
@given(SEEDS)
def test_angles_of_any_variance_are_right_or_loud(method, double, seed):
    """y lies within a quarter turn of the mean, so Kalman's mode is the main one."""
    rng, method = np.random.default_rng(seed), dataclasses.replace(method, solver=cdf.Euler(1))
    mean, variance, noise = rounded([rng.uniform(-20, 20), *10 ** rng.uniform([-1, -2], [4, -1])])
    innovation = rng.uniform(-1, 1) * min(variance**0.5, np.pi / 2)
    gain, y = variance / (variance + noise), np.angle(np.exp(1j * (mean + innovation)))
    with jax.enable_x64(double):
        prior = cdf.Gaussian([mean, 0, 0, 0], [variance, 1, 1, 1])
        model, data = cdf.Model(still, 0, compass, noise, prior, angles=[0]), cdf.Data([0], [y])
        estimate = cdf.filter(model, method, data, key=KEY, keep_particles=method.draws)
    expected = mean + gain * innovation
    if method.draws:
        errors = np.angle(np.exp(1j * (np.array(estimate.particles[0, :, 0]) - expected)))
        weights = None if estimate.weights is None else np.array(estimate.weights[0])
        found = np.average(errors, weights=weights), np.average(errors**2, weights=weights) ** 0.5
    else:
        found = float(estimate.mean[0, 0]) - expected, float(estimate.std[0, 0])
    fraction = 5 / np.sqrt(500) if method.draws else 0.01  # at least 500 particles count
    np.testing.assert_allclose(np.array(found) / np.sqrt(gain * noise), [0, 1], atol=fraction)

"""Jumps, against hand-worked records and the joint Gaussian posterior."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import (
    KEY,
    KINDS,
    METHODS,
    central_difference,
    discretise,
    only,
    over,
    tolerance,
)
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import cdfilter_jax as cdf

NAN = np.nan
EKF = cdf.EKF(solver=cdf.RK4(16))


def first(t, x, u, p):
    return x[0]


# An event is (factor, dose), so that one model both doses and resets.
SCALAR = cdf.Model(
    drift=lambda t, x, u, p: -p["rate"] * x,
    diffusion=lambda t, x, u, p: p["sigma"],
    measurement=first,
    measurement_cov=1.0,
    prior=cdf.Gaussian(0.0, 0.0),
    params={"rate": np.log(2), "sigma": 0.0},
    jump=lambda t, x, u, p, event: event[0] * x + event[1],
)
WALK = dataclasses.replace(SCALAR, params={"rate": 0.0, "sigma": 1.0})
NONE = [NAN, NAN]
DOSES = cdf.Data([0, 1, 1, 2], [NAN] * 4, events=[[1, 8], [1, 8], NONE, NONE])
RESETS = cdf.Data([0, 1, 2, 2], [NAN, 2, 4, NAN], events=[NONE, [0, 0], [0, 0], NONE])


@over(only("EKF", "ParticleFilter"), quick=[])
def test_doses_and_resets_by_hand(method):
    dosed = cdf.filter(SCALAR, method, DOSES, key=KEY)
    atol = 1e-3 if method.draws else 1e-6
    np.testing.assert_allclose(dosed.mean[:, 0], [0, 4, 12, 6], atol=atol)
    np.testing.assert_allclose(dosed.after_jump.mean[:, 0], [8, 12, 12, 6], atol=atol)
    assert not np.any(dosed.std)
    reset = cdf.filter(WALK, method, RESETS, key=KEY)
    found = [*reset.mean[:, 0], reset.log_likelihood]
    atol = 0.15 if method.draws else 1e-6  # y = 4 leaves 3% of the particles, so 4 errors of 0.04
    np.testing.assert_allclose(found, [0, 1, 2, 0, -np.log(4 * np.pi) - 5], atol=atol)


class Jumping(NamedTuple):
    """dx = a x dt + g dw, y = x₀ + N(0, r), and x ← j x + k event."""

    a: np.ndarray
    b: np.ndarray
    g: np.ndarray
    r: np.ndarray
    j: np.ndarray
    k: np.ndarray


LINEAR = cdf.Model(
    lambda t, x, u, p: p.a @ x,
    lambda t, x, u, p: p.g,
    first,
    lambda t, x, u, p: p.r,
    cdf.Gaussian([0.5, -0.5], [[1.0, 0.3], [0.3, 0.6]]),
    jump=lambda t, x, u, p, event: p.j @ x + p.k * event,
)


def random_case(seed):
    rng = np.random.default_rng(seed)
    j = [np.eye(2), np.diag([0.0, 1.0]), np.zeros((2, 2)), np.outer(*rng.normal(0, 0.8, (2, 2)))]
    j = [*j, rng.normal(0, 0.7, (2, 2))][seed % 5]
    a, g = rng.normal(0, 0.5, (2, 2)) - 0.3 * np.eye(2), rng.normal(0, 0.6, (2, 1))
    p = Jumping(a, np.zeros(2), g, np.array(rng.uniform(0.5, 1.5)), j, rng.normal(size=2))
    ts = np.cumsum(rng.uniform(0.2, 1, 6) * (rng.random(6) > 0.25))
    ys, events = np.where(rng.random((2, 6)) < [[0.2], [0.4]], NAN, rng.normal(size=(2, 6)))
    return p, ts, ys, events


def joint(p, ts, ys, events):
    """Give the states' mean and covariance given the measurements up to each row, and log p(y)."""
    rows = len(ts)
    means, maps = [np.array(LINEAR.prior.mean)], [np.eye(2, 2 * rows)]
    sources = [np.array(LINEAR.prior.cov)]
    for k in range(1, rows):
        transition, *_, noise = discretise(p, ts[k] - ts[k - 1], held_noise=False)
        j, shift = (np.eye(2), 0) if np.isnan(events[k - 1]) else (p.j, p.k * events[k - 1])
        means.append(transition @ (j @ means[-1] + shift))
        maps.append(transition @ j @ maps[-1] + np.eye(2, 2 * rows, 2 * k))
        sources.append(noise)
    mean, cov = np.ravel(means), np.vstack(maps) @ block_diag(*sources) @ np.vstack(maps).T
    posteriors = []
    for k in range(rows):
        seen = ~np.isnan(ys) & (np.arange(rows) <= k)
        H = np.eye(2 * rows)[::2][seen]
        S = H @ cov @ H.T + p.r * np.eye(len(H))
        gain = np.linalg.solve(S, H @ cov).T
        posteriors.append((mean + gain @ (ys[seen] - H @ mean), cov - gain @ H @ cov))
    return posteriors, multivariate_normal.logpdf(ys[seen], H @ mean, S) if seen.any() else 0


def assert_rows(estimate, posteriors, atol):
    for k, (mean, cov) in enumerate(posteriors):
        own = np.s_[2 * k : 2 * k + 2]
        scale = max(1, np.diag(cov)[own].max())
        np.testing.assert_allclose(estimate.mean[k], mean[own], rtol=0, atol=atol * scale)
        np.testing.assert_allclose(estimate.cov[k], cov[own, own], rtol=0, atol=atol * scale)


def assert_equals_the_joint_posterior(method, seed, **options):
    p, ts, ys, events = random_case(seed)
    posteriors, log_likelihood = joint(p, ts, ys, events)
    model, data = dataclasses.replace(LINEAR, params=p), cdf.Data(ts, ys, events=events)
    smoothed, atol = cdf.smooth(model, method, data, key=KEY, **options), tolerance(method, 1e-5)
    assert_rows(smoothed, posteriors[-1:] * 6, atol)
    assert smoothed.log_likelihood == pytest.approx(log_likelihood, abs=atol)
    if method == METHODS["EKF"]:  # a smoother is right only if its filter is, so one is enough
        assert_rows(cdf.filter(model, method, data, key=KEY), posteriors, atol)
    return smoothed, posteriors[-1]


@over(KINDS, quick=[])
def test_filters_and_smoothers_equal_the_joint_posterior(method):
    @settings(max_examples=10 if method.draws else 60)
    @given(st.integers(0, 10**6))
    def check(seed):
        assert_equals_the_joint_posterior(method, seed)

    check()


@pytest.mark.slow
def test_the_iterated_smoother_and_its_paths_equal_the_joint_posterior_through_jumps():
    for seed in range(5):
        options = {"iterations": 2, "paths": 4000}
        smoothed, (mean, cov) = assert_equals_the_joint_posterior(EKF, seed, **options)
        draws, std = np.reshape(smoothed.paths, (4000, -1)), np.sqrt(np.diag(cov).max())
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=5 * std / 4000**0.5)
        np.testing.assert_allclose(np.cov(draws.T), cov, atol=7 * std**2 / 4000**0.5)


@over({"EKF": EKF, "EKF-root": cdf.EKF(square_root=True, solver=EKF.solver)}, quick=[])
def test_the_gradient_passes_through_a_singular_jump(method):
    p, ts, ys, events = random_case(1)
    events = np.array([0.5, NAN, -1, 0.3, NAN, 2])

    def changed(h):
        return p._replace(j=p.j + h * np.array([[1, 0.5], [0, -1]]), g=p.g * (1 + h)), events + h

    def log_likelihood(h):
        params, doses = changed(h)
        model = dataclasses.replace(LINEAR, params=params)
        return cdf.log_likelihood(model, method, cdf.Data(ts, ys, events=doses))

    exact = central_difference(lambda h: joint(changed(h)[0], ts, ys, changed(h)[1])[1])
    assert jax.jit(jax.grad(log_likelihood))(0.0) == pytest.approx(exact, abs=1e-5)


def test_sigma_points_carry_a_square_exactly():
    """For x ~ N(1, 4), x² has the mean 5 and the variance 48."""
    model = dataclasses.replace(SCALAR, prior=cdf.Gaussian(1, 4), jump=lambda t, x, u, p, e: x**2)
    method = cdf.UKF(beta=0, kappa=2)
    state = cdf.jump(model, method, cdf.init(model, method, 0), 1.0)
    assert [state.mean[0], state.cov[0, 0]] == pytest.approx([5, 48])


@pytest.mark.slow
def test_online_steps_forecasts_and_simulations_take_the_same_doses():
    state = cdf.jump(SCALAR, EKF, cdf.init(SCALAR, EKF, 0), [1, 8])
    assert cdf.jump(SCALAR, EKF, state, NONE).mean[0] == 8
    future = cdf.forecast(SCALAR, EKF, state, [1, 1, 2], events=[[1, 8], NONE, [1, 1]])
    np.testing.assert_allclose([*future.mean[:, 0], *future.state.mean], [4, 12, 6, 7], rtol=1e-6)
    run = cdf.simulate(SCALAR, DOSES.ts, events=DOSES.events, key=KEY, solver=EKF.solver)
    np.testing.assert_allclose(run.xs[:, 0], [0, 4, 12, 6], rtol=1e-6)
    np.testing.assert_array_equal(run.data.events, DOSES.events)

    axis = cdf.plot.states(cdf.filter(SCALAR, METHODS["EKF"], DOSES, key=KEY), run)[0]
    for line in axis.lines:
        np.testing.assert_allclose(line.get_xydata()[:4], [[0, 0], [0, 8], [1, 4], [1, 12]], 1e-6)


def test_events_are_never_held_or_repeated():
    doses = cdf.Data([0, 2], None, [1.0, 3.0], hold="linear", events=[8, 5])
    merged = cdf.Data.merge(cdf.Data([1, 2, 2], [1, 2, 3]), doses, cdf.Data([3], None, events=[7]))
    np.testing.assert_array_equal(merged.events, [8, NAN, NAN, 5, 7])
    batch = cdf.Data.stack([cdf.Data([0], [1], events=[8]), cdf.Data([0, 1, 2], [1, 2, 3])])
    np.testing.assert_array_equal(batch.events, [[8, NAN, NAN], [NAN] * 3])


@pytest.mark.slow
def test_a_bad_jump_is_a_failure_of_its_row():
    def run(events):
        return cdf.filter(SCALAR, EKF, cdf.Data([0, 1, 2], [NAN] * 3, events=events))

    status = jax.jit(run)(jnp.array([[1, 8], [1, NAN], NONE])).status
    assert (status.row, "partly missing" in status.message) == (1, True)
    with pytest.raises(cdf.FilterError, match="`jump` gives no finite state.* at row 1"):
        run([[1, 1e300], [1e300, 0], NONE])


def filtered(**fields):
    return lambda: cdf.filter(dataclasses.replace(SCALAR, **fields), EKF, DOSES)


WRONG = {
    "the model has no `jump`": filtered(jump=None),
    r"`jump` must return shape \(1,\)": filtered(jump=lambda t, x, u, p, event: event),
    r"`jump` must be a callable \(t, x, u, p, event\)": filtered(jump=lambda x, event: x),
    "partly missing in row 1": lambda: cdf.Data([0, 1], None, events={"a": [1, 1], "b": [1, NAN]}),
    "`events` must be finite": lambda: cdf.Data([0], None, events=[np.inf]),
    "`events` must have one row for each": lambda: cdf.Data([0, 1], None, events=[1]),
    "both have an event at t = 0": lambda: cdf.Data.merge(DOSES, DOSES),
    "shaped alike": lambda: cdf.Data.merge(DOSES, cdf.Data([5], None, events=[1])),
}


@pytest.mark.parametrize("message", WRONG)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        WRONG[message]()

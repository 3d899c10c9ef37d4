"""Steps and priors that the model draws by itself."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import COUNT, KEY
from scipy.stats import norm

import cdfilter_jax as cdf

PARTICLES = cdf.ParticleFilter(COUNT)
DATA = cdf.Data([0, 1, 1, 2, 3], [0.2, 0.9, 1.2, np.nan, -0.3])


def model_of(sample, steps=1, **options):
    fields = {"measurement": lambda t, x, u, p: x, "measurement_cov": 0.25}
    fields |= {"prior": cdf.Gaussian(0, 0)} | options
    return cdf.Model(dynamics=cdf.RandomStep(sample, steps=steps), **fields)


def switch(t, x, u, p, dt, key):
    return jnp.where(jax.random.bernoulli(key, p), x == 0, x != 0)


def walk(t, x, u, p, dt, key):
    return x + p * jnp.sqrt(dt) * jax.random.normal(key)


def first_regime(p, key):
    return jax.random.bernoulli(key, 0.3)


REGIMES = model_of(
    switch, params=0.2, prior=cdf.Gaussian(0.3, 0.21), prior_sample=first_regime, bounds=(0, 1)
)


def test_a_hidden_regime_is_smoothed_as_by_the_forward_backward_algorithm():
    ys, flip = np.asarray(DATA.ys), np.array([[0.8, 0.2], [0.2, 0.8]])
    emissions = np.where(np.isnan(ys), 1, norm.pdf(ys, [0, 1], 0.5))
    moves = [flip if gap else np.eye(2) for gap in np.diff(DATA.ts)]
    forward, backward = [np.array([0.7, 0.3]) * emissions[0]], [np.ones(2)]
    for k in range(4):
        forward.append(forward[-1] @ moves[k] * emissions[k + 1])
        backward.insert(0, moves[3 - k] @ (emissions[4 - k] * backward[0]))
    evidence = forward[-1].sum()
    found = cdf.smooth(REGIMES, PARTICLES, DATA, key=KEY, keep_particles=True)
    assert set(np.unique(found.particles)) == {0, 1}
    np.testing.assert_allclose(
        found.mean[:, 0], np.prod([forward, backward], 0)[:, 1] / evidence, atol=0.03
    )
    assert found.log_likelihood == pytest.approx(np.log(evidence), abs=0.07)


def test_each_step_sees_its_own_start_and_input():
    model = model_of(lambda t, x, u, p, dt, key: x + (t + 10 * u) * dt, steps=4)
    run = cdf.simulate(model, [1, 3, 3], [0.0, 1.0, 5.0], hold="linear", key=KEY)
    expected = 0.5 * (1 + 1.5 + 2 + 2.5) + 5 * (0 + 0.25 + 0.5 + 0.75)
    np.testing.assert_allclose(run.xs[:, 0], [0, expected, expected])


@pytest.mark.slow
def test_an_ensemble_forecasts_steps_that_are_independent():
    model, method = model_of(walk, steps=5, params=0.5), cdf.EnKF(COUNT)
    found = cdf.forecast(model, method, cdf.init(model, method, 0.0, key=KEY), [1, 4])
    np.testing.assert_allclose(found.cov[:, 0, 0], [0.25, 1], rtol=5 * np.sqrt(2 / COUNT))


@pytest.mark.slow
def test_a_continuous_step_carries_the_likelihood_s_derivative():
    def ours(sigma):
        data = cdf.Data([0, 1], [np.nan, 1.5])
        return cdf.log_likelihood(model_of(walk, 2, params=sigma), PARTICLES, data, key=KEY)

    assert jax.grad(ours)(0.8) == pytest.approx(0.8 * (1.5**2 / 0.89 - 1) / 0.89, abs=0.1)


def test_a_derivative_that_the_draws_do_not_carry_is_refused():
    def differentiate(model):
        def ours(p):
            own = dataclasses.replace(model, params=p)
            return cdf.log_likelihood(own, cdf.ParticleFilter(10), DATA, key=KEY)

        return jax.eval_shape(jax.grad(ours), 0.2)

    arrivals = model_of(lambda t, x, u, p, dt, key: x + jax.random.poisson(key, p).astype(float))
    survivors = model_of(lambda t, x, u, p, dt, key: jax.random.binomial(key, 9.0, p))
    for model in REGIMES, arrivals, survivors:
        with pytest.raises(TypeError, match="`RandomStep` rounds or compares"):
            differentiate(model)
    with pytest.raises(TypeError, match="first states are drawn by rounding"):
        differentiate(model_of(walk, prior_sample=lambda p, key: jax.random.bernoulli(key, p)))


def test_a_bad_step_or_first_draw_is_named():
    with pytest.raises(ValueError, match="cannot take a `RandomStep`.*Use `ParticleFilter`"):
        cdf.filter(REGIMES, cdf.EKF(), DATA)
    with pytest.raises(ValueError, match="`solver` has no meaning for `RandomStep`"):
        cdf.filter(REGIMES, cdf.EnKF(10, solver=cdf.Euler(2)), DATA, key=KEY)
    with pytest.raises(ValueError, match=r"`sample` must return shape \(1,\)"):
        cdf.simulate(model_of(lambda t, x, u, p, dt, key: jnp.zeros(2)), [0, 1], key=KEY)
    with pytest.raises(ValueError, match=r"`prior_sample` must return shape \(1,\)"):
        cdf.simulate(model_of(walk, prior_sample=lambda p, key: jnp.zeros(2)), [0, 1], key=KEY)
    model = model_of(lambda t, x, u, p, dt, key: x + p[0], prior_sample=lambda p, key: p[1])
    for params, cause in [([np.nan, 0.0], "`sample` of"), ([0.0, np.nan], "`prior_sample` is")]:
        with pytest.raises(cdf.FilterError, match=cause):
            cdf.simulate(dataclasses.replace(model, params=params), [0, 1], key=KEY)

"""A plain call computes what the user's code says now, and the same program compiles only once."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import cdfilter_jax as cdf

DATA = cdf.Data([0.0, 1.0], [np.nan, 0.5])
CELL = """
def force(x):
    return gain + 0 * x

def drift(t, x, u, p):
    return force(x)

model = cdf.Model(drift, 0, lambda t, x, u, p: x, 1, cdf.Gaussian([0.0], 1))
"""


def whole_state(t, x, u, p):
    return x


def driven(drift, params=None):
    return cdf.Model(drift, 0, whole_state, 1, cdf.Gaussian([0.0], 1), params)


def assert_rate(model, rate, call=cdf.log_likelihood):
    """The state moves by the rate, so the one measurement is N(rate, 2)."""
    found = call(model, cdf.EKF(), DATA)
    assert getattr(found, "log_likelihood", found) == pytest.approx(norm.logpdf(0.5, rate, 2**0.5))


def notebook(gain):
    names = {"cdf": cdf, "gain": gain}
    exec(CELL, names)
    return names


@pytest.mark.parametrize("call", [cdf.filter, cdf.log_likelihood])
def test_an_edited_global_or_helper_counts_even_in_the_old_model(call):
    names = notebook(1.0)
    assert_rate(names["model"], 1, call)
    names["gain"] = 2.0
    assert_rate(names["model"], 2, call)
    exec("def force(x): return -gain + 0 * x", names)
    assert_rate(driven(names["drift"]), -2, call)


def test_a_cell_that_runs_again_compiles_nothing(compilations):
    for gain in 1.0, 2.0:
        assert_rate(notebook(gain)["model"], gain)
    compilations.clear()
    for gain in 1.0, 2.0, 1.0:
        assert_rate(notebook(gain)["model"], gain)
    assert compilations == []


def test_an_attribute_that_a_base_class_reads_counts():
    class Base:
        def __call__(self, t, x, u, p):
            return self.rate + 0 * x

    class Plant(Base):
        rate = 1.0

    model = driven(plant := Plant())
    assert_rate(model, 1)
    plant.rate = 2.0
    assert_rate(model, 2)


@pytest.mark.parametrize("make", [lambda: pd.Series([1.0]), lambda: np.ones(5000)])
def test_a_table_that_is_edited_in_place_counts(make):
    table = make()
    model = driven(lambda t, x, u, p: jnp.asarray(np.asarray(table))[-1] + 0 * x)
    assert_rate(model, 1)
    table[len(table) - 1] = 2.0
    assert_rate(model, 2)


def test_an_edited_derivative_rule_counts():
    """The EKF takes its Jacobian a from the rule, so the variance grows by exp(2 a)."""
    still, settings = jax.custom_jvp(lambda x: 0 * jnp.sin(x)), {}
    still.defjvp(lambda x, dx: (still(*x), settings["a"] * dx[0]))
    model = driven(lambda t, x, u, p: still(x))
    for settings["a"] in 0.5, -1.0:
        found = cdf.filter(model, cdf.EKF(), DATA).predicted.cov[1, 0, 0]
        assert found == pytest.approx(np.exp(2 * settings["a"]), rel=1e-5)


@pytest.mark.slow
def test_a_model_never_gets_the_edited_rule_of_its_twin():
    def with_slope(slope):
        same = jax.custom_jvp(lambda p: p)
        same.defjvp(lambda p, dp: (p[0], slope[0] * dp[0]))
        return driven(lambda t, x, u, p: same(p) + 0 * x, 1.0)

    edited = [7.0]
    assert_rate(with_slope(edited), 1)
    edited[0], twin = 9.0, with_slope([7.0])

    def score(p):
        return cdf.log_likelihood(dataclasses.replace(twin, params=p), cdf.EKF(), DATA)

    assert jax.grad(score)(1.0) == pytest.approx(7 * (0.5 - 1) / 2)


@pytest.mark.slow
def test_an_edited_prior_object_counts():
    """With the variances 2 and 1, the best rate is (0.5 + 2 centre) / 3."""

    class Prior:
        def log_prob(self, value):
            return -((value - self.centre) ** 2) / 2

    prior = Prior()
    prior.centre = 0.0
    model = driven(lambda t, x, u, p: p + 0 * x, cdf.Free(0.3, prior=prior))
    for prior.centre in 0.0, 3.0:
        found = cdf.fit(model, cdf.EKF(), DATA, progress=False).params
        assert found == pytest.approx((0.5 + 2 * prior.centre) / 3, abs=1e-3)


SEEN, KEY = [], jax.random.key(0)
UNUSUAL = {
    "callback": lambda t: jax.debug.callback(lambda t: SEEN.append(t), t) or 1,
    "key": lambda t: jnp.sign(1 + jax.random.uniform(KEY)),
    "root": lambda t: jax.lax.custom_root(lambda z: z - 1, t, lambda f, z: z**0, lambda g, y: y),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_operation_does_not_compile_again(name, compilations):
    for _ in range(2):
        compilations.clear()
        assert_rate(driven(lambda t, x, u, p: UNUSUAL[name](t) + 0 * x), 1)
    assert compilations == []


@pytest.mark.parametrize("is_map", [False, True], ids=["drift", "map"])
def test_online_steps_read_a_new_model_anew(is_map):
    names = notebook(1.0)
    first = names["model"]
    if is_map:
        step = cdf.Discrete(lambda t, x, u, p, dt: x + names["force"](x))
        first = dataclasses.replace(first, drift=None, diffusion=None, dynamics=step)
    for names["gain"] in 1.0, 2.0:
        model = dataclasses.replace(first)
        state = cdf.predict(model, cdf.EKF(), cdf.init(model, cdf.EKF(), t=0.0), t=1.0)
        assert state.mean[0] == pytest.approx(names["gain"])


def constant_rate(t, x, u, p):
    return 1 + 0 * x


def test_a_model_that_has_run_can_be_pickled():
    assert_rate(model := driven(constant_rate), 1)
    assert_rate(pickle.loads(pickle.dumps(model)), 1)


def input_rate(t, x, u, p):
    return u + 0 * x


def test_records_with_different_holds_are_summed():
    """An input that ramps from 0 to 2 moves the state by 1, and one that is held by 0."""
    records = [cdf.Data(DATA.ts, DATA.ys, [0.0, 2.0], hold=x) for x in ("zero", "linear", "zero")]
    found = cdf.log_likelihood(driven(input_rate), cdf.EKF(), records)
    assert found == pytest.approx(norm.logpdf(0.5, [0, 1, 0], 2**0.5).sum())


def first_state(t, x, u, p):
    return x[0]


@pytest.mark.parametrize("call", [cdf.filter, cdf.log_likelihood, cdf.fit, cdf.posterior])
@pytest.mark.parametrize(
    ("method", "states", "cause"),
    [(cdf.ParticleFilter(10**9), 1, "samples"), (cdf.EKF(), 40_000, "40,000 state")],
    ids=["particles", "states"],
)
def test_a_request_that_cannot_fit_in_memory_is_refused(call, method, states, cause):
    prior, rate = cdf.Gaussian(np.zeros(states), 1), cdf.Free(1.0, 0, 2)
    model = cdf.Model(lambda t, x, u, p: -p * x, 1, first_state, 1, prior, rate)
    with pytest.raises(ValueError, match=f"{cause}.*max_bytes"):
        call(model, method, DATA, key=jax.random.key(0))

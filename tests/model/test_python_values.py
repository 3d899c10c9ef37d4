"""What people type: whole numbers, masked arrays, and objects that they change."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import KEY, only, over

import cdfilter_jax as cdf
from cdfilter_jax._compiler import call_user_function

NAN, EKF = np.nan, cdf.EKF(solver=cdf.Euler(1))
SMALL = {"EKF": cdf.EKF(), "UKF": cdf.UKF(), "ParticleFilter": cdf.ParticleFilter(4)}


def whole_state(t, x, u, p):
    return x


def driven(drift, params=None):
    return cdf.Model(drift, 0, whole_state, 1, cdf.Gaussian(0, 0), params)


def rate(model, method=EKF, us=None):
    return float(cdf.filter(model, method, cdf.Data([0, 1], [NAN, NAN], us), key=KEY).mean[1, 0])


def heater(t, x, u, p):
    return p["P"] / (p["a"] * p["b"] * u) * p["table"][p["index"]] + 1e-30 * jnp.sin(x)


@over(SMALL)
def test_whole_numbers_do_not_overflow_and_still_index(method):
    params = {"P": 10**9, "a": 1000, "b": 4186, "table": np.array([7.0, 1]), "index": 1}
    with jax.enable_x64(False):
        assert rate(driven(heater, params), method, [1000, 1000]) == pytest.approx(0.238892, 1e-5)


FORMULAS = {
    "product": lambda a, b: 1.0 / (a * b * b),
    "power": lambda a, b: a**3 / b,
    "traced power": lambda a, b: 10 ** (a % 13) + b ** (-(a % 3)),
    "cancelling": lambda a, b: (a * b * 4096) // (b * 1024) - a,
    "comparison": lambda a, b: (a * b > 5 * 10**8) * 1.0,
    "difference": lambda a, b: -a * b - 2 * 10**9,
}
ON_ARRAYS = {
    "prod": (lambda a, b: jnp.prod(jnp.array([a, b, b])), lambda a, b: a * b * b),
    "dot": (lambda a, b: jnp.array([a, b]) @ jnp.array([b, b]), lambda a, b: a * b + b * b),
    "index": (lambda a, b: (jnp.array([a, b]) * b)[a % 2], lambda a, b: [a, b][a % 2] * b),
    "max": (lambda a, b: jnp.maximum(a * b, 7), lambda a, b: max(a * b, 7)),
    "set": (lambda a, b: (jnp.array([a, b]) * b).at[0].set(0)[1], lambda a, b: b * b),
    "add at": (lambda a, b: jnp.array([a, b]).at[1].add(a)[1], lambda a, b: a + b),
    "multiply at": (
        lambda a, b: jnp.array([a, b]).at[a % 2].mul(b).sum(),
        lambda a, b: [a * b + b, a + b * b][a % 2],
    ),
    "take": (lambda a, b: jnp.take(jnp.array([a, b]) * b, 1), lambda a, b: b * b),
    "sort": (lambda a, b: jnp.sort(jnp.array([a, b]) * b)[0], lambda a, b: min(a, b) * b),
    "whole cond": (
        lambda a, b: jax.lax.cond(a > b, lambda: a * b, lambda: b),
        lambda a, b: a * b if a > b else b,
    ),
    "cond": (
        lambda a, b: jax.lax.cond(a > b, lambda: a * b / 2, lambda: b * b / 2),
        lambda a, b: max(a, b) * b / 2,
    ),
}
PAIRS = {name: (formula, formula) for name, formula in FORMULAS.items()} | ON_ARRAYS


@functools.cache
def guarded(name):
    def run(*args):
        return call_user_function(lambda: jnp.asarray(PAIRS[name][0](*args)).astype(float), args)

    return jax.jit(run)


@pytest.mark.parametrize("name", PAIRS)
@settings(max_examples=40)
@given(st.integers(1, 2**31 - 1), st.integers(1, 2**31 - 1), st.booleans())
def test_arithmetic_on_whole_numbers_equals_python_s(name, a, b, double):
    with jax.enable_x64(double), jax.numpy_dtype_promotion("standard"):
        found = guarded(name)(jnp.asarray(a), jnp.asarray(b))
    slack = 1 if name == "cancelling" else 0  # a floor of rounded floats
    assert found == pytest.approx(PAIRS[name][1](a, b), rel=1e-6, abs=slack)


def test_small_and_large_integer_types():
    with jax.enable_x64(False):
        counts = np.array([[100, 200]] * 2, np.uint8)
        assert rate(driven(lambda t, x, u, p: u[0] - u[1]), us=counts) == -100
        large = driven(lambda t, x, u, p: p[0] / p[1][0], (6 * 10**23, np.array([3 * 10**12])))
        assert rate(large) == pytest.approx(2e11)
        prior = dataclasses.replace(
            driven(whole_state, 10**5), prior=lambda p: cdf.Gaussian(0, p * p)
        )
        assert cdf.init(prior, EKF, 0).std[0] == pytest.approx(1e5)


def test_masks_count_inside_lists():
    rows = [np.ma.array([1, -999], mask=[0, 1]), [np.ma.masked, 4], (5, 6)]
    np.testing.assert_array_equal(cdf.Data([0, 1, 2], rows).ys, [[1, NAN], [NAN, 4], [5, 6]])
    with pytest.raises(ValueError, match="`us.*must be finite"):
        cdf.Data([0, 1], [1, 2], [np.ma.array([1, 2], mask=[0, 1])] * 2)
    np.testing.assert_array_equal(driven(whole_state, rows[0]).params, [1, NAN])


@dataclasses.dataclass
class Plant:
    k: float
    results: list = dataclasses.field(default_factory=list)
    calls: int = 0

    def gain(self):
        return self.k

    def __call__(self, t, x, u, p):
        self.calls += 1
        return self.gain() + 1e-30 * jnp.sin(x)


@dataclasses.dataclass(frozen=True)
class Frozen:
    k: list

    def __call__(self, t, x, u, p):
        return self.k[0]


class Settings:
    k = 1.0


def test_a_new_object_never_gets_an_old_one_s_numbers():
    plant = Plant(1.0)
    assert rate(driven(plant)) == 1
    plant.k = 2.0
    assert rate(driven(Plant(2.0, calls=plant.calls))) == 2


def test_a_new_object_gets_its_own_numbers_under_the_user_s_own_jit():
    run, plant = (
        jax.jit(lambda model: cdf.predict(model, EKF, cdf.init(model, EKF, 0), 1)),
        Plant(1.0),
    )
    assert run(driven(plant)).mean[0] == 1
    plant.k = 2.0
    assert run(driven(Plant(2.0, calls=plant.calls))).mean[0] == 2


@pytest.mark.slow
def test_a_changed_object_is_compiled_again():
    plant, frozen, held = Plant(1.0), Frozen([1.0]), Settings()
    models = (
        driven(plant),
        driven(plant.__call__),
        driven(frozen),
        driven(lambda t, x, u, p: p.k, held),
    )
    assert [rate(model) for model in models] == [1] * 4
    plant.k = frozen.k[0] = held.k = 3.0
    assert [rate(model) for model in models] == [3] * 4


def test_what_the_model_does_not_read_does_not_compile_again(compilations):
    plant = Plant(1.0)
    model = driven(plant)
    plant.results += rate(model), rate(driven(Frozen([5.0])))
    compilations.clear()
    plant.results += rate(model), rate(driven(plant)), rate(driven(Frozen([5.0])))
    assert (plant.results, compilations) == ([1, 5, 1, 1, 5], [])


def test_a_prior_can_take_from_whole_numbers():
    def prior(p):
        return cdf.Gaussian([jnp.take(p + 1, 1), (p[0] * p[1] * p).at[0].set(0)[2]], 0)

    with jax.enable_x64(False):
        model = cdf.Model(whole_state, 0, whole_state, 1, prior, np.array([4186, 1000, 600]))
        np.testing.assert_allclose(cdf.init(model, EKF, 0).mean, [1001, 2.5116e9], rtol=1e-6)


def test_an_overflow_that_enters_a_loop_is_an_error():
    def drift(t, x, u, p):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + 1, p * p)

    with jax.enable_x64(False):
        assert rate(driven(drift, 100)) == 10_002
        with pytest.raises(cdf.FilterError, match="`drift`"):
            rate(driven(drift, 100_000))


@pytest.mark.slow
@over(only("EKF", "ParticleFilter", of=SMALL))
def test_a_new_function_sees_an_array_that_was_changed_in_place(method):
    inflow = np.array([1.0])
    with jax.enable_x64(False):
        assert rate(driven(lambda t, x, u, p: inflow + 0 * x), method) == pytest.approx(1)
        inflow[0] = 2
        assert rate(driven(lambda t, x, u, p: inflow + 0 * x), method) == pytest.approx(2)


def test_another_library_s_distribution_is_refused_as_a_prior():
    class Normal:
        def __call__(self, *args, **options):
            return options["rng_key"]

        def log_prob(self, x):
            return -(x**2) / 2

    with pytest.raises(TypeError, match=r"`prior` must be a Gaussian.*Normal.*cdf.Gaussian"):
        cdf.Model(whole_state, 0, whole_state, 1, Normal())

"""A wrong argument gets an error that names it."""

import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY

import cdfilter_jax as cdf

NAN, INF = np.nan, np.inf


def whole_state(t, x, u, p):
    return x


def model(**changes):
    prior = cdf.Gaussian([0, 0], 1)
    fields = {"drift": whole_state, "diffusion": 1, "measurement": whole_state}
    return cdf.Model(**{**fields, "measurement_cov": 1, "prior": prior, **changes})


def run(method=None, key=None, **changes):
    data = cdf.Data([0, 1], np.zeros((2, 2)))
    return cdf.filter(model(**changes), method or cdf.EKF(), data, key=key)


def start():
    return cdf.init(model(), cdf.EKF(), 1.0)


def in_float32(method):
    with jax.enable_x64(False):
        return run(method)


WRONG_VALUES = {
    r"`ts` must not decrease; got 1 in row 2": lambda: cdf.Data([0, 2, 1], [0, 0, 0]),
    r"`ts` must be finite; got nan in row 1": lambda: cdf.Data([0, NAN], [0, 0]),
    r"`ts` .* at least one row": lambda: cdf.Data([], []),
    r"`ts` must have shape \(N,\)": lambda: cdf.Data([[0, 1]], [0, 0]),
    r"`ys` must be finite, or NaN .* row 1": lambda: cdf.Data([0, 1], [[0, 0], [0, INF]]),
    r"`ys` must have shape \(2,\) .* got shape \(3,\)": lambda: cdf.Data([0, 1], [0, 0, 0]),
    r"`ys` must be a rectangular": lambda: cdf.Data([0, 1], [[0, 0], [0]]),
    r"`us` must be finite; got nan in row 1": lambda: cdf.Data([0, 1], [0, 0], [0, NAN]),
    r"`us\['a'\]` must have one row for each of the 2": lambda: cdf.Data([0, 1], [0, 0], {"a": 1}),
    r"`hold` must be 'zero' or 'linear'": lambda: cdf.Data([0], [0], hold="cubic"),
    r"`hold` .* shaped like the inputs": lambda: cdf.Data([0], [0], {"a": [0]}, hold={"b": "zero"}),
    r"`measurement` uses an index past the end": lambda: run(
        measurement=lambda t, x, u, p: [x[2], 0]
    ),
    r"`drift` uses an index past the end": lambda: run(drift=lambda t, x, u, p: x * x[-3]),
    r"`diffusion` uses an index past": lambda: run(
        diffusion=lambda t, x, u, p: p[3], params=np.ones(1)
    ),
    r"`mean` must be finite": lambda: cdf.Gaussian([NAN], 1),
    r"`mean` must have shape": lambda: cdf.Gaussian([[0], [0]], 1),
    r"`cov` must be symmetric": lambda: cdf.Gaussian([0, 0], [[1e-20, 0], [5e-21, 1e-20]]),
    r"`cov` must be positive semi": lambda: cdf.Gaussian([0, 0], [[1e-12, 2], [2, 1e12]]),
    r"`cov` .* negative variances; got -1 in row 1": lambda: cdf.Gaussian([0, 0], [1, -1]),
    r"`cov` .* to match the mean; got shape \(3,\)": lambda: cdf.Gaussian([0, 0], [1, 1, 1]),
    r"`measurement_cov` .* square matrix": lambda: model(measurement_cov=np.ones((2, 3))),
    r"`measurement_cov` .* got shape \(3,\)": lambda: run(measurement_cov=[1, 1, 1]),
    r"`diffusion` must be finite": lambda: model(diffusion=NAN),
    r"`diffusion` .* \(2, m\).* got shape \(1, 2\)": lambda: run(diffusion=[[1, 1]]),
    r"`drift` must return shape \(2,\).* \(1,\)": lambda: run(drift=lambda t, x, u, p: x[0]),
    r"`measurement` must return a scalar or": lambda: run(measurement=lambda t, x, u, p: x[None]),
    r"`measurement` returns 1 .* have 2": lambda: run(measurement=lambda t, x, u, p: x[0]),
    r"`steps` must be at least 1": lambda: cdf.Euler(0),
    r"`noise` must be .*two-point": lambda: cdf.Euler(1, noise="binary"),
    r"`members` must be at least 2": lambda: cdf.EnKF(1),
    r"`resample_below` must .* \[0, 1\]": lambda: cdf.ParticleFilter(9, resample_below=50),
    r"`alpha` must be positive": lambda: cdf.UKF(alpha=0),
    r"`alpha` = 0.001 .* float32 cannot sum": lambda: in_float32(cdf.AugmentedUKF(alpha=0.001)),
    r"`kappa` must exceed -2": lambda: run(cdf.UKF(kappa=-2)),
    r"`increment` must be": lambda: cdf.AugmentedUKF(increment="row"),
    r"needs a `solver` with fixed steps": lambda: cdf.AugmentedUKF(increment="step"),
    r"`bounds` .* lower < upper; got \[1. 0.\] in row 1": lambda: model(bounds=([0, 1], [1.0, 0])),
    r"`bounds` .* lower < upper": lambda: model(bounds=(NAN, 1)),
    r"`bounds` .* match the state; got shape \(3,\)": lambda: run(bounds=([0, 0, 0], INF)),
    r"`angles` must be indices of the 2": lambda: run(angles=[2]),
    r"`state_names` must name the prior's 2": lambda: run(state_names=["a"]),
    r"`state_names` must be distinct": lambda: model(state_names=["a", "a"]),
    r"`channel_names` must name the 2": lambda: run(channel_names="a"),
    r"`channel_names` must name the 1": lambda: cdf.Data([0], [0], channel_names=["a", "b"]),
    r"`data` must have its channels in the model's order": lambda: cdf.filter(
        model(channel_names=["a", "b"]),
        cdf.EKF(),
        cdf.Data([0], [[0, 0]], channel_names=["b", "a"]),
    ),
    r"`gate` must be a probability": lambda: cdf.EKF(gate=3),
    r"`rtol` must be positive": lambda: cdf.Adaptive(rtol=0),
    r"`rtol` must be at least .* float32": lambda: in_float32(cdf.EKF(solver=cdf.Adaptive(1e-9))),
    r"`keep` must be": lambda: cdf.filter(model(), cdf.EKF(), cdf.Data([0], [[0, 0]]), keep="all"),
    r"`max_bytes` must be positive": lambda: cdf.init(model(), cdf.EKF(), 0, max_bytes=0),
    r"`dt` must be zero or more": lambda: cdf.predict(model(), cdf.EKF(), start(), dt=-1),
    r"`t` must not be before": lambda: cdf.predict(model(), cdf.EKF(), start(), 0.5),
    r"`t` must be a scalar": lambda: cdf.init(model(), cdf.EKF(), [0, 1]),
    r"`u` must be finite": lambda: cdf.predict(model(), cdf.EKF(), start(), 2, NAN),
    r"`u_end` must be shaped": lambda: cdf.predict(model(), cdf.EKF(), start(), 2, 1, u_end=[1, 2]),
    r"`y` must be finite": lambda: cdf.update(model(), cdf.EKF(), start(), [0, INF]),
    r"`state` comes from another": lambda: cdf.update(model(), cdf.EnKF(9), start(), [0, 0]),
    r"`data` must hold one record": lambda: cdf.explain(
        model(), cdf.EKF(), jax.vmap(lambda ys: cdf.Data([0], ys))(np.zeros((3, 1, 2)))
    ),
}
WRONG_TYPES = {
    r"`ys` must hold real numbers": lambda: cdf.Data([0], ["1,5"]),
    r"`ts` must hold real numbers": lambda: cdf.Data(np.array(["2026-01-01"], "datetime64"), [0]),
    r"`us` must hold real numbers": lambda: cdf.Data([0, 1], [0, 0], [1, None]),
    r"`drift` must be a callable \(t, x, u, p\); got an array": lambda: model(drift=np.eye(2)),
    r"`drift` must be a callable .* takes \(x, u\)": lambda: model(drift=lambda x, u: x),
    r"`drift` .* missing. Its `u` is None": lambda: run(drift=lambda t, x, u, p: x + u),
    r"`measurement` .* `u` is None": lambda: run(measurement=lambda t, x, u, p: x * u["gain"]),
    r"`diffusion` .* `p` is None": lambda: run(diffusion=lambda t, x, u, p: p.sigma),
    r"`drift` must take the time first": lambda: run(drift=lambda x, t, u, p: [x[1], -x[0]]),
    r"`measurement` must take the time first": lambda: run(measurement=lambda y, time, u, p: y),
    r"`drift` must return an array": lambda: run(drift=lambda t, x, u, p: None),
    r"`drift` needs the value": lambda: run(drift=lambda t, x, u, p: np.sin(x)),
    r"`measurement` needs the": lambda: run(measurement=lambda t, x, u, p: x if x[0] > 0 else -x),
    r"`diffusion` needs the value": lambda: run(diffusion=lambda t, x, u, p: math.sqrt(x[0])),
    r"`prior` must be a Gaussian": lambda: model(prior=([0], 1)),
    r"`prior` must be a callable that returns": lambda: run(prior=lambda p: (0, 1)),
    r"`method` .* got the class EKF itself": lambda: run(cdf.EKF),
    r"`model` must be a Model": lambda: cdf.filter(cdf.EKF(), model(), cdf.Data([0], [0])),
    r"`data` must be a Data": lambda: cdf.filter(model(), cdf.EKF(), np.zeros(3)),
    r"`state` must be a State": lambda: cdf.predict(model(), cdf.EKF(), (start(), None), 2),
    r"`solver` must be a solver": lambda: cdf.EKF(solver="rk4"),
    r"`particles` must be a Python integer": lambda: cdf.ParticleFilter(1e3),
    r"EnKF .* needs one `key`.* got None": lambda: run(cdf.EnKF(9)),
    r"`key`.* got 0": lambda: cdf.simulate(model(), [0], key=0),
    r"`key`.* shape \(2,\)": lambda: run(cdf.EnKF(9), jax.random.split(KEY)),
    r"`bounds` must be a pair": lambda: model(bounds=0),
    r"`angles` must be the indices": lambda: model(angles=[True, False]),
    r"`square_root` must be True or False": lambda: cdf.UKF(square_root="yes"),
    r"either `t` or `dt`; got both": lambda: cdf.predict(model(), cdf.EKF(), start(), 2, dt=1),
    r"`path` must be a file's path": lambda: cdf.save_state(start(), "state.npz"),
    r"positional": lambda: cdf.EKF(cdf.Euler(1)),
}


@pytest.mark.parametrize(
    ("kind", "message"),
    [*((ValueError, x) for x in WRONG_VALUES), *((TypeError, x) for x in WRONG_TYPES)],
)
def test_the_error_names_the_argument(kind, message):
    with pytest.raises(kind, match=message):
        (WRONG_VALUES | WRONG_TYPES)[message]()


def test_an_error_inside_a_callable_names_it():
    with pytest.raises(KeyError) as caught:
        run(drift=lambda t, x, u, p: p["tau"], params={})
    assert any("`drift`" in note for note in caught.value.__notes__)


def test_values_that_float32_cannot_hold_are_refused():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="`ys` must be within the range of float32"):
            cdf.Data([0], [1e300])
        with pytest.raises(ValueError, match="`us` must be floats, or fit in int32"):
            cdf.Data([0], [0], [2**40])


def test_a_covariance_that_an_optimiser_made_negative_is_caught_known_or_traced():
    stepped = eqx.tree_at(lambda x: x.measurement_cov, model(), jnp.array(-0.1))
    with pytest.raises(ValueError, match="`measurement_cov` must be free of negative"):
        cdf.init(stepped, cdf.EKF(), 0)
    state, _ = jax.jit(cdf.update)(stepped, cdf.EKF(), start(), np.zeros(2))
    assert "`measurement_cov`" in state.status.message


def test_known_values_are_checked_under_jit_too():
    with pytest.raises(ValueError, match="`ts` must not decrease"):
        jax.jit(lambda ys: cdf.Data(np.array([1, 0]), ys))(jnp.zeros(2))


def test_masked_measurements_are_missing():
    data = cdf.Data([0, 1], np.ma.masked_equal([3, -999], -999))
    np.testing.assert_array_equal(data.ys, [[3], [NAN]])


@pytest.mark.parametrize("cov", [4, [4, 4], [[4, 1], [1, 4]]])
def test_a_gaussian_s_std_in_each_form(cov):
    assert cdf.Gaussian([0, 0], cov).std.tolist() == [2, 2]


def test_a_filter_error_crosses_processes():
    error = pickle.loads(pickle.dumps(cdf.FilterError("it failed", 3, 1.5)))
    assert (str(error), error.row, error.time) == ("it failed", 3, 1.5)

"""What every method must do, on a linear model that is solved exactly and on one in steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    COUNT,
    KEY,
    METHODS,
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_matches,
    bent,
    drift,
    in_units,
    kalman,
    model_of,
    over,
    tolerance,
)

import cdfilter_jax as cdf

ALL = METHODS | {"MHE": cdf.MHE(2)}
# A linear drift is solved exactly, so only the bent one runs a rule for linearising between rows.
EXACT = "EKF", "UKF-root", "AugmentedUKF", "EnKF", "ParticleFilter", "MHE"
STEPPED = "EKF", "EKF-root", "UKF", "AugmentedUKF", "MHE"
CASES = {name: (ALL[name], drift) for name in EXACT} | {
    f"{name}-stepped": (ALL[name], bent) for name in STEPPED
}
QUICK = "EKF", "EKF-stepped", "UKF-root", "EnKF"
# The online steps carry each kind of belief, and have the same time updates as `filter`.
ONLINE = *QUICK, "ParticleFilter", "MHE"


def cases(*names, quick=QUICK):
    chosen = [
        pytest.param(*CASES[name], id=name, marks=() if name in quick else pytest.mark.slow)
        for name in names
    ]
    return pytest.mark.parametrize(("method", "drift"), chosen)


def run(method, drift, linear=OSCILLATOR, ts=TS, ys=YS, us=US, key=KEY):
    return cdf.filter(model_of(linear, drift), method, cdf.Data(ts, ys, us), key=key)


def assert_same(a, b, atol=1e-11):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(x, y, rtol=0, atol=atol)


@cases(*CASES)
def test_each_method_agrees_with_the_kalman_filter(method, drift):
    estimate, exact = run(method, drift), kalman(OSCILLATOR, method=method)
    assert_matches(estimate, exact, tolerance(method))
    std = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    np.testing.assert_allclose(estimate.std, std, atol=tolerance(method))
    assert estimate.status.ok
    assert estimate.status.row == -1


@cases(*CASES)
def test_a_known_start_with_noise_on_one_state_equals_the_kalman_filter(method, drift):
    linear = OSCILLATOR._replace(cov=np.zeros((2, 2)), g=np.array([[0.0], [1.0]]))
    assert_matches(run(method, drift, linear), kalman(linear, method=method), tolerance(method))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@cases(*CASES)
def test_a_change_of_units_changes_nothing_else(method, drift, unit):
    states, sensors, clock = np.array([unit, 1 / unit]), np.array([1, unit]), unit
    scaled = in_units(OSCILLATOR, states, sensors, clock)
    plain, estimate = run(method, drift), run(method, drift, scaled, TS * clock, YS * sensors)
    np.testing.assert_allclose(np.array(estimate.mean) / states, plain.mean, atol=1e-9)
    np.testing.assert_allclose(np.array(estimate.std) / states, plain.std, atol=1e-9)
    shift = np.isfinite(YS[:, 1]).sum() * np.log(unit)
    assert estimate.log_likelihood + shift == pytest.approx(float(plain.log_likelihood), abs=1e-9)


@cases(*ONLINE)
def test_online_equals_batch(method, drift):
    model, batch = model_of(OSCILLATOR, drift), run(method, drift)
    state, total = cdf.init(model, method, TS[0], key=KEY), 0.0
    for k in range(len(TS)):
        if k:
            state = cdf.predict(model, method, state, TS[k], US[k - 1])
        assert_same((state.mean, state.cov), (batch.predicted.mean[k], batch.predicted.cov[k]))
        state, info = cdf.update(model, method, state, YS[k], US[k])
        assert_same((state.t, state.mean, state.cov), (TS[k], batch.mean[k], batch.cov[k]))
        assert_same(info.innovation, batch.innovation[k])
        assert_same(info.innovation_cov, batch.innovation_cov[k])
        total += info.log_likelihood
    assert_same((state, total), (batch.state, batch.log_likelihood))
    assert (state.key is not None) == method.draws


@cases(*ONLINE)
def test_an_empty_row_or_no_time_leaves_the_belief_untouched(method, drift):
    model, state = model_of(OSCILLATOR, drift), run(method, drift).state
    updated, info = cdf.update(model, method, state, [np.nan, np.nan], US[0])
    stayed = cdf.predict(model, method, state, TS[-1], US[0])
    assert info.log_likelihood == 0
    if isinstance(method, cdf.MHE):  # its window takes in the row, and is searched again
        for after in (updated, stayed):
            assert_same((after.mean, after.cov), (state.mean, state.cov), atol=1e-14)
    else:
        assert_same(updated._belief, state._belief, atol=0)
        assert_same(stayed, state, atol=0)


@cases(*CASES)
def test_the_key_decides_the_result(method, drift):
    assert_same(run(method, drift), run(method, drift), atol=0)
    assert_same(run(method, drift), run(method, drift, key=jax.random.PRNGKey(0)), atol=0)
    differs = (run(method, drift).mean != run(method, drift, key=jax.random.key(1)).mean).any()
    assert differs == method.draws


@cases(*CASES)
def test_new_values_do_not_compile_again(method, drift, compilations):
    key = jax.random.key(7)
    run(method, drift)
    compilations.clear()
    run(method, drift, jax.tree.map(lambda x: 1.1 * x, OSCILLATOR), 2 * TS, YS[::-1], -US, key)
    assert not compilations
    jax.jit(lambda x: x + 1)(0.0)
    assert compilations, "the listener hears nothing"


@cases("EKF", "UKF-stepped", "ParticleFilter", "MHE", quick=["EKF"])
def test_jit_and_vmap_keep_a_failure_to_its_own_run(method, drift):
    def with_gaps(ts, ys):
        return run(method, drift, ts=ts, ys=ys)

    falling, infinite = TS.copy(), YS.copy()
    falling[4], infinite[2, 1] = 1.5, np.inf
    ts, ys = np.stack([TS, 3 * TS, falling, TS]), np.stack([YS, YS, YS, infinite])
    batch = jax.jit(jax.vmap(with_gaps))(ts, ys)
    for i in (0, 1):
        assert_same(jax.tree.map(lambda x, i=i: x[i], batch), with_gaps(ts[i], YS), atol=1e-9)
    assert batch.status.ok.tolist() == [True, True, False, False]
    assert batch.status.row.tolist() == [-1, -1, 4, 2]
    assert "time falls or is not finite at row 4 of run 2" in batch.status.message
    for i, row in (2, 4), (3, 2):
        assert_same(batch.mean[i, :row], batch.mean[0, :row])
        rows = batch.mean, batch.cov, batch.predicted.mean, batch.innovation, batch.innovation_cov
        assert all(jnp.isnan(x[i, row:]).all() for x in rows)
        assert jnp.isnan(batch.log_likelihood[i])
        assert jnp.isnan(batch.state.mean[i]).all()


@cases("EKF", "UKF-root", "AugmentedUKF-stepped", "EnKF", "ParticleFilter", "MHE", quick=[])
def test_float32_with_unix_times_and_linear_hold_equals_the_kalman_filter(method, drift):
    with jax.enable_x64(False):
        data = cdf.Data(1.7e9 + TS, YS, US, hold="linear")
        estimate = cdf.filter(model_of(OSCILLATOR, drift), method, data, key=KEY)
    floats = jax.tree.leaves(eqx.filter(estimate, eqx.is_inexact_array))
    assert {x.dtype for x in floats} == {np.dtype(np.float32)}
    exact = kalman(OSCILLATOR, method=method, hold="linear")
    assert_matches(estimate, exact, tolerance(method, 1e-4))


@pytest.mark.parametrize(
    ("change", "row", "message"),
    [
        ({"a": np.full((2, 2), np.nan)}, 1, r"between rows 0 and 1 \(t = 1 to 1.3\), in `drift`"),
        ({"g": np.full((2, 1), np.inf)}, 1, "`diffusion`"),
        ({"c": np.array([[1, 0], [np.nan, 0]])}, 0, r"`measurement` .* at row 0 \(t = 1\)"),
        ({"r": np.array([[1.0, 2.0], [2.0, 1.0]])}, 0, "`measurement_cov` is not"),
        ({"r": np.array([[1.0, 0.5], [0.0, 1.0]])}, 0, "`measurement_cov` is not"),
        ({"cov": np.array([[0.0, 0.1], [0.1, 1.0]])}, 0, "`prior` is not"),
        ({"cov": np.zeros((2, 2)), "r": np.zeros((2, 2))}, 0, "no finite likelihood|singular"),
    ],
)
@cases(*CASES)
def test_a_failure_raises_with_its_row_and_cause(method, drift, change, row, message):
    with pytest.raises(cdf.FilterError, match=message) as caught:
        run(method, drift, OSCILLATOR._replace(**change))
    assert (caught.value.row, caught.value.time) == (row, TS[row])


@cases(*ONLINE)
def test_an_online_failure_leaves_the_last_state_usable(method, drift):
    state, broken = (
        run(method, drift).state,
        model_of(OSCILLATOR._replace(b=np.full(2, np.nan)), drift),
    )
    with pytest.raises(cdf.FilterError, match=r"between rows 6 and 7 \(t = 5 to 6\)"):
        cdf.predict(broken, method, state, 6.0, US[-1])
    state = cdf.predict(model_of(OSCILLATOR, drift), method, state, 6.0, US[-1])
    exact = kalman(OSCILLATOR, [*TS, 6], [*YS, YS[4]], [*US, 0], method=method)
    np.testing.assert_allclose(state.mean, exact.mean[-1], atol=tolerance(method))


@over(
    {
        "EKF": cdf.EKF(),
        "EKF-stiff": cdf.EKF(solver=cdf.Adaptive(stiff=True)),
        "UKF-root": cdf.UKF(square_root=True, solver=cdf.RK4(2)),
        "AugmentedUKF": cdf.AugmentedUKF(solver=cdf.Adaptive()),
        "EnKF": cdf.EnKF(COUNT),
        "EnKF-adaptive": cdf.EnKF(COUNT, solver=cdf.Adaptive()),
        "ParticleFilter": cdf.ParticleFilter(COUNT, solver=cdf.RK4(2)),
        "ParticleFilter-stiff": cdf.ParticleFilter(COUNT, solver=cdf.Adaptive(stiff=True)),
    },
    quick=[],
)
def test_each_method_and_solver_lowers_for_cuda_with_its_gradient_and_no_callback_or_hint(method):
    def score(linear):
        estimate = run(method, drift, linear)
        return estimate.log_likelihood, estimate.mean

    program = jax.jit(lambda linear: (score(linear), jax.grad(score, has_aux=True)(linear)))
    text = jax.export.export(program, platforms=["cuda"])(OSCILLATOR).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
    assert "xla_cpu" not in text

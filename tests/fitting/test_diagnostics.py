import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from linear import KEY, OSCILLATOR, TS, US, YS, kalman, model_of
from matplotlib import pyplot
from scipy import stats
from test_fit import EKF, LINE, fit, regression

import cdfilter_jax as cdf

ROWS, METHOD = 600, cdf.EKF(solver=cdf.RK4(4))
PLANT = OSCILLATOR._replace(c=np.array([[1.0, 0.0], [1.0, 0.0]]), r=np.diag([0.02, 0.05]))


@functools.cache
def record():
    """A third of the second channel's values are missing."""
    ts = np.arange(ROWS) / 2
    run = cdf.simulate(model_of(PLANT), ts, np.sin(ts), key=KEY, solver=cdf.RK4(50))
    ys = np.array(run.ys)
    ys[::3, 1] = np.nan
    return run, cdf.Data(ts, ys, np.sin(ts))


def checks(p):
    run, data = record()
    return cdf.diagnose(cdf.filter(model_of(p), METHOD, data), run)


@pytest.mark.slow
def test_a_right_model_passes():
    found = checks(PLANT)
    assert found.ok
    assert "pass every test" in str(found)
    np.testing.assert_allclose([found.nis.mean, found.accuracy.nees.mean], 1, atol=0.2)
    np.testing.assert_allclose([*found.coverage, *found.accuracy.coverage], 0.95, atol=0.04)


def test_an_r_that_is_ten_times_off_is_flagged():
    assert any("too small" in x for x in checks(PLANT._replace(r=PLANT.r / 10)).problems)
    assert any("too large" in x for x in checks(PLANT._replace(r=PLANT.r * 10)).problems)


def test_a_missing_state_is_flagged():
    """The position alone, as a walk whose steps have about the right size."""
    walk = PLANT._replace(a=np.zeros((2, 2)), g=np.array([[0.9], [0.0]]))
    assert any("y0" in x and "state is missing" in x for x in checks(walk).problems)


def test_a_sensor_s_offset_is_flagged():
    run, data = record()
    offset = cdf.Data(data.ts, np.array(data.ys) + [0, 0.2], data.us)
    problems = cdf.diagnose(cdf.filter(model_of(PLANT), METHOD, offset)).problems
    assert any(x.startswith("y1") and "bias of +" in x for x in problems)


def test_the_whiteness_test_keeps_its_false_alarm_rate():
    estimate, rng = checks(PLANT).estimate, np.random.default_rng(0)
    std, gaps = np.array(estimate.innovation_std), 0 * np.array(estimate.innovation)
    runs = [
        cdf.diagnose(dataclasses.replace(estimate, innovation=rng.normal(0, std) + gaps))
        for _ in range(300)
    ]
    assert stats.kstest(np.ravel([x.whiteness for x in runs]), "uniform").pvalue > 1e-3
    assert sum(not x.ok for x in runs) <= stats.binom.ppf(0.999, 300, 0.01)


def test_each_figure_equals_its_formula_where_values_are_missing():
    exact, truth = kalman(OSCILLATOR), np.column_stack([np.linspace(0, 1, 7), np.full(7, np.nan)])
    truth[3, 1] = 0.5
    estimate = cdf.filter(model_of(OSCILLATOR), cdf.EKF(), cdf.Data(TS, YS, US))
    found = cdf.diagnose(estimate, truth, level=0.9)

    def quadratic(errors, covs):
        seen = ~np.isnan(errors)
        rows = zip(errors, covs, seen, strict=True)
        return [e[s] @ np.linalg.solve(c[s][:, s], e[s]) if s.any() else np.nan for e, c, s in rows]

    errors, std = exact.mean - truth, np.diagonal(exact.innovation_cov, 0, 1, 2) ** 0.5
    pairs = [
        (found.standardised, exact.innovation / std),
        (found.nis.value, quadratic(exact.innovation, exact.innovation_cov)),
        (found.nis.freedom, [2, 1, 2, 1, 0, 2, 2]),
        (found.nis.band[:2], stats.chi2.ppf([0.05, 0.95], [[2], [1]])),
        (found.accuracy.nees.value, quadratic(errors, exact.cov)),
        (found.accuracy.rmse, [np.sqrt(np.mean(errors[:, 0] ** 2)), abs(errors[3, 1])]),
        (found.accuracy.mape[0], 100 * np.mean(np.abs(errors[1:, 0] / truth[1:, 0]))),
    ]
    for value, expected in pairs:
        np.testing.assert_allclose(value, expected, rtol=1e-4)
    with pytest.raises(ValueError, match=r"`truth` must have shape \(7, 2\)"):
        cdf.diagnose(estimate, truth[:, 0])


def test_gated_values_are_left_out():
    estimate = checks(PLANT).estimate
    outlier = estimate.innovation.at[5, 0].set(1e6)
    assert "value is an outlier" in str(
        cdf.diagnose(dataclasses.replace(estimate, innovation=outlier))
    )
    assert cdf.diagnose(dataclasses.replace(estimate, innovation=outlier, gated=outlier == 1e6)).ok


@pytest.fixture
def figures():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_states_are_drawn_by_name_on_the_frame_s_clock(figures):
    when = pd.Timestamp("2026-01-01", tz="Asia/Tokyo") + pd.to_timedelta(TS, "h")
    frame = pd.DataFrame({"when": when, "a": YS[:, 0], "b": YS[:, 1], "u": US})
    data = cdf.Data.from_frame(frame, "when", ["a", "b"], "u", time_unit="h")
    model = model_of(OSCILLATOR, state_names=["position", "speed"])
    estimate, exact = cdf.filter(model, METHOD, data), kalman(OSCILLATOR)
    (axis,) = axes = cdf.plot.states(estimate, which="speed")
    assert (axis.get_ylabel(), axis.get_xlabel()) == ("speed", "when (Asia/Tokyo)")
    np.testing.assert_allclose(axis.lines[0].get_ydata(), exact.mean[:, 1], atol=0.01)
    top = axis.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(
        (exact.mean[:, 1] + 1.96 * exact.cov[:, 1, 1] ** 0.5).max(), abs=0.01
    )
    assert cdf.plot.states(estimate, exact.mean, which=[1], axes=axes)[0] is axis
    assert [x.get_ylabel() for x in cdf.plot.residuals(estimate)[:, 0]] == ["a", "b"]
    with pytest.raises(ValueError, match="`axes` must hold 2 axes; got 1"):
        cdf.plot.states(estimate, axes=axis)
    with pytest.raises(ValueError, match="`which` must hold names"):
        cdf.plot.states(estimate, which="height")


def test_residuals_a_fit_and_a_profile_are_drawn_on_given_axes(figures):
    found, axes = checks(PLANT), pyplot.subplots(1, 5)[1]
    series, lagged, _ = cdf.plot.residuals(found, which="y1", axes=axes[:3])[0]
    np.testing.assert_array_equal(series.lines[0].get_ydata(), found.standardised[:, 1])
    assert [x.get_height() for x in lagged.patches] == found.autocorrelation[:, 1].tolist()
    result = fit(regression(), EKF, LINE)
    assert cdf.plot.progress(result, axes=axes[3]).lines[0].get_ydata()[-1] == 0
    assert cdf.plot.profile(result.profile("slope"), axes=axes[4]).get_xlabel() == "slope"
    assert len(pyplot.get_fignums()) == 1

"""A list, a dict or a stack of records, against the closed-form filter on each."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from linear import (
    KEY,
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_matches,
    assert_smoothed,
    kalman,
    model_of,
    only,
    over,
    posterior,
    tolerance,
)

import cdfilter_jax as cdf

MODEL, EKF = model_of(OSCILLATOR), cdf.EKF(solver=cdf.RK4(32))
LENGTHS = {"short": 2, "whole": 7, "one": 1}
RECORDS = {name: cdf.Data(TS[:n], YS[:n], US[:n]) for name, n in LENGTHS.items()}


def exact(function, n, linear=OSCILLATOR, method=None):
    return function(linear, TS[:n], YS[:n], US[:n], method=method)


def test_each_form_gives_the_same_results_from_one_compilation(compilations):
    by_name = cdf.filter(MODEL, EKF, RECORDS)
    by_name["one"], by_name["whole"]
    assert len(compilations) == 1
    listed = list(RECORDS.values())
    for data in listed, cdf.Data.stack(listed), listed[::-1]:
        lengths = [len(x.ts) for x in data] if isinstance(data, list) else LENGTHS.values()
        for estimate, n in zip(cdf.filter(MODEL, EKF, data), lengths, strict=True):
            assert_matches(estimate, exact(kalman, n), 1e-5)
    assert len(compilations) == 1
    assert list(by_name) == list(LENGTHS)
    expected = sum(exact(kalman, n).log_likelihood for n in LENGTHS.values())
    assert by_name.log_likelihood == pytest.approx(expected, abs=1e-5)


@over(only("UKF-root", "EnKF", "ParticleFilter"))
def test_many_records_are_each_smoothed_to_their_joint_posterior(method):
    method = dataclasses.replace(method, solver=cdf.RK4(32))
    found = cdf.smooth(MODEL, method, RECORDS, key=KEY, paths=3)
    for name, n in LENGTHS.items():
        assert_smoothed(found[name], exact(posterior, n), tolerance(method, 1e-5))
        assert found[name].paths.shape == (3, n, 2)


@pytest.mark.slow
def test_a_model_for_each_record_under_jit_and_grad():
    def log_likelihood(scale, records):
        models = {
            x: model_of(OSCILLATOR._replace(r=scale * n * OSCILLATOR.r)) for x, n in LENGTHS.items()
        }
        return cdf.filter(models, EKF, records).log_likelihood

    def expected(scale):
        linears = {n: OSCILLATOR._replace(r=scale * n * OSCILLATOR.r) for n in LENGTHS.values()}
        return sum(exact(kalman, n, linear).log_likelihood for n, linear in linears.items())

    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(1.0, RECORDS)
    difference = (expected(1.0001) - expected(0.9999)) / 2e-4
    assert [value, gradient] == pytest.approx([expected(1), difference], abs=1e-5)


def test_a_failure_names_its_record_and_row():
    records = RECORDS | {"short": cdf.Data(TS[:2], [[0, 0], [1e200, 0]], US[:2])}
    with pytest.raises(cdf.FilterError, match=r"at row 1 \(t = 1.3\) of record 'short'"):
        cdf.filter(MODEL, EKF, records)


TABLE = {
    "id": ["b", "a", "b", "a", "b"],
    "at": [f"2026-03-0{day} 08:00" for day in (1, 5, 2, 7, 4)],
    "y": [None, 1.0, 2.0, None, 3.0],
    "dose": [8.0, None, None, 5.0, None],
    "kg": [3.0, None, 3.0, 4.5, 3.0],
}
STILL = cdf.Model(
    lambda t, x, u, p: 0 * x,
    0,
    lambda t, x, u, p: x,
    1,
    cdf.Gaussian(0, 1),
    jump=lambda t, x, u, p, e: x + e,
)


def grouped(library=pd, **columns):
    frame = library.DataFrame(TABLE | columns)
    return cdf.Data.from_groups(
        frame, "id", "at", "y", events="dose", covariates=["kg"], time_unit="d"
    )


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_a_long_table_goes_in_and_comes_out(library):
    records = grouped(library)
    assert {name: float(x.covariates["kg"]) for name, x in records.items()} == {"b": 3, "a": 4.5}
    np.testing.assert_array_equal(records["b"].ts, [0, 1, 3])
    estimates = cdf.filter(STILL, cdf.EKF(solver=cdf.Euler(1)), records)
    frame = estimates.to_frame()
    assert isinstance(frame, library.DataFrame)
    assert list(frame["record"]) == list("bbbaa")
    assert [x.day for x in frame["at"]] == [1, 2, 4, 5, 7]
    np.testing.assert_allclose(frame["x0"], [0, 5, 13 / 3, 0.5, 0.5])
    checks = cdf.diagnose(estimates)
    expected = [np.nan, -6 / 2**0.5, -2 / 1.5**0.5, 0.5**0.5, np.nan]
    np.testing.assert_allclose(checks.to_frame()["y_standardised"].to_numpy(), expected)
    assert checks["a"].ok


@pytest.mark.slow
def test_short_records_are_tested_together():
    walk, method = dataclasses.replace(STILL, diffusion=1.0), cdf.EKF(solver=cdf.Euler(1))
    design = [cdf.Data(np.arange(3 + index % 3), None) for index in range(300)]
    truth = cdf.simulate(walk, design, key=KEY, solver=method.solver)
    assert cdf.diagnose(cdf.filter(walk, method, truth.data), truth).ok
    wrong = cdf.diagnose(cdf.filter(dataclasses.replace(walk, diffusion=0.3), method, truth.data))
    assert sum(x.ok for x in wrong) > 250
    assert "times their predicted size" in str(wrong)
    assert "correlated in time" in str(wrong)


def test_placeholders_on_a_dose_s_row_are_noticed():
    with pytest.warns(UserWarning, match="'y' is 0 in every row with an event"):
        grouped(y=[0.0, 1, 2, 0, 3], dose=[8.0, 0, 0, 5, 0])


WRONG = {
    "id = 'b': Column 'kg' must be constant.* got 3.2 in row 2": lambda: grouped(
        kg=[3, 4, 3, 4, 3.2]
    ),
    "id = 'a': Column 'kg' must hold a value": lambda: grouped(kg=[3, None, 3, None, 3]),
    "id = 'a': Column 'at' must not decrease": lambda: grouped(
        at=pd.to_timedelta([0, 2, 1, 1, 2], "D")
    ),
    "Column 'id' must be filled in every row": lambda: grouped(id=[1, 1, 2, None, 2]),
    "record 'x' differs from record 'short'": lambda: cdf.filter(
        MODEL, EKF, RECORDS | {"x": cdf.Data([0], [1])}
    ),
    r"`data\[1\]` must be a Data": lambda: cdf.filter(MODEL, EKF, [RECORDS["one"], None]),
    "one for each of the 3 records": lambda: cdf.filter([MODEL], EKF, RECORDS),
    "that of record 1 differs": lambda: cdf.filter([MODEL, STILL], EKF, [RECORDS["one"]] * 2),
    "This needs about": lambda: cdf.filter(MODEL, EKF, [RECORDS["whole"]] * 100, max_bytes=1e4),
}


@pytest.mark.parametrize("message", WRONG)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        WRONG[message]()


@pytest.mark.slow
def test_a_large_stack_with_fixed_steps_gives_each_record_its_own_result():
    rows = [np.s_[: 3 + i % 5] for i in range(67)]
    records = [(TS[own], YS[own] + i / 9, US[own]) for i, own in enumerate(rows)]
    stack = cdf.Data.stack([cdf.Data(*record) for record in records])
    estimates = cdf.filter(model_of(OSCILLATOR), cdf.EKF(solver=cdf.RK4(80)), stack)
    for estimate, record in zip(estimates, records, strict=True):
        np.testing.assert_allclose(estimate.mean, kalman(OSCILLATOR, *record).mean, atol=1e-6)

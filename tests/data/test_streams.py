"""Merging streams that have their own clocks, and stacking records of different lengths."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linear import KEY, METHODS, OSCILLATOR, TS, US, YS, kalman, model_of, over, tolerance

import cdfilter_jax as cdf

NAN = np.nan
FAST = cdf.Data([0, 1, 2, 3], [10, 11, 12, 13], channel_names=["level"])
LAB = cdf.Data([1, 1, 2.5], [7, 8, 9])


def test_each_input_keeps_its_own_hold():
    """The ramp gives 8 and the switch 1. Midway, they have given 2 and 1."""
    ramp = cdf.Data([0, 4], [NAN, NAN], {"ramp": [0.0, 4]}, hold="linear")
    data = cdf.Data.merge(ramp, cdf.Data([0, 1, 2], None, {"switch": [0.0, 1, 0]}))
    given = cdf.Data(data.ts, data.ys, data.us, hold={"ramp": "linear", "switch": "zero"})
    model = cdf.Model(both_inputs, 0, lambda t, x, u, p: x, 1, cdf.Gaussian(0, 0))
    for record in data, given:
        np.testing.assert_allclose(cdf.filter(model, cdf.EKF(), record).mean[2:, 0], [3, 9])


def both_inputs(t, x, u, p):
    return u["ramp"] + u["switch"] + 0 * x


@over({"breakpoints": cdf.EKF(), "MHE": cdf.MHE(2), "EnKF": cdf.EnKF(10)}, quick=[])
def test_a_whole_number_input_stays_whole_beside_a_ramp(method):
    """The gear picks a gain, which it could not do as a float."""
    us, hold = (np.array([0.0, 2, 2]), np.array([1, 0, 0])), ("linear", "zero")
    model = cdf.Model(
        lambda t, x, u, p: u[0] * p[u[1]] + 1e-30 * jnp.sin(x),
        1e-6,
        lambda t, x, u, p: x,
        1,
        cdf.Gaussian(0, 1e-12),
        jnp.array([1.0, 10]),
        breakpoints=[0.5],
    )
    found = cdf.filter(model, method, cdf.Data([0, 1, 2], [NAN] * 3, us, hold=hold), key=KEY)
    np.testing.assert_allclose(found.mean[:, 0], [0, 10, 12], atol=1e-4)
    drawn = cdf.simulate(model, [0, 1, 2], us, hold=hold, key=KEY)
    np.testing.assert_allclose(drawn.xs[:, 0], [0, 10, 12], atol=1e-4)


def test_a_forecast_that_starts_late_names_the_gap():
    model = cdf.Model(lambda t, x, u, p: u + 0 * x, 0, lambda t, x, u, p: x, 1, cdf.Gaussian(0, 0))
    state = cdf.init(model, cdf.EKF(), 2.0)
    with pytest.warns(UserWarning, match=r"gap from the state's t = 2 to `ts\[0\]` = 3"):
        found = cdf.forecast(model, cdf.EKF(), state, ts=[3, 4], us=[5.0, 0])
    np.testing.assert_allclose(found.mean[:, 0], [5, 10])
    with warnings.catch_warnings(action="error"):
        cdf.forecast(model, cdf.EKF(), state, ts=[2, 4], us=[5.0, 0])


def test_channels_stand_side_by_side_and_a_repeated_time_keeps_its_rows():
    data = cdf.Data.merge(cdf.Data([0, 1.5], None, [4, 6]), FAST, LAB)
    assert data.ts.tolist() == [0, 1, 1, 1.5, 2, 2.5, 3]
    expected = [[10, 11, NAN, NAN, 12, NAN, 13], [NAN, 7, 8, NAN, NAN, 9, NAN]]
    np.testing.assert_array_equal(data.ys.T, expected)
    assert data.us.tolist() == [4, 4, 4, 6, 6, 6, 6]
    assert data.channel_names == ("level", "y1")


def test_a_linear_input_keeps_its_ramps_and_its_jump():
    ramp = cdf.Data([0, 2, 2, 2.5], None, {"heat": [[0, 1], [4, 1], [0, 1], [1, 1]]}, hold="linear")
    data = cdf.Data.merge(FAST, ramp, cdf.Data([0, 3], None, {"sun": [0, 6]}, hold="linear"))
    assert (data.ts.tolist(), data.hold) == ([0, 1, 2, 2, 2.5, 3], "linear")
    assert data.us["heat"][:, 0].tolist() == [0, 2, 4, 0, 1, 1]
    assert data.us["sun"].tolist() == [0, 2, 4, 4, 5, 6]


def test_unix_times_stay_apart_in_float32():
    with jax.enable_x64(False):
        data = cdf.Data.merge(*(cdf.Data(1.7e9 + np.array(ts), ts) for ts in ([0, 0.5], [0.25])))
    assert (data._times.precise() - 1.7e9).tolist() == [0, 0.25, 0.5]


def stamped(moments, zone, unit="us", **options):
    when = pd.to_datetime(moments).tz_localize(zone).as_unit(unit)
    frame = pd.DataFrame({"when": when, str(zone): 1.0})
    return cdf.Data.from_frame(frame, "when", str(zone), **{"time_unit": "min", **options})


def test_frames_merge_by_the_instant_whatever_their_zones():
    plant = stamped(["2026-01-01 10:00", "2026-01-01 10:30"], "Europe/Berlin", "s")
    data = cdf.Data.merge(plant, stamped(["2026-01-01 08:50", "2026-01-01 09:30"], "UTC", "ns"))
    assert data.ts.tolist() == [0, 10, 40]
    np.testing.assert_array_equal(data.ys, [[NAN, 1], [1, NAN], [1, 1]])
    assert data._clock.stamps()[0] == np.datetime64("2026-01-01T08:50")


def test_padding_changes_no_estimate_and_no_likelihood():
    lengths = 3, 7, 1
    batch = cdf.Data.stack([cdf.Data(TS[:n], YS[:n], US[:n]) for n in lengths])
    estimates = jax.vmap(lambda data: cdf.filter(model_of(OSCILLATOR), cdf.EKF(), data))(batch)
    for i, n in enumerate(lengths):
        exact = kalman(OSCILLATOR, TS[:n], YS[:n], US[:n])
        expected = exact.mean[np.minimum(np.arange(7), n - 1)]
        np.testing.assert_allclose(estimates.mean[i], expected, atol=1e-6)
        assert estimates.log_likelihood[i] == pytest.approx(exact.log_likelihood, abs=1e-6)


def pump(ts, us=None, **options):
    return cdf.Data(ts, None, us or [1.0], **options)


DAY = ["2026-01-01"]
WRONG = {
    "inputs of stream 1 begin at t = 1": lambda: cdf.Data.merge(FAST, pump([1])),
    "input 'a' must come from one": lambda: cdf.Data.merge(*[pump([0], {"a": [1]})] * 2),
    "'level' more than once": lambda: cdf.Data.merge(FAST, FAST),
    "'numbers', 'zoned": lambda: cdf.Data.merge(FAST, stamped(DAY, "UTC")),
    "'naive datetimes in min', 'zoned": lambda: cdf.Data.merge(
        stamped(DAY, None), stamped(DAY, "UTC")
    ),
    r"`records\[0\]` must be a Data": lambda: cdf.Data.merge([FAST, LAB]),
    "at least one Data": lambda: cdf.Data.stack([]),
    r"records\[1\] differs": lambda: cdf.Data.stack([LAB, cdf.Data([0], [[1, 2]])]),
}


@pytest.mark.parametrize("message", WRONG)
def test_streams_that_do_not_fit_together_are_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        WRONG[message]()


@over(METHODS, quick=["EKF"])
def test_replicates_at_an_event_all_come_before_it(method):
    model = cdf.Model(
        *(lambda t, x, u, p: -x * np.log(2) / 12, 0, lambda t, x, u, p: x, 0.25),
        cdf.Gaussian(0, 0),
        jump=lambda t, x, u, p, dose: x + dose,
    )
    samples, doses = cdf.Data([12, 12], [5.1, 4.9]), cdf.Data([0, 12], None, events=[10, 10])
    found = cdf.filter(model, method, cdf.Data.merge(samples, doses), key=KEY)
    np.testing.assert_allclose(found.mean[1:, 0], [5, 5], atol=tolerance(method))
    assert found.log_likelihood == pytest.approx(-0.491583, abs=tolerance(method))


def test_replicates_share_their_input_and_a_stream_keeps_its_own_order():
    lab = cdf.Data([1, 1, 1], [7, 8, 9])
    pump = cdf.Data([0, 1, 1], [NAN, 4, 5], [10, 20, 30], events=[NAN, 2, 3])
    valve = cdf.Data([0, 1, 1], None, [0, 0, 1])
    data = cdf.Data.merge(lab, pump, valve)
    np.testing.assert_array_equal(data.ys.T, [[NAN, 7, 8, 9, NAN], [NAN, NAN, NAN, 4, 5]])
    np.testing.assert_array_equal(data.events, [NAN, NAN, NAN, 2, 3])
    np.testing.assert_array_equal(data.us, [[10, 20, 20, 20, 30], [0, 0, 0, 0, 1]])


def test_replicates_with_their_own_error_bars_come_before_a_dose():
    assays = cdf.Data([1, 1], [0, 0], {"std": [1, 2]})
    data = cdf.Data.merge(assays, cdf.Data([1], None, events=[9]))
    np.testing.assert_array_equal([data.events, data.us["std"]], [[NAN, 9], [1, 2]])


def test_integer_nanoseconds_keep_their_gaps_or_are_refused():
    ts = 1_700_000_000_000_000_001 + np.array([0, 1000, 2000])
    walk = cdf.Model(lambda t, x, u, p: 0 * x, 1, lambda t, x, u, p: x, 1, cdf.Gaussian(0, 0))
    frame = pd.DataFrame({"t": ts[::2], "y": NAN})
    data = cdf.Data.merge(cdf.Data.from_frame(frame, "t", "y"), cdf.Data(ts[:2], None, [0, 1]))
    found = cdf.filter(walk, cdf.EKF(), data).to_frame("pandas")
    assert found.iloc[:, 0].tolist() == ts.tolist()
    np.testing.assert_allclose(found["x0_std"] ** 2, [0, 1000, 2000])
    with jax.enable_x64(False), pytest.raises(ValueError, match="subtract the first time"):
        cdf.Data(ts, [1, 2, 3])

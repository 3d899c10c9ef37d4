import dataclasses
import datetime
import decimal
import io
from zoneinfo import ZoneInfo

import dateutil.tz
import jax
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from linear import KEY

import cdfilter_jax as cdf

NAN, BERLIN = np.nan, ZoneInfo("Europe/Berlin")
# The clocks go forward between the second row and the third.
MOMENTS = [datetime.datetime(2026, 3, 29, hour, 30, tzinfo=BERLIN) for hour in (0, 1, 3)]
COLUMNS = {"when": MOMENTS, "level": [2.0, None, 3.0], "pump": [1, 0, 0], "open": [True] * 3}
MAKERS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
TANK = cdf.Model(
    drift=lambda t, x, u, p: u,
    diffusion=1,
    measurement=lambda t, x, u, p: x,
    measurement_cov=1,
    prior=cdf.Gaussian(0, 1),
    state_names=["depth"],
)
METHOD = cdf.EKF(solver=cdf.Euler(1), gate=0.999)


@pytest.fixture(params=MAKERS.values(), ids=MAKERS)
def make(request):
    return request.param


def read(frame, **options):
    return cdf.Data.from_frame(frame, "when", "level", "pump", **{"time_unit": "h", **options})


def test_datetimes_nulls_and_names_are_read(make):
    data = read(make(COLUMNS))
    assert (data.ts.tolist(), data.us.tolist()) == ([0, 1, 2], [1, 0, 0])
    np.testing.assert_array_equal(data.ys, [[2], [NAN], [3]])
    assert data.channel_names == ("level",)
    midnight = datetime.datetime(2026, 3, 29, tzinfo=BERLIN)
    assert read(make(COLUMNS), time_unit="min", origin=midnight).ts.tolist() == [30, 90, 150]


def test_inputs_take_the_shape_of_their_names(make):
    inputs = {"one": "pump", "both": ["pump", "open"]}
    data = cdf.Data.from_frame(make(COLUMNS), time="when", inputs=inputs)
    assert jax.tree.map(np.shape, data.us) == {"one": (3,), "both": (3, 2)}
    assert (data.ts.tolist(), data.ys.shape) == ([0, 3600, 7200], (3, 0))


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        ([5, 6, 8], [5, 6, 8]),
        ([datetime.date(2026, 1, day) for day in (1, 2, 4)], [0, 24, 72]),
        ([datetime.timedelta(minutes=x) for x in (30, 60, 90)], [0.5, 1, 1.5]),
        ([x.replace(tzinfo=None) for x in MOMENTS], [0, 1, 3]),
    ],
)
def test_other_kinds_of_time_and_number(make, times, hours):
    frame = make(COLUMNS | {"when": times, "level": [decimal.Decimal("1.5"), None, None]})
    data = read(frame)
    assert (data.ts.tolist(), data.ys[0, 0]) == (hours, 1.5)
    back = nw.from_native(cdf.filter(TANK, METHOD, data).to_frame())["when"].to_list()
    dates = type(times[0]) is datetime.date  # pandas has no type for them
    assert list(pd.to_datetime(back)) == list(pd.to_datetime(times)) if dates else back == times


def test_the_estimate_returns_to_the_same_library_and_clock(make):
    """A walk: the mean is 1 after y = 2, then 2 after the pump, with variances 1/2 and 3/2."""
    source = make(COLUMNS)
    frame = cdf.filter(TANK, METHOD, read(source)).to_frame()
    assert type(frame) is type(source)
    table = nw.from_native(frame)
    assert table.schema["when"] == nw.from_native(source).schema["when"]
    assert table["when"].to_list() == MOMENTS
    first = {"depth": 1, "depth_std": 0.5**0.5, "level_innovation": 2}
    first |= {"level_innovation_std": 2**0.5, "level_gated": False}
    assert table.drop("when").rows(named=True)[0] == pytest.approx(first)
    assert table["depth"][1] == pytest.approx(2)
    assert table["level_innovation"].is_null().to_list() == [False, True, False]


@pytest.mark.parametrize("library", MAKERS)
def test_any_estimate_goes_to_any_library(library):
    offset = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
    moments = pd.to_datetime([x.astimezone(offset) for x in MOMENTS]).as_unit("s")
    frame = cdf.filter(TANK, METHOD, read(pd.DataFrame(COLUMNS | {"when": moments})))
    frame = nw.from_native(frame.to_frame(library))
    assert (frame.implementation.value, frame["when"].to_list()) == (library, MOMENTS)
    particles = cdf.ParticleFilter(100, solver=cdf.Euler(1))
    plain = cdf.filter(TANK, particles, cdf.Data([0], [0], [0]), key=KEY).to_frame(library)
    assert nw.from_native(plain).columns[::3] == ["time", "y0_innovation"]
    assert 70 < nw.from_native(plain)["effective_size"][0] < 100


def test_a_pandas_index_keeps_its_nanoseconds_in_float32():
    index = pd.DatetimeIndex(["2026-01-01", "2026-06-01", "2026-12-01"]).as_unit("ns")
    frame = pd.DataFrame(COLUMNS, index=index + pd.to_timedelta([1, 2, 3])).drop(columns="when")
    with jax.enable_x64(False):
        data = cdf.Data.from_frame(frame, measurements=["level"], inputs="pump", time_unit="d")
        assert cdf.filter(TANK, METHOD, data).to_frame().index.equals(frame.index)
    named = frame.rename_axis("when").set_index("open", append=True)
    assert read(named, time_unit="d").ts.tolist() == pytest.approx([0, 151, 334])


def test_mixed_offsets_in_a_column_of_objects():
    moments = [x.astimezone(datetime.timezone(x.utcoffset())) for x in MOMENTS]
    assert read(pd.DataFrame(COLUMNS | {"when": moments})).ts.tolist() == [0, 1, 2]


def test_other_dates_do_not_compile_again(make, compilations):
    cdf.filter(TANK, METHOD, read(make(COLUMNS)))
    compilations.clear()
    later = [x + datetime.timedelta(days=9) for x in MOMENTS]
    cdf.filter(TANK, METHOD, read(make(COLUMNS | {"when": later})))
    assert not compilations


def test_a_failure_speaks_in_the_frame_s_names():
    frame = pl.DataFrame(COLUMNS | {"pump": [1e308, 1e308, 0.0], "level": [2.0, None, 3.0]})
    pattern = "Row 2 has when = 2026-03-29T01:30 UTC(?s:.*)depth = 1e.308(?s:.*)level = 3"
    with pytest.raises(cdf.FilterError, match=pattern):
        cdf.filter(TANK, METHOD, read(frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": ["2", "1,5", "3"]}, "'level' must hold numbers; got the text '1,5' in row 1"),
        ({"level": ["2.0", None, "n/a"]}, "'level' .* 'n/a' in row 2"),
        ({"when": ["2026-02-28", "2026-02-30", "2026-03-01"]}, "'2026-02-30' in row 1"),
        ({"when": ["2026-01-01T01:00", "2026-01-01T02:00Z", "2026-01-02"]}, "zone .* row 1"),
        ({"level": MOMENTS}, "'level' must hold numbers; got the .* in row 0"),
        ({"level": [1.0, np.inf, 2.0]}, "'level' must be finite, or null .* row 1"),
        ({"pump": [1, 0, None]}, "'pump' must be filled in every row.* row 2"),
        ({"when": ["01/02/2026"] * 3}, "'when' must hold numbers or datetimes; .* row 0"),
        ({"when": [MOMENTS[0], None, MOMENTS[2]]}, "'when' must be free of nulls; .* row 1"),
        ({"when": ["2026-01-01", "2026-01-02", "Total"]}, "'when' .* 'Total' in row 2"),
        ({"when": [0, 1, None]}, "'when' must be free of nulls .* row 2"),
        ({"when": MOMENTS[::-1]}, "'when' must not decrease; got 2026-03-29T00:30 UTC in row 1"),
        ({"when": [0, 2, 1]}, "'when' must not decrease; got 1.0 in row 2, after 2.0"),
    ],
)
def test_a_bad_cell_is_named_by_column_and_row(make, change, message):
    with pytest.raises(ValueError, match=message):
        read(make(COLUMNS | change))


def test_a_file_with_decimal_commas_is_refused_until_its_reader_is_told():
    text = "when;level;pump\n0;2;1\n1;1,5;0\n"
    with pytest.raises(ValueError, match="'level' .* '1,5' in row 1.* decimal mark"):
        read(pd.read_csv(io.StringIO(text), sep=";"))
    assert read(pd.read_csv(io.StringIO(text), sep=";", decimal=",")).ys.tolist() == [[2], [1.5]]


FRAME = pd.DataFrame(COLUMNS)
WRONG = {
    "`measurements` names the column 'levl'.* Did you mean 'level'": {"measurements": "levl"},
    "distinct; got 'level' twice": {"measurements": ["level", "LEVEL"]},
    "Did you mean 'Level' or 'LEVEL'": {
        "frame": FRAME.rename(columns={"level": "Level", "pump": "LEVEL"})
    },
    "`inputs` names the column 'flow'": {"inputs": ["pump", "flow"]},
    "`time` names the column 't'": {"time": "t"},
    "`time` must name one of the columns": {"time": None},
    "`measurements` must be distinct": {"measurements": ["level", "level"]},
    "got neither": {"measurements": []},
    "`time_unit` must be": {"time_unit": "hours"},
    "`origin` must have a time zone": {"origin": datetime.datetime(2026, 1, 1)},
    "`origin` must be a datetime": {"origin": "2026-01-01"},
    "`origin` needs datetimes": {"time": "open", "origin": MOMENTS[0]},
    "at least one row": {"frame": FRAME[:0]},
    "`frame` must be .* collected": {"frame": pl.LazyFrame(COLUMNS)},
    "`frame` must be .* got 'plant.csv'": {"frame": "plant.csv"},
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_argument_is_named(message):
    arguments = {"frame": FRAME, "time": "when", "measurements": "level"}
    with pytest.raises((ValueError, TypeError), match=message):
        cdf.Data.from_frame(**arguments | WRONG[message])


def test_columns_that_would_share_a_name_are_refused():
    data = cdf.Data.from_frame(FRAME.rename(columns={"when": "depth"}), "depth", "level", "pump")
    with pytest.raises(ValueError, match="Two columns would be named 'depth'"):
        cdf.filter(TANK, METHOD, data).to_frame()


READERS = {
    "pandas": pd.read_csv,
    "polars": pl.read_csv,
    "pyarrow": pyarrow.csv.read_csv,
}
SAVED = {
    "empty-last-row": "when,level,pump\n2026-03-01T00:00,2,1\n2026-03-01T01:30,,0\n,,\n",
    "empty-middle-row": "when,level,pump\n2026-03-01 00:00,2,1\n, ,\n2026-03-01 01:30,,0\n",
    "padded": "When, level, PUMP \n2026-03-01T00:00:00, 2.0, 1\n2026-03-01T01:30:00, , 0\n",
    "offsets": "when,level,pump\n2026-03-01T00:00:00-00:30,2,1\n2026-03-01T04:00:00+02:00,,0\n",
    "marked": "\ufeffwhen,level,pump\n2026-03-01T00:00:00Z,2,1\n2026-03-01T01:30:00.000Z,,0\n",
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_a_file_is_read_as_it_was_saved(reader, text):
    data = read(reader(io.BytesIO(text.encode())))
    assert (data.ts.tolist(), data.us.tolist()) == ([0, 1.5], [1, 0])
    np.testing.assert_array_equal(data.ys, [[2], [NAN]])
    assert len(cdf.filter(TANK, METHOD, data).to_frame()["when"]) == 2


def test_a_row_with_only_a_time_is_kept_and_one_with_only_a_value_is_refused():
    frame = pd.DataFrame({"level": [2.0, NAN, NAN]}, index=pd.Index([0, 1, NAN], name="when"))
    assert cdf.Data.from_frame(frame, measurements="level").ts.tolist() == [0, 1]
    with pytest.raises(ValueError, match="'when' must be free of nulls"):
        cdf.Data.from_frame(frame.fillna(1.0), measurements="level")


def test_text_keeps_its_nanoseconds(make):
    times = [f"2026-03-01T00:00:00.00000000{digit}Z" for digit in (1, 2, 7)]
    assert read(make(COLUMNS | {"when": times}), time_unit="ns").ts.tolist() == [0, 1, 6]


def test_an_origin_beyond_the_range_of_nanoseconds(make):
    stamps = np.array(["2026-01-01", "2026-01-02", "2026-01-03T12"], "M8[ns]")
    origin = datetime.date(1601, 1, 1)
    data = read(make(COLUMNS | {"when": stamps}), time_unit="d", origin=origin)
    days = (datetime.date(2026, 1, 1) - origin).days
    assert data.ts.tolist() == [days, days + 1, days + 2.5]


def test_streams_whose_stamps_cannot_share_a_resolution_are_refused():
    old, new = np.array(["1500-01-01"], "M8[us]"), np.array(["2026-01-01"], "M8[ns]")
    streams = [
        cdf.Data.from_frame(pl.DataFrame({"t": x, n: [1]}), "t", n)
        for x, n in [(old, "a"), (new, "b")]
    ]
    with pytest.raises(ValueError, match="stream 0 lie outside"):
        cdf.Data.merge(*streams)


@pytest.mark.parametrize("library", MAKERS)
@pytest.mark.parametrize(
    "zone",
    [
        datetime.timezone(datetime.timedelta(hours=2), "plant time"),
        datetime.timezone(datetime.timedelta(hours=-3.5), "CET"),
        dateutil.tz.tzoffset("plant", 7200),
        dateutil.tz.gettz("America/New_York"),
    ],
    ids=str,
)
def test_a_zone_with_a_name_of_its_own_comes_back_at_the_same_moments(zone, library):
    frame = pd.DataFrame(COLUMNS | {"when": pd.DatetimeIndex(MOMENTS).tz_convert(zone)})
    written = nw.from_native(cdf.filter(TANK, METHOD, read(frame)).to_frame(library=library))
    assert [x.timestamp() for x in written["when"]] == [x.timestamp() for x in MOMENTS]


HOUR = np.timedelta64(1, "h")
WITH_A_UNIT = {
    "dt": lambda state: cdf.predict(TANK, METHOD, state, u=0.0, dt=HOUR),
    "dt-python": lambda state: cdf.predict(TANK, METHOD, state, u=0.0, dt=datetime.timedelta(1)),
    "dt-pandas": lambda state: cdf.predict(TANK, METHOD, state, u=0.0, dt=pd.Timedelta("1h")),
    "t": lambda state: cdf.predict(TANK, METHOD, state, MOMENTS[0], 0.0),
    "t-init": lambda state: cdf.init(TANK, METHOD, np.datetime64("2026-01-01")),
    "ts": lambda state: cdf.Data(pl.Series([datetime.timedelta(1)]), [1]),
    "ts-list": lambda state: cdf.forecast(TANK, METHOD, state, [HOUR]),
    "ts-zoned": lambda state: cdf.Data(FRAME["when"], [1, 2, 3]),
    "us": lambda state: cdf.Data([0], [1], np.array([HOUR])),
    "max_step": lambda state: cdf.Adaptive(max_step=HOUR),
    "params": lambda state: dataclasses.replace(TANK, params={"delay": HOUR}),
    "breakpoints": lambda state: dataclasses.replace(TANK, breakpoints=[HOUR]),
}


@pytest.mark.parametrize("case", WITH_A_UNIT)
def test_a_time_with_a_unit_of_its_own_is_asked_for_the_model_s(case):
    with pytest.raises(TypeError, match=f"`{case.partition('-')[0]}` .* the model's unit of time"):
        WITH_A_UNIT[case](cdf.init(TANK, METHOD, 0))


def test_integer_inputs_and_covariates_can_index(make):
    frame = make({"t": [0, 1, 2], "y": [NAN] * 3, "gear": [1, 0, 0], "arm": [2, 2, 2]})
    data = cdf.Data.from_frame(frame, "t", "y", "gear", covariates="arm")
    model = dataclasses.replace(TANK, drift=lambda t, x, u, p: p[u], params=np.array([3.0, 5]))
    np.testing.assert_allclose(cdf.filter(model, METHOD, data).mean[:, 0], [0, 5, 8])
    assert model.params[data.covariates["arm"] - 1] == 5


@pytest.mark.parametrize(("index", "time"), [("id", "t"), (["id", "t"], "t"), (["id", "t"], None)])
def test_subjects_may_be_a_level_of_the_index(index, time):
    frame = pd.DataFrame({"id": [7, 9, 7], "t": [0, 1, 2], "y": [1, 2, 3]}).set_index(index)
    subjects = cdf.Data.from_groups(frame, "id", time, "y")
    assert {name: x.ts.tolist() for name, x in subjects.items()} == {7: [0, 2], 9: [1]}


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("time;heater;inside\n0;1;20\n", "`sep=';'`"),
        ("time\theater\tinside\n0\t1\t20\n", r"`sep='\\t'`"),
        ("House 7\ntime,heater,inside\n0,1,20\n", "`skiprows=1`"),
        ("House 7,,\nin °C,,\ntime,heater,inside\n0,1,20\n", "`skiprows=2`"),
    ],
)
def test_a_file_that_was_read_wrongly_gets_advice(text, advice):
    with pytest.raises(ValueError, match=advice):
        cdf.Data.from_frame(pd.read_csv(io.StringIO(text)), "time", "inside", "heater")


def test_day_numbers_are_not_silently_taken_for_hours(make):
    with pytest.warns(UserWarning, match="holds numbers and no datetimes"):
        cdf.Data.from_frame(make({"t": [46055.0, 46055.5], "y": [1, 2]}), "t", "y", time_unit="h")


def test_a_clock_that_restarts_is_named_beside_sorting(make):
    with pytest.raises(ValueError, match=r"Sort the frame.*clock restarts"):
        cdf.Data.from_groups(make({"id": [1] * 3, "t": [0, 4, 0], "y": [1, 2, 3]}), "id", "t", "y")


def test_a_row_of_totals_is_no_subject(make):
    columns = {"t": [0, 1, 0, 1], "y": [1, 2, 3, 6]}
    with pytest.raises(ValueError, match=r"'Total'.*summary"):
        cdf.Data.from_groups(make(columns | {"id": ["a", "a", "b", "Total"]}), "id", "t", "y")
    with pytest.warns(UserWarning, match=r"'Summe'.*summary"):
        cdf.Data.from_groups(make(columns | {"id": ["1", "1", "2", "Summe"]}), "id", "t", "y")

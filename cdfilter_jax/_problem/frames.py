"""Reads and writes the columns of pandas, Polars and Arrow frames."""

import dataclasses
import datetime
import decimal
import difflib
import importlib.util
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Bool, Float, PyTree, Shaped

from .checks import check_choice, describe
from .clock import UNITS, Clock, Stamps, in_unit

Column = Float[np.ndarray, " N"]

_LIBRARIES = ("pandas", "polars", "pyarrow")
_READABLE = re.compile(  # a number, or an ISO date
    r"\s*([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|\d{4}-\d\d-\d\d[\d T:.Z+-]*)\s*", re.ASCII
)
_READ_AS_NUMBERS = (
    "Have the file's reader parse it, by naming its decimal mark and its null values."
)
_READ_AS_TIMES = "Have the file's reader parse it, by naming its format."


def as_list(names: Any) -> list[Any]:
    """One column's name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _refuse(name: Any, values: Any, bad: Bool[np.ndarray, " N"], need: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise ValueError(f"Column {name!r} must be {need}; got {values[row]} in row {row}.")


def _refuse_cells(name: Any, cells: list[Any], wrong: list[int], need: str, fix: str) -> NoReturn:
    """One stray cell makes a reader take a whole column for text, so that cell is named."""
    strays = [i for i in wrong if not (isinstance(cells[i], str) and _READABLE.fullmatch(cells[i]))]
    row = (strays or wrong)[0]
    kind = "the text" if isinstance(cells[row], str) else f"the {type(cells[row]).__name__}"
    raise ValueError(
        f"Column {name!r} must hold {need}; got {kind} {cells[row]!r} in row {row}. {fix}"
    )


def _cells(series: nw.Series[Any]) -> list[Any]:
    nulls = series.is_null().to_list()
    return [None if null else cell for cell, null in zip(series.to_list(), nulls, strict=True)]


def _numbers(
    name: Any, series: nw.Series[Any], need: str = "numbers", fix: str = _READ_AS_NUMBERS
) -> Column:
    """A column as floats, with NaN for null."""
    if (values := series.to_numpy()).dtype.kind in "biuf":
        return values.astype(float)
    cells, real = _cells(series), numbers.Real | decimal.Decimal | np.bool_ | None
    if wrong := [row for row, cell in enumerate(cells) if not isinstance(cell, real)]:
        _refuse_cells(name, cells, wrong, need, fix)
    return np.array([np.nan if cell is None else float(cell) for cell in cells])


def _in_utc(moment: Any) -> tuple[np.datetime64, bool]:
    """A date or a datetime as NumPy's, and whether it had a zone."""
    zoned = getattr(moment, "tzinfo", None) is not None
    if zoned:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(getattr(moment, "asm8", moment)), zoned  # pandas has nanoseconds


def _stamps(name: Any, series: nw.Series[Any]) -> tuple[Stamps | None, str | None]:
    """A column's datetimes or durations and their zone, or None if it holds something else."""
    dtype, zone = series.dtype, None
    if isinstance(dtype, nw.Datetime) and (zone := dtype.time_zone):
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if isinstance(dtype, nw.Datetime | nw.Duration) or dtype == nw.Date:
        stamps = series.to_numpy()
        if stamps.dtype.kind in "mM":
            return stamps, zone
    if dtype.is_numeric():
        return None, None
    cells = _cells(series)
    if not any(isinstance(cell, datetime.date) for cell in cells):
        return None, None
    if wrong := [row for row, cell in enumerate(cells) if not isinstance(cell, datetime.date)]:
        _refuse_cells(name, cells, wrong, "datetimes", _READ_AS_TIMES)
    moments, zoned = zip(*map(_in_utc, cells), strict=True)
    _refuse(name, cells, np.array(zoned) != zoned[0], "in a time zone in every row or in none")
    return np.array(moments), "UTC" if zoned[0] else None


def _origin(origin: Any, stamps: Stamps, zone: str | None) -> Any:
    """The stamp at which t is zero."""
    if stamps.dtype.kind == "m" and origin is None:
        return np.timedelta64(0, "s")
    if origin is None:
        return stamps[0]
    if stamps.dtype.kind != "M" or not isinstance(origin, datetime.date | np.datetime64):
        raise TypeError(
            f"`origin` must be a datetime, for a column of datetimes; got {describe(origin)}."
        )
    moment, zoned = _in_utc(origin)
    if zoned != (zone is not None):
        raise ValueError(
            f"`origin` must have a time zone if and only if the column has one; got {origin}."
        )
    return moment


class Reader:
    """A frame, whose columns are checked as they are read. Rows are counted from 0."""

    def __init__(self, frame: Any) -> None:
        self._frame = nw.from_native(frame, eager_only=True, pass_through=True)
        if not isinstance(self._frame, nw.DataFrame):
            raise TypeError(
                "`frame` must be a pandas or Polars DataFrame or an Arrow Table, read and "
                f"collected; got {describe(frame)}."
            )
        if not len(self._frame):
            raise ValueError("`frame` must have at least one row; got none.")

    def _column(self, argument: str, name: Any) -> nw.Series[Any]:
        known = self._frame.columns
        if name not in known:
            folded = {str(column).casefold(): column for column in known}
            close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
            raise ValueError(
                f"`{argument}` names the column {name!r}, but the frame has only {known}."
                + (f" Did you mean {folded[close[0]]!r}?" if close else "")
            )
        return self._frame.get_column(name)

    def _time_column(self, time: Any) -> tuple[Clock, nw.Series[Any]]:
        library, index = self._frame.implementation.value, nw.maybe_get_index(self._frame)
        if index is not None and time not in self._frame.columns:
            named = time is not None and time in index.names
            if named or (time is None and index.nlevels == 1 and not _counts_rows(index)):
                level = index.get_level_values(time) if named else index
                series = nw.from_native(level.to_series(), series_only=True)
                return Clock(level.name or "time", library, indexed=True), series
        if time is None:
            raise ValueError(
                f"`time` must name one of the columns {self._frame.columns}, since the frame has "
                "no index of times; got None."
            )
        return Clock(time, library), self._column("time", time)

    def times(self, time: Any, unit: str, origin: Any) -> tuple[Column, Clock]:
        """The times as numbers, and the clock that they came from."""
        check_choice("time_unit", unit, *UNITS)
        clock, series = self._time_column(time)
        stamps, zone = _stamps(clock.name, series)
        if stamps is None:
            order = ts = _numbers(clock.name, series, "numbers or datetimes", _READ_AS_TIMES)
            _refuse(clock.name, ts, ~np.isfinite(ts), "free of nulls and infinities")
            if origin is not None:
                raise ValueError(f"`origin` needs datetimes, but {clock.name!r} holds numbers.")
        else:
            _refuse(clock.name, stamps, np.isnat(stamps), "free of nulls")
            order, clock = stamps, clock.with_stamps(stamps, unit, zone)
            ts = in_unit(stamps - _origin(origin, stamps, zone), unit)
        if (falls := order[1:] < order[:-1]).any():
            row = int(np.argmax(falls)) + 1
            before, now = map(str if stamps is None else clock.show, order[row - 1 : row + 1])
            naive = stamps is not None and stamps.dtype.kind == "M" and zone is None
            raise ValueError(
                f"Column {clock.name!r} must not decrease; got {now} in row {row}, after {before}. "
                "Sort the frame by it"
                + (", or give it its time zone if the clocks went back." if naive else ".")
            )
        return ts, clock

    def measurements(self, names: list[Any]) -> Float[np.ndarray, "N ny"] | None:
        """The channels side by side, with NaN for null."""
        columns = [_numbers(name, self._column("measurements", name)) for name in names]
        for name, values in zip(names, columns, strict=True):
            _refuse(name, values, np.isinf(values), "finite, or null where nothing was measured")
        return np.column_stack(columns) if columns else None

    def inputs(self, names: Any) -> PyTree:
        """`(N,)` for a name, `(N, k)` for a list of names, and a dict for a dict of either."""
        if isinstance(names, Mapping):
            return {key: self.inputs(value) for key, value in names.items()}
        if isinstance(names, Iterable) and not isinstance(names, str):
            columns = [self.inputs(name) for name in names]
            return np.column_stack(columns) if columns else None
        if names is None:
            return None
        values = _numbers(names, self._column("inputs", names))
        _refuse(names, values, ~np.isfinite(values), "filled in every row, as an input")
        return values


def _counts_rows(index: Any) -> bool:
    """Whether a pandas index is just the numbering that a frame gets by default."""
    return index.name is None and index.dtype.kind in "iu"


def _library(choice: str | None, clock: Clock) -> str:
    if choice is not None:
        check_choice("library", choice, *_LIBRARIES)
    for name in [choice] if choice else [clock.library] if clock.library else _LIBRARIES:
        if importlib.util.find_spec(name):
            return name
    raise ImportError(f"A frame needs {choice or ' or '.join(_LIBRARIES)} to be installed.")


def write(
    ts: Column, clock: Clock, columns: list[tuple[str, Shaped[Any, " N"]]], library: str | None
) -> Any:
    """A frame of the times and the named columns, with null for NaN."""
    backend: Any = _library(library, clock)
    names = [clock.name, *(name for name, _ in columns)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"Two columns would be named {repeated[0]!r}; rename a state or a channel."
        )
    if backend != clock.library:
        clock = dataclasses.replace(clock, name=str(clock.name))
    stamps = clock.stamps()
    if stamps is not None and stamps.dtype.str.endswith("[s]") and backend == "polars":
        stamps = stamps.astype(stamps.dtype.str.replace("[s]", "[ms]"))  # its coarsest
    times = nw.new_series(clock.name, ts if stamps is None else stamps, backend=backend)
    if clock.zone:
        # Each library spells a fixed offset in its own way.
        fixed = backend != clock.library and re.search(r"[+-]\d\d:\d\d$", clock.zone)
        times = times.dt.replace_time_zone("UTC").dt.convert_time_zone(
            "UTC" if fixed else clock.zone
        )
    series = [nw.new_series(name, np.asarray(x), backend=backend) for name, x in columns]
    series = [x.fill_nan(None) if x.dtype.is_float() else x for x in series]
    frame = nw.from_dict(dict(zip([clock.name, *names[1:]], [times, *series], strict=True)))
    return (nw.maybe_set_index(frame, clock.name) if clock.indexed else frame).to_native()

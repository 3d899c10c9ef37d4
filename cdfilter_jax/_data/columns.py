"""Turns one column of a frame into numbers or stamps, or names the cell that prevents it."""

import datetime
import decimal
import numbers
import re
import zoneinfo
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Bool, Float, Shaped

from .clock import Stamps

Column = Float[np.ndarray, " N"]

FIXED_OFFSET = re.compile(r"(UTC)?[+-]\d\d:\d\d")
READ_AS_TIMES = "Have the file's reader parse it, by naming its format."
_READ_AS_NUMBERS = (
    "Have the file's reader parse it, by naming its decimal mark and its null values."
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan", re.ASCII | re.IGNORECASE)
_ISO_8601 = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)(?:[T ](?P<time>\d\d:\d\d(?::\d\d(?:[.,]\d{1,9})?)?)"
    r" ?(?P<zone>Z|UTC|(?P<hours>[+-]\d\d)(?::?(?P<minutes>\d\d))?)?)?",
    re.ASCII,
)
_NANOSECOND_YEARS = range(1678, 2262)


def refuse_rows(name: Any, values: Any, bad: Bool[np.ndarray, " N"], need: str) -> None:
    """Raise at the first row that `bad` marks."""
    if bad.any():
        row = int(np.argmax(bad))
        raise ValueError(f"Column {name!r} must be {need}; got {values[row]} in row {row}.")


def _refuse_cell(name: Any, cells: list[Any], row: int, need: str, fix: str) -> NoReturn:
    kind = "the text" if isinstance(cells[row], str) else f"the {type(cells[row]).__name__}"
    raise ValueError(
        f"Column {name!r} must hold {need}; got {kind} {cells[row]!r} in row {row}. {fix}"
    )


def cells_of(series: nw.Series[Any]) -> list[Any]:
    """The cells, with text stripped of its padding, and None for null and for blank text."""
    cells = (x.strip() or None if isinstance(x, str) else x for x in series.to_list())
    return [None if null else x for x, null in zip(cells, series.is_null().to_list(), strict=True)]


def as_column(
    name: Any, series: nw.Series[Any], need: str = "numbers", fix: str = _READ_AS_NUMBERS
) -> Column:
    """A column as floats, with NaN for null. Text counts if every cell is a plain number."""
    if (values := series.to_numpy()).dtype.kind in "biuf":
        return values.astype(float)
    cells, real = cells_of(series), numbers.Real | decimal.Decimal | np.bool_ | None
    for row, cell in enumerate(cells):
        if not (_NUMBER.fullmatch(cell) if isinstance(cell, str) else isinstance(cell, real)):
            _refuse_cell(name, cells, row, need, fix)
    return np.array([np.nan if cell is None else float(cell) for cell in cells])


def with_integers(series: nw.Series[Any], values: Column) -> Shaped[np.ndarray, " N"]:
    """Give a column's filled values as integers, if it holds those and JAX's can hold them too."""
    whole = series.dtype.is_integer() and np.abs(values).max() < 2**31
    return values.astype(np.int64) if whole else values


def in_utc(moment: Any) -> tuple[np.datetime64, bool]:
    """A date or a datetime as NumPy's, and whether it had a zone."""
    zoned = getattr(moment, "tzinfo", None) is not None
    if zoned:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(getattr(moment, "asm8", moment)), zoned  # pandas has nanoseconds


def _moment(cell: Any) -> tuple[np.datetime64, bool] | None:
    """`in_utc` for a cell, which may be ISO 8601 text; None if it is no date."""
    if isinstance(cell, datetime.date):
        return in_utc(cell)
    if not (isinstance(cell, str) and (parts := _ISO_8601.fullmatch(cell))):
        return None
    time = (parts["time"] or "00:00").replace(",", ".")
    fine = len(time.partition(".")[2]) > 6 and int(parts["date"][:4]) in _NANOSECOND_YEARS
    try:
        local = np.datetime64(f"{parts['date']}T{time}", "ns" if fine else "us")
    except ValueError:  # such as the 30th of February
        return None
    hours = parts["hours"] or "+00"
    minutes = (60 * int(hours[1:]) + int(parts["minutes"] or 0)) * (-1 if hours[0] == "-" else 1)
    return local - np.timedelta64(minutes, "m"), parts["zone"] is not None


def _zone_name(series: nw.Series[Any], name: str) -> str:
    """A name by which the column's zone can be found again; failing that, UTC."""
    native_zone = getattr(getattr(series.to_native(), "dtype", None), "tz", None)
    if (
        isinstance(native_zone, datetime.tzinfo)
        and (offset := native_zone.utcoffset(None)) is not None
    ):
        name = str(datetime.timezone(offset))
    if FIXED_OFFSET.fullmatch(name):
        return name
    try:
        return zoneinfo.ZoneInfo(name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return "UTC"


def as_stamps(name: Any, series: nw.Series[Any]) -> tuple[Stamps | None, str | None]:
    """A column's datetimes or durations and their zone, or None if it holds something else."""
    dtype, zone = series.dtype, None
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        zone = _zone_name(series, dtype.time_zone)
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if isinstance(dtype, nw.Datetime | nw.Duration) or dtype == nw.Date:
        stamps = series.to_numpy()
        if stamps.dtype.kind in "mM":
            return stamps, zone
    if dtype.is_numeric():
        return None, None
    cells = cells_of(series)
    found = [_moment(cell) for cell in cells]
    if not any(found):
        return None, None
    if None in found:
        refuse_rows(name, cells, np.array([cell is None for cell in cells]), "free of nulls")
        _refuse_cell(name, cells, found.index(None), "datetimes", READ_AS_TIMES)
    moments, zoned = zip(*filter(None, found), strict=True)
    refuse_rows(name, cells, np.array(zoned) != zoned[0], "in a time zone in every row or in none")
    return np.array(moments), "UTC" if zoned[0] else None

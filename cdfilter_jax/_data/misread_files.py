"""Signs that a frame is not the table that its file was meant to hold."""

import re
import warnings
from typing import Any

import narwhals.stable.v2 as nw

_SEPARATORS = ";\t|, "
_TITLE_ROWS = 10
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sums?|means?|averages?|all|overall):?", re.IGNORECASE
)


def reading_advice(frame: nw.DataFrame[Any], name: Any) -> str:
    """Say how to read the file, if that explains why the frame has no column of that name."""
    wanted = str(name).strip().casefold()

    def holds_name(cell: Any) -> bool:
        parts = re.split(f"[{_SEPARATORS}]", str(cell).casefold())
        return wanted == str(cell).strip().casefold() or wanted in (x.strip("\"'") for x in parts)

    top = frame.head(_TITLE_ROWS)
    index = nw.maybe_get_index(top)
    for number, row in enumerate(top.rows()):
        # Under a title of one cell, pandas takes all the other columns for an index.
        label = () if index is None else index[number]
        if any(map(holds_name, (*row, *(label if isinstance(label, tuple) else [label])))):
            return (
                f" That name stands in row {number}, so the file seems to begin with a title. Read "
                f"it with `skiprows={number + 1}`, or whatever its reader calls that."
            )
    for header in map(str, frame.columns):
        separator = next((x for x in _SEPARATORS if x in header), None)
        if separator and (len(frame.columns) == 1 or (separator != " " and holds_name(header))):
            return (
                f" The file seems to be split at the wrong mark. Read it with `sep={separator!r}`."
            )
    return ""


def refuse_summary_row(by: Any, cells: list[Any]) -> None:
    """Refuse a last row such as "Total", which would count as one more record.

    Any other word under numbered records may be a summary in another language, and is warned of.
    """
    *others, last = cells
    if not others or not isinstance(last, str) or last in others:
        return
    numbered = all(re.search(r"\d", str(x)) for x in others) and not re.search(r"\d", last)
    message = (
        f"Column {by!r} has {last!r} in its last row alone, which looks like a summary of the "
        "table and not a record. Drop that row. If it is a record, move it up."
    )
    if _SUMMARY.fullmatch(last):
        raise ValueError(message)
    if numbered and len(set(others)) < len(others):
        warnings.warn(message, stacklevel=4)

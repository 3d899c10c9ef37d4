"""Refuses a request that cannot fit in memory, before anything is compiled or allocated."""

import math
import numbers
from typing import Any

from .._data.checks import check_type, working_dtype

_WORKING_COPIES = 8  # of a filter's state, in a solver's stages and an update


def as_limit(max_bytes: Any) -> float:
    """A positive number of bytes, which may be infinite."""
    check_type("max_bytes", max_bytes, numbers.Real, "a Python number")
    if not max_bytes > 0:
        raise ValueError(f"`max_bytes` must be positive; got {max_bytes}.")
    return float(max_bytes)


def _shown(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 4)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def check_memory(
    limit: float,
    states: int,
    samples: int,
    matrices: int,
    rows: int = 0,
    per_row: int = 0,
    way_out: str = "",
) -> None:
    """Refuse `rows` results of `per_row` floats, with a working state, that exceed the limit.

    The state has `samples` points and `matrices` further floats. `way_out` makes each row smaller.
    """
    width = working_dtype().itemsize
    results = width * rows * per_row
    working = width * _WORKING_COPIES * (states * samples + matrices)
    if results + working <= limit:
        return
    if results > working:
        cause = f"{rows:,} rows of results for {states:,} state(s)"
        advice = f"{way_out}Take the record in parts"
    elif samples > states or matrices != states**2:
        cause, advice = f"{samples:,} samples of {states:,} state(s)", "Use fewer samples"
    else:
        cause, advice = f"the covariance of {states:,} states", "Use fewer states"
    raise ValueError(
        f"This needs about {_shown(results + working)}, mostly for {cause}, and the limit is "
        f"{_shown(limit)}. {advice}, or raise `max_bytes`."
    )

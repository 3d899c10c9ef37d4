"""The tests of a filter's innovations, for one record or many."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.checks import as_count, as_probability
from .._data.records import Names
from .._inference.by_record import Estimates
from .._inference.results import Estimate
from .diagnostics import Diagnostics, diagnose_record
from .populations.pooled import PooledDiagnostics


def diagnose(
    estimate: Estimate | Any, truth: Any = None, *, level: float = 0.95, lags: int = 20
) -> Diagnostics | Any:
    """Test the innovations for bias, size, outliers and whiteness, and score the states.

    Values that are missing or were gated are left out. With `keep="std"`, the normalised errors
    ignore correlations, so their bands are approximate.

    Args:
        estimate: a result of `filter`, outside any JAX transformation. Or many, as `Estimates`, a
            list or a dict.
        truth: the true states `(N, n)`, with NaN where they are unknown, or a `Simulation`. For
            many records, one of those for each.
        level: the probability within each band.
        lags: the most lags in the test of whiteness, counted in a channel's own samples.

    Returns:
        A `Diagnostics`. Many records give one for each, looked up as in `Estimates`, along with
        `ok`, `problems` and `caveats` for all their innovations together, and `to_frame()`.

    Raises:
        ValueError: if the run failed, or there is neither a measurement nor a truth.

    Examples:
        >>> cdf.diagnose(cdf.filter(model, cdf.EKF(), data)).ok
        True
    """
    level, lags = as_probability("level", level), as_count("lags", lags, 1)
    if not isinstance(estimate, Estimates | list | tuple | Mapping):
        return _with_something_to_test([diagnose_record(estimate, truth, level, lags)])[0]
    names = estimate._names if isinstance(estimate, Estimates) else Names.of(estimate)
    if truth is not None and len(truth) != len(names.keys):
        raise ValueError(f"`truth` must hold one for each of the {len(names.keys)} records.")
    items = []
    for index, key in enumerate(names.keys):
        try:
            true_states = None if truth is None else truth[key]
            items.append(diagnose_record(estimate[key], true_states, level, lags))
        except ValueError as error:
            raise ValueError(f"In {names.label(index)}: {error}") from None
    if len({item.estimate.channel_names for item in items}) > 1:
        raise ValueError("The estimates must have the same channels, to be tested together.")
    own_models = isinstance(estimate, Estimates) and estimate._has_own_models
    return PooledDiagnostics(names, _with_something_to_test(items), own_models)


def _with_something_to_test(items: list[Diagnostics]) -> list[Diagnostics]:
    if all(np.isnan(x.standardised).all() and x.accuracy is None for x in items):
        raise ValueError("`estimate` has no measurement to test, and no `truth` was given.")
    return items

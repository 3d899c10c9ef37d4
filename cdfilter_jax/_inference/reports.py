"""The details of errors and warnings about a known result, in the model's own names."""

import traceback
import warnings
from collections.abc import Sequence
from inspect import currentframe
from itertools import takewhile
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._data.clock import Clock
from .._methods.smoothers.line_search import Passes

_MOST_LISTED = 8
_LEAST_EFFECTIVE = 5
_SETTLED = 0.1  # standard deviations


class CollapseWarning(RuntimeWarning):
    """A warning that a particle filter has fewer than 5 effective particles left.

    The estimate is then unsound. A smoother gives it too, for too few distinct ancestors.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=cdf.CollapseWarning):
        ...     method = cdf.ParticleFilter(50, solver=cdf.Euler(1))
        ...     cdf.filter(model, method, cdf.Data([0], [500.0]), key=jax.random.key(0))
        Traceback (most recent call last):
        CollapseWarning: the particles collapsed at row 0 ...
    """


class ConvergenceWarning(RuntimeWarning):
    """A warning that a fit, a posterior's chains or an iterated smoother have not converged.

    A filter gives it too, if its fixed steps are too long for its covariance.

    Examples:
        To make it an error within a block of code:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=cdf.ConvergenceWarning):
        ...     estimate = cdf.smooth(model, cdf.EKF(solver=cdf.RK4(4)), data)
    """


def names_or(names: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    """Give the names, or else x0, x1, … for the letter x."""
    return tuple(names or (f"{letter}{index}" for index in range(count)))


def _of(record: str | None) -> str:
    return "" if record is None else f" of {record}"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED] + ["…"] * (len(items) > _MOST_LISTED))


def _named(names: Sequence[str], values: Any) -> str:
    entries = zip(names, np.asarray(values), strict=True)
    return _listed([f"{name} = {value:.6g}" for name, value in entries if not np.isnan(value)])


def last_estimate(names: Sequence[str] | None, mean: Any, std: Any) -> str:
    """Describe the estimate before a failure."""
    entries = zip(names_or(names, "x", len(mean)), np.asarray(mean), np.asarray(std), strict=True)
    return f"\nLast good estimate: {_listed([f'{x} = {m:.6g} ± {s:.2g}' for x, m, s in entries])}."


def last_state(names: Sequence[str] | None, x: Any) -> str:
    """Describe the simulated state before a failure."""
    return f"\nLast good state: {_named(names_or(names, 'x', len(x)), x)}."


def measured(names: Sequence[str] | None, y: Any) -> str:
    """Describe a row's measurements."""
    return f"\nMeasured there: {_named(names_or(names, 'y', len(y)), y) or 'nothing'}."


def stamped(clock: Clock, row: int) -> str:
    """Describe a row's place in its frame."""
    stamps = clock.stamps()
    return "" if stamps is None else f"\nRow {row} has {clock.name} = {clock.show(stamps[row])}."


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line from which the user has called the library."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(currentframe())
    )
    internal = takewhile(lambda name: name.startswith("cdfilter_jax._"), modules)
    warnings.warn(message, category, stacklevel=1 + len(list(internal)))


def warn_of_collapse(
    sizes: Float[Array, "*rows"] | None,
    ys: Float[Array, "*rows ny"],
    names: Sequence[str] | None,
    first_row: int = 0,
    record: str | None = None,
) -> None:
    """Warn if any measurement left too few effective particles."""
    if sizes is None:
        return
    counts, values = np.ravel(sizes), np.reshape(np.asarray(ys), (np.size(sizes), -1))
    rows = np.flatnonzero((counts < _LEAST_EFFECTIVE) & ~np.isnan(values).all(axis=1))
    if rows.size:
        row, more = rows[0], f" and at {rows.size - 1} later row(s)" if rows.size > 1 else ""
        warn(
            f"the particles collapsed at row {first_row + row}{_of(record)}{more}: their effective "
            f"size fell to {counts[row]:.1f}.{measured(names, values[row])}\nIf a value is an "
            "outlier, set `gate`. Otherwise use more particles, a narrower prior or a Kalman "
            "filter.",
            CollapseWarning,
        )


def warn_of_unplanned_gap(start: float, first: float) -> None:
    """Warn that a forecast's first input also holds from the state's time to its first row."""
    warn(
        f"`us[0]` also holds over the gap from the state's t = {start:.12g} to `ts[0]` = "
        f"{first:.12g}, whatever the input was before.\nTo plan that gap yourself, start `ts` at "
        f"{start:.12g}.",
    )


def warn_of_few_ancestors(sizes: Float[Array, " N"] | None, record: str | None = None) -> None:
    """Warn if the smoothed particles of any row go back to too few of the filter's."""
    counts = np.asarray([] if sizes is None else sizes)
    rows = np.flatnonzero(counts < _LEAST_EFFECTIVE)
    if rows.size:
        warn(
            f"the particles' paths collapsed at {rows.size} row(s), the last of which is row "
            f"{rows[-1]}{_of(record)}: they go back to {np.nanmin(counts):.1f} effective "
            "ancestors, so the variance there is too small.\nSet a shorter `lag`, or use more "
            'particles or `proposal="guided"`.',
            CollapseWarning,
        )


def warn_of_divergence(passes: Passes | None, record: str | None = None) -> None:
    """Warn if an iterated smoother ends on a bound, or its passes have stopped gaining."""
    if passes is None:
        return
    sizes, held = np.asarray(passes.changes), np.argwhere(passes.held)
    if len(held):
        warn(
            f"the smoother's passes end held against a bound, first for state {held[0, 1]} at row "
            f"{held[0, 0]}{_of(record)}. They only clip, so the path may be far from the most "
            "probable one.\nSmooth with `MHE`, which takes the bounds as constraints.",
            ConvergenceWarning,
        )
    elif len(sizes) > 1 and sizes[-1] > max(_SETTLED, 0.9 * sizes[:-1].min()):
        warn(
            f"the smoother's passes do not settle: the last changed a mean{_of(record)} by "
            f"{sizes[-1]:.2g} standard deviations.\nTry more `iterations`, `UKF`, or a narrower "
            "prior.",
            ConvergenceWarning,
        )

"""Figures of estimated states, and of a filter's innovations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Shaped

from .._data.checks import as_probability
from .._fitting.diagnose import diagnose
from .._fitting.diagnostics import Diagnostics, as_truth, check_estimate, half_width
from .._fitting.posterior.mixture import Mixture
from .._inference.results import Estimate
from .._inference.simulate import Simulation
from ._panels import GUIDE, Grid, chosen, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _time_axis(estimate: Estimate | Mixture, axes: Sequence["Axes"]) -> Shaped[np.ndarray, " N"]:
    """Set the axes up for the data's own clock, label the last, and give the times on it."""
    from matplotlib import dates

    clock, stamps = estimate._clock, estimate._clock.stamps()
    if stamps is None or stamps.dtype.kind != "M":
        axes[-1].set_xlabel(f"{clock.name} ({clock.unit})" if clock.unit else str(clock.name))
        return estimate._times.precise()
    for axis in axes:
        locator = dates.AutoDateLocator(clock.zone, minticks=3, maxticks=7)
        axis.xaxis.set(
            major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, clock.zone)
        )
    axes[-1].set_xlabel(f"{clock.name} ({clock.zone})" if clock.zone else str(clock.name))
    return stamps


def _with_jumps(times: Grid, before: Any, after: Any) -> tuple[Grid, Grid]:
    """Follow each row by its value after any jump, at the same time."""
    if after is None:
        return times, np.asarray(before)
    return np.repeat(times, 2), np.stack([before, after], axis=1).reshape(2 * len(times), -1)


def _band(estimate: Estimate | Mixture, level: float, times: Grid) -> tuple[Grid, ...]:
    """Give the times, the means, and the band's lower and upper edges."""
    if isinstance(estimate, Mixture):
        return times, estimate.mean, *estimate.quantile([(1 - level) / 2, (1 + level) / 2])
    after = estimate.after_jump
    stds = _with_jumps(times, estimate.std, None if after is None else after.std)[1]
    times, means = _with_jumps(times, estimate.mean, None if after is None else after.mean)
    return times, means, means - half_width(level) * stds, means + half_width(level) * stds


def states(
    estimate: Estimate | Mixture,
    truth: Any = None,
    *,
    which: Any = None,
    level: float = 0.95,
    label: str = "estimate",
    axes: Any = None,
) -> Grid:
    """Draw each state's mean within its band, over the data's own times and names.

    Args:
        estimate: a result of `filter` or `smooth`, or a `Posterior`'s `Mixture`.
        truth: the true states `(N, n)`, with NaN where unknown, or a `Simulation`.
        which: the names or indices of the states to draw; by default all, if there are at most 12.
        level: the probability within the band.
        label: the estimate's name in the legend.
        axes: one for each state. Pass an earlier result to add another estimate to it.

    Returns:
        The Matplotlib axes, one for each state.

    Examples:
        >>> cdf.plot.states(cdf.filter(model, cdf.EKF(), data)).shape
        (1,)
    """
    if isinstance(estimate, Mixture):
        names = estimate.names
    else:
        check_estimate(estimate)
        names = estimate.state_names
    indices, level = chosen(which, names), as_probability("level", level)
    true_after = truth.after_jump if isinstance(truth, Simulation) else None
    truth = None if truth is None else as_truth(estimate, truth)
    axes = panels(axes, len(indices), 1, (9, 1.9), sharex=True)[:, 0]
    times = _time_axis(estimate, axes)
    if truth is not None:
        true_times, truth = _with_jumps(times, truth, true_after)
    times, *curves = _band(estimate, level, times)
    for axis, index in zip(axes, indices, strict=True):
        mean, low, high = (curve[:, index] for curve in curves)
        (line,) = axis.plot(times, mean, linewidth=1.2, label=f"{label}, {100 * level:g}% band")
        axis.fill_between(times, low, high, color=line.get_color(), alpha=0.2, lw=0)
        if truth is not None:
            style = "k." if np.isnan(truth[:, index]).any() else "k-"
            axis.plot(true_times, truth[:, index], style, lw=0.9, markersize=3, label="truth")
        axis.set_ylabel(names[index])
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return axes


def residuals(result: Estimate | Diagnostics, *, which: Any = None, axes: Any = None) -> Grid:
    """Draw each channel's standardised innovations, their autocorrelation and their histogram.

    Args:
        result: a result of `filter` or `diagnose`.
        which: the names or indices of the channels to draw; by default all, if there are at most
            12.
        axes: an array of axes `(channels, 3)`.

    Returns:
        The Matplotlib axes `(channels, 3)`.

    Examples:
        >>> cdf.plot.residuals(cdf.filter(model, cdf.EKF(), data)).shape
        (1, 3)
    """
    checks = result if isinstance(result, Diagnostics) else diagnose(result)
    names, width = checks.estimate.channel_names, half_width(checks.level)
    indices = chosen(which, names)
    axes = panels(axes, len(indices), 3, (3.7, 2.1), width_ratios=[2.2, 1, 1])
    times = _time_axis(checks.estimate, axes[:, 0])
    for (series, lagged, histogram), index in zip(axes, indices, strict=True):
        values, correlations = checks.standardised[:, index], checks.autocorrelation[:, index]
        known = values[~np.isnan(values)]
        series.plot(times, values, ".", markersize=3)
        series.set_ylabel(names[index])
        lagged.bar(np.arange(len(correlations)) + 1, correlations, width=0.5)
        lagged.xaxis.get_major_locator().set_params(integer=True)
        lagged.set_title(f"autocorrelation (p = {checks.whiteness[index]:.2g})", fontsize="medium")
        for side in (-width, width):
            series.axhline(side, **GUIDE)
            lagged.axhline(side / np.sqrt(max(len(known), 1)), **GUIDE)
        if len(known):
            histogram.hist(known, bins=min(40, int(len(known) ** 0.5) + 3), density=True)
        normal = np.linspace(-4, 4, 161)
        histogram.plot(normal, np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=0.9)
    title = f"standardised innovations, {100 * checks.level:g}% band"
    title += " if Gaussian" * bool(checks.caveats)
    axes[0, 0].set_title(title, fontsize="medium")
    axes[0, 2].set_title("density, against N(0, 1)", fontsize="medium")
    axes[-1, 1].set_xlabel("lag (samples)")
    axes[-1, 2].set_xlabel("standard deviations")
    return axes

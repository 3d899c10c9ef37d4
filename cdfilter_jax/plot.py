"""Figures. Each function draws on the given Matplotlib axes, or on new ones, and returns them."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Shaped

from ._data.checks import as_count, as_key, as_probability, check_type
from ._fitting.diagnose import diagnose
from ._fitting.diagnostics import Diagnostics, as_truth, check_estimate, half_width
from ._fitting.populations.predictions import PERCENTILES, individual_curves, predictive_checks
from ._fitting.posterior.mixture import Mixture
from ._fitting.posterior.result import Posterior
from ._fitting.profile import Profile
from ._fitting.result import Fit
from ._inference.reports import names_or
from ._inference.results import Estimate
from ._inference.simulate import Simulation
from ._model.population import structural_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "individual_fits",
    "pairs",
    "predictive_check",
    "profile",
    "progress",
    "residuals",
    "states",
    "traces",
]

_Grid = Shaped[np.ndarray, "..."]

_MOST_PANELS = 12
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


def _grid(axes: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> _Grid:
    if axes is None:
        from matplotlib import pyplot

        figsize = size[0] * columns, size[1] * rows + 0.6
        options |= {"figsize": figsize, "layout": "constrained", "squeeze": False}
        return pyplot.subplots(rows, columns, **options)[1]
    if np.size(axes) != rows * columns:
        raise ValueError(f"`axes` must hold {rows * columns} axes; got {np.size(axes)}.")
    return np.reshape(axes, (rows, columns))


def _chosen(which: Any, names: tuple[str, ...]) -> list[int]:
    if which is None:
        if len(names) > _MOST_PANELS:
            raise ValueError(f"There are {len(names)} panels to draw; pick some with `which`.")
        return list(range(len(names)))
    items = [which] if isinstance(which, str | int) else list(which)
    if not items or any(x not in names and x not in range(len(names)) for x in items):
        raise ValueError(f"`which` must hold names or indices from {names}; got {which}.")
    return [names.index(x) if isinstance(x, str) else x for x in items]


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


def _with_jumps(times: _Grid, before: Any, after: Any) -> tuple[_Grid, _Grid]:
    """Follow each row by its value after any jump, at the same time."""
    if after is None:
        return times, np.asarray(before)
    return np.repeat(times, 2), np.stack([before, after], axis=1).reshape(2 * len(times), -1)


def _band(estimate: Estimate | Mixture, level: float, times: _Grid) -> tuple[_Grid, ...]:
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
) -> _Grid:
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
    indices, level = _chosen(which, names), as_probability("level", level)
    true_after = truth.after_jump if isinstance(truth, Simulation) else None
    truth = None if truth is None else as_truth(estimate, truth)
    axes = _grid(axes, len(indices), 1, (9, 1.9), sharex=True)[:, 0]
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


def residuals(result: Estimate | Diagnostics, *, which: Any = None, axes: Any = None) -> _Grid:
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
    indices = _chosen(which, names)
    axes = _grid(axes, len(indices), 3, (3.7, 2.1), width_ratios=[2.2, 1, 1])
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
            series.axhline(side, **_GUIDE)
            lagged.axhline(side / np.sqrt(max(len(known), 1)), **_GUIDE)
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


def progress(fit: Fit, *, axes: "Axes | None" = None) -> "Axes":
    """Draw how far below the best log-likelihood each start of a fit was, step by step.

    Args:
        fit: a result of `fit`.
        axes: the Matplotlib axes to draw on.

    Returns:
        Those axes, or new ones.

    Examples:
        With the `fit` of that function's example:

        >>> axes = cdf.plot.progress(fit)
    """
    check_type("fit", fit, Fit, "a Fit")
    axis = _grid(axes, 1, 1, (6.5, 3))[0, 0]
    best = max((history.max() for history in fit.history if history.size), default=0)
    for index, history in enumerate(fit.history):
        axis.plot(best - history, ".-", markersize=3, linewidth=1, label=f"start {index + 1}")
    axis.set_yscale("symlog", linthresh=0.01)
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set(xlabel="step", ylabel="log-likelihood below the best", ylim=(-0.002, None))
    if 1 < len(fit.history) <= _MOST_PANELS:
        axis.legend()
    return axis


def profile(curve: Profile, *, axes: "Axes | None" = None) -> "Axes":
    """Draw a profile likelihood, with its cutoff and its interval.

    Args:
        curve: a result of `Fit.profile`.
        axes: the Matplotlib axes to draw on.

    Returns:
        Those axes, or new ones.

    Examples:
        With the `fit` of that function's example:

        >>> axes = cdf.plot.profile(fit.profile("level"))
    """
    check_type("curve", curve, Profile, "a Profile, from `fit.profile(name)`")
    axis = _grid(axes, 1, 1, (5.5, 3))[0, 0]
    axis.plot(curve.values, curve.log_likelihood, ".-")
    axis.axhline(curve.cutoff, **_GUIDE)
    ends = np.where(np.isfinite(curve.interval), curve.interval, curve.values[[0, -1]])
    axis.axvspan(*ends, alpha=0.15, lw=0)
    axis.set(xlabel=curve.name, ylabel="log-likelihood")
    axis.set_title(str(curve), fontsize="medium")
    return axis


def _channel_names(fit: Fit) -> tuple[str, ...]:
    record = fit._objective.records.items[0]
    names = record.channel_names or structural_model(fit.model).channel_names
    return names_or(names, "y", record.ys.shape[1])


def individual_fits(
    fit: Fit, *, which: Any = None, channel: Any = 0, key: Any = None, axes: Any = None
) -> _Grid:
    """Draw each subject's measurements, its own smoothed curve, and that of a typical subject.

    The typical subject has the same covariates and events, no random effects, and no measurements.

    Args:
        fit: a result of `fit`.
        which: the keys or indices of the records to draw; by default, the first 12.
        channel: the name or index of the channel.
        key: a random key, if the fit's method draws.
        axes: one for each record.

    Returns:
        The Matplotlib axes, one for each record.

    Examples:
        With the `fit` of that function's example:

        >>> cdf.plot.individual_fits(fit).shape
        (1,)
    """
    check_type("fit", fit, Fit, "a Fit")
    (names, records, _), channels = fit._objective.records, _channel_names(fit)
    (column,) = _chosen([channel], channels)
    keys = names.keys[:_MOST_PANELS] if which is None else [which] if which in names.keys else which
    if not isinstance(keys, Iterable) or not (keys := list(keys)) or set(keys) - set(names.keys):
        raise ValueError(f"`which` must hold keys or indices of the fit's records; got {which}.")
    indices, columns = [names.keys.index(x) for x in keys], min(len(keys), 4)
    if axes is None:
        grid = _grid(None, -(-len(keys) // columns), columns, (2.9, 2.1), sharey=True).ravel()
        for spare in grid[len(keys) :]:
            spare.remove()
        axes = grid[: len(keys)]
    axes = _grid(axes, len(keys), 1, (0, 0))[:, 0]
    for axis, index, curves in zip(
        axes, indices, individual_curves(fit, indices, key), strict=True
    ):
        axis.plot(curves.ts, curves.typical[:, column], label="typical", **_GUIDE)
        axis.plot(curves.ts, curves.individual[:, column], linewidth=1.2, label="individual")
        record = records[index]
        axis.plot(record._times.precise(), np.asarray(record.ys)[:, column], "k.", label="measured")
        axis.set_title(str(names.keys[index]), fontsize="medium")
    for axis in axes[::columns]:
        axis.set_ylabel(channels[column])
    for axis in axes[-columns:]:
        axis.set_xlabel(str(records[0]._clock.name))
    axes[0].legend(fontsize="small", frameon=False)
    return axes


def predictive_check(
    fit: Fit, *, key: Any, which: Any = None, replicates: int = 200, bins: int = 6, axes: Any = None
) -> _Grid:
    """Draw a visual predictive check: the data's percentiles over time, against simulated ones.

    The whole study is simulated `replicates` times, with new subjects on the same designs. The
    lines are the data's 5th, 50th and 95th percentiles in each bin of time. Under a right model,
    each stays within its band in 95% of the bins.

    Args:
        fit: a result of `fit`.
        key: a random key.
        which: the names or indices of the channels; by default all, if there are at most 12.
        replicates: how many studies to simulate.
        bins: the most bins of time. Each has about the same number of measurements.
        axes: one for each channel.

    Returns:
        The Matplotlib axes, one for each channel.

    Examples:
        With the `fit` of that function's example:

        >>> cdf.plot.predictive_check(fit, key=jax.random.key(0), replicates=20, bins=2).shape
        (1,)
    """
    check_type("fit", fit, Fit, "a Fit")
    key, names = as_key(key, "`predictive_check`"), _channel_names(fit)
    indices, sizes = (
        _chosen(which, names),
        (as_count("replicates", replicates, 2), as_count("bins", bins, 1)),
    )
    checks = predictive_checks(fit, indices, key, *sizes)
    axes = _grid(axes, len(indices), 1, (8, 3.4), sharex=True)[:, 0]
    for axis, index, check in zip(axes, indices, checks, strict=True):
        axis.plot(check.ts, check.ys, ".", color="0.6", markersize=3)
        low, high = np.percentile(check.simulated, [2.5, 97.5], axis=0)
        for place, (percentile, colour) in enumerate(
            zip(PERCENTILES, ["C0", "C3", "C2"], strict=True)
        ):
            axis.fill_between(
                check.centres, low[:, place], high[:, place], color=colour, alpha=0.2, lw=0
            )
            axis.plot(
                check.centres, check.observed[:, place], ".-", color=colour, label=f"{percentile}%"
            )
        axis.set_ylabel(names[index])
    title = "Percentiles of the data, and 95% bands of simulated ones"
    axes[0].legend(title=title, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    axes[-1].set_xlabel(str(fit._objective.records.items[0]._clock.name))
    return axes


def _chosen_parameters(posterior: Posterior, which: Any) -> list[int]:
    check_type("posterior", posterior, Posterior, "a Posterior")
    return _chosen(which, posterior.names)


def traces(posterior: Posterior, *, which: Any = None, axes: Any = None) -> _Grid:
    """Draw each chain's draws in order, and their histogram. Good chains overlap everywhere.

    A red tick marks each transition that diverged, or in which the filter failed.

    Args:
        posterior: a result of `posterior`.
        which: the names or indices of the free numbers; by default all, if there are at most 12.
        axes: an array of axes `(numbers, 2)`.

    Returns:
        The Matplotlib axes `(numbers, 2)`.

    Examples:
        With the `posterior` of that function's example:

        >>> cdf.plot.traces(posterior).shape
        (1, 2)
    """
    indices = _chosen_parameters(posterior, which)
    axes = _grid(axes, len(indices), 2, (4.5, 1.7), width_ratios=[3.5, 1], sharey="row")
    troubled = np.flatnonzero((posterior.diverged | posterior.failed).any(axis=0))
    for (series, histogram), index in zip(axes, indices, strict=True):
        chains = posterior.values[..., index]
        bins = np.histogram_bin_edges(chains, 30)
        for draws in chains:
            series.plot(draws, linewidth=0.5, alpha=0.7)
            histogram.hist(draws, bins, histtype="step", orientation="horizontal")
        series.plot(troubled, 0.03 + 0 * troubled, "r|", transform=series.get_xaxis_transform())
        series.set_ylabel(posterior.names[index])
        histogram.set_title(f"R̂ = {posterior.rhat[index]:.3f}", fontsize="medium")
    axes[-1, 0].set_xlabel("draw")
    axes[-1, 1].set_xlabel("draws of each chain")
    return axes


def pairs(posterior: Posterior, *, which: Any = None, axes: Any = None) -> _Grid:
    """Draw the draws of each two free numbers against each other, and each one's histogram.

    A draw is red if its transition diverged, or the filter failed in it.

    Args:
        posterior: a result of `posterior`.
        which: as in `traces`.
        axes: an array of axes `(numbers, numbers)`, of which the lower triangle is used.

    Returns:
        The Matplotlib axes `(numbers, numbers)`.

    Examples:
        With the `posterior` of that function's example:

        >>> cdf.plot.pairs(posterior).shape
        (1, 1)
    """
    indices = _chosen_parameters(posterior, which)
    axes = _grid(axes, len(indices), len(indices), (2.3, 2.1), sharex="col")
    values = posterior.values.reshape(-1, len(posterior.names))[:, indices].T
    troubled = (posterior.diverged | posterior.failed).ravel()
    for (row, column), axis in np.ndenumerate(axes):
        if column > row:
            axis.set_visible(False)
        elif column == row:
            axis.hist(values[row], 30)
            axis.set_yticks([])
        else:
            x, y = values[column], values[row]
            axis.plot(x, y, ".", markersize=2, alpha=0.25, markeredgewidth=0, rasterized=True)
            axis.plot(x[troubled], y[troubled], "r.", markersize=3)
    for place, index in enumerate(indices):
        axes[-1, place].set_xlabel(posterior.names[index])
        axes[place, 0].set_ylabel(posterior.names[index] if place else "")
    return axes

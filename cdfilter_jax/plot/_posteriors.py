"""Figures of a posterior's draws."""

from typing import Any

import numpy as np

from .._data.checks import check_type
from .._fitting.posterior.result import Posterior
from ._panels import Grid, chosen, panels


def _chosen_parameters(posterior: Posterior, which: Any) -> list[int]:
    check_type("posterior", posterior, Posterior, "a Posterior")
    return chosen(which, posterior.names)


def traces(posterior: Posterior, *, which: Any = None, axes: Any = None) -> Grid:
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
    axes = panels(axes, len(indices), 2, (4.5, 1.7), width_ratios=[3.5, 1], sharey="row")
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


def pairs(posterior: Posterior, *, which: Any = None, axes: Any = None) -> Grid:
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
    axes = panels(axes, len(indices), len(indices), (2.3, 2.1), sharex="col")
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

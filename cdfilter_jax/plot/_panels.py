"""Chooses what a figure shows, and lays out its panels."""

from typing import Any

import numpy as np
from jaxtyping import Shaped

Grid = Shaped[np.ndarray, "..."]

MOST_PANELS = 12
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


def panels(axes: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Grid:
    """Arrange the given axes in a grid, or else make a figure whose panels have that `size`."""
    if axes is None:
        from matplotlib import pyplot

        figsize = size[0] * columns, size[1] * rows + 0.6
        options |= {"figsize": figsize, "layout": "constrained", "squeeze": False}
        return pyplot.subplots(rows, columns, **options)[1]
    if np.size(axes) != rows * columns:
        raise ValueError(f"`axes` must hold {rows * columns} axes; got {np.size(axes)}.")
    return np.reshape(axes, (rows, columns))


def chosen(which: Any, names: tuple[str, ...]) -> list[int]:
    """Turn an argument `which` into indices of the `names`."""
    if which is None:
        if len(names) > MOST_PANELS:
            raise ValueError(f"There are {len(names)} panels to draw; pick some with `which`.")
        return list(range(len(names)))
    items = [which] if isinstance(which, str | int) else list(which)
    if not items or any(x not in names and x not in range(len(names)) for x in items):
        raise ValueError(f"`which` must hold names or indices from {names}; got {which}.")
    return [names.index(x) if isinstance(x, str) else x for x in items]

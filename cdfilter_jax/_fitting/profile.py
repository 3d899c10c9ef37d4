"""Profile likelihood: the best that the other parameters can do as one is moved."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from jaxtyping import Float

from .coordinates import Point
from .diagnostics import half_width
from .objective import Objective

_Points = list[tuple[float, float]]  # the entry of z, and the cost

_MOST_POINTS = 60  # on each side
_MOST_STEPS = 200
_SPACING = 0.4  # in standard errors
_LONGEST, _FARTHEST = 4.0, 60.0  # in z, for a parameter with a limit


@dataclass(frozen=True)
class Profile:
    """A profile likelihood: the best that the other parameters can do at each value of one.

    Attributes:
        name: the parameter's name.
        level: the interval's confidence level.
        values: the parameter's values along the curve, `(points,)`.
        log_likelihood: the curve, `(points,)`. A log prior is included.
        cutoff: the maximum less half the χ² quantile; the interval is where the curve is higher.
        interval: `(lower, upper)`. An end that the curve never reaches is the parameter's own
            limit or infinite, and one beyond which the filter fails is NaN.

    Examples:
        With the `fit` of that function's example:

        >>> print(np.array(fit.profile("level").interval))
        [2.02 3.98]
    """

    name: str
    level: float
    values: Float[np.ndarray, " points"]
    log_likelihood: Float[np.ndarray, " points"]
    cutoff: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        lower, upper = self.interval
        return f"{self.name}: {100 * self.level:g}% interval [{lower:.6g}, {upper:.6g}]"


def trace_profile(
    objective: Objective,
    best: Point,
    index: int,
    std: float,
    level: float,
    value: Callable[[float], float],
) -> Profile:
    """Walk both ways from the best point. `value` turns the entry of z into the parameter."""
    from .search import descend, evaluate  # optax takes a second to import

    moving, least = np.arange(len(best)) != index, objective.cost(best)
    reach, limited = half_width(level), objective.limited[index]

    def best_others(z: Point) -> tuple[Point, float]:
        iterate = evaluate(objective, z)
        if np.isfinite(iterate.cost):
            descent = islice(descend(objective, iterate, moving), _MOST_STEPS)
            iterate = deque([iterate, *descent], 1)[0]
        return iterate.z, iterate.cost

    def refined_end(points: _Points, z: Point) -> tuple[_Points, float]:
        """Add a point at the interpolated end, since the steps away from a limit can be long."""
        end = _crossing([(best[index], least), *points], reach)
        cost = best_others(np.where(moving, z, end))[1]
        if np.isfinite(cost):
            points = sorted([*points, (end, cost)], key=lambda point: abs(point[0] - best[index]))
        return points, _crossing([(best[index], least), *points], reach)

    def walk(side: int) -> tuple[_Points, float]:
        points: _Points = []
        z, depth, step = best, 0.0, _SPACING * std
        longest, overshot = _LONGEST if limited else np.inf, False
        for _ in range(_MOST_POINTS):
            if limited and abs(z[index] - best[index]) > _FARTHEST:
                return points, side * np.inf
            trial, cost = best_others(z + side * step * ~moving)
            deeper = np.sqrt(2 * max(cost - least, 0))
            if deeper > depth + 3 * _SPACING:
                step = longest = step / 2
                overshot = True
                continue
            points.append((trial[index], cost))
            step = min(step * np.clip(_SPACING / max(deeper - depth, 1e-9), 0.5, 3), longest)
            z, depth = trial, deeper
            if depth > reach + _SPACING / 2:
                return refined_end(points, z)
        return points, np.nan if overshot else side * np.inf

    (below, lower), (above, upper) = walk(-1), walk(1)
    places, costs = np.transpose([*below[::-1], (best[index], least), *above])
    values = np.array([value(place) for place in places])
    name, cutoff = objective.parameters[index].name, -least - reach**2 / 2
    return Profile(name, level, values, -costs, cutoff, (value(lower), value(upper)))


def _crossing(points: _Points, reach: float) -> float:
    """Where the root of twice the fall, which is nearly straight, passes `reach`."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    places, costs = np.transpose(points)
    depths = np.sqrt(2 * np.maximum(costs - costs[0], 0))
    rising = depths > np.maximum.accumulate(np.append(-1, depths[:-1]))
    return float(PchipInterpolator(depths[rising], places[rising])(reach))

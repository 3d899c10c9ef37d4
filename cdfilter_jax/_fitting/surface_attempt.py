"""One search that does not trust the gradient, and the verdict on where it ended."""

from itertools import islice

import numpy as np
from jaxtyping import Float

from .attempt import MORE_STEPS, Attempt, Optimiser, Show
from .coordinates import Point
from .objective import Objective
from .search import evaluate, follow, for_noise
from .surface import Surface, SurfaceSearch
from .uncertainty import NEGLIGIBLE, Uncertainty, onto_limit, widths
from .verification import Offsets

_CLOSE = 0.5  # standard errors from the maximum
_DRAWS = 16  # for a mean cost; the searches take those that follow
_DRAWS_APART = 10**6
_AVERAGED = 4  # the last quarter of an optimiser's steps
_REACH = 20  # widths in one unit of the optimiser's
_MOST_NOISE = 2.0  # in log-likelihood; beyond it, the mean of the logarithm has another maximum
_MOST_ROUGHNESS = 0.1  # in a log-likelihood without noise

_ROUGH = (
    "autodiff misses part of the likelihood's gradient, and the likelihood is too rough to climb "
    "without it. If a parameter is the time of a switch, give the Model `breakpoints`. If it is a "
    "threshold, smooth the switch, as with `jax.nn.sigmoid`."
)


class SurfaceAttempt(Attempt):
    """A search on a response surface, for a cost that is noisy or whose gradient is wrong.

    With too many parameters for that, it just follows an optimiser.
    """

    def __init__(self, objective: Objective, start: Point) -> None:
        super().__init__(objective, start)
        self._surface: Surface | None = None
        self._draws = range(_DRAWS if objective.noisy else 1)

    def _costs(self, z: Point) -> Float[np.ndarray, " draws"]:
        return self._objective.costs([(z, draw) for draw in self._draws])

    def _mean_cost(self, z: Point) -> float:
        return float(np.mean(self._costs(z)))

    def run(self, optimiser: Optimiser, steps: int, show: Show) -> None:
        objective = self._objective
        self.cost = objective.cost(self.z)
        if not np.isfinite(self.cost):
            self.why_not_converged = "the filter fails at its start."
            return
        self.costs.append(self.cost)
        if objective.noisy and (optimiser is not None or not objective.is_small):
            self._follow(optimiser or for_noise(steps), steps, show)
            self.fall_back()
        if objective.is_small:
            self._climb(steps, show)
        with objective.progress.phase("judging the result"):
            if objective.is_small and self._settle_on_limits():
                self._climb(steps, show)
            fell_back = self.fall_back()
        self.why_not_converged = self._judge()
        if fell_back and self.why_not_converged is None:
            self.why_not_converged = "the search ended below its start. Go on from nearer `starts`."

    def _note(self, z: Point, cost: float, show: Show) -> None:
        self.z, self.cost = z, cost
        self.costs.append(cost)
        show(cost)

    def _follow(self, optimiser: Optimiser, steps: int, show: Show) -> None:
        """Adam moves each entry alike, which is too far for one that is large but well known."""
        assert optimiser is not None
        objective, units, points = self._objective, np.ones_like(self.z), []
        if objective.is_small:
            units = np.where(
                objective.limited, 1, np.minimum(1, _REACH * widths(objective, self.z))
            )
        for iterate in islice(
            follow(objective, evaluate(objective, self.z), optimiser, units), steps
        ):
            self._note(iterate.z, iterate.cost, show)
            points.append(iterate.z)
        # The lowest of many noisy costs is just the luckiest.
        self.z = np.mean(points[-max(steps // _AVERAGED, 1) :], axis=0)

    def _climb(self, steps: int, show: Show) -> None:
        first_draw = _DRAWS_APART * (1 + int(self.on_limit.any()))
        search = SurfaceSearch(self._objective, self.z, ~self.on_limit, first_draw)
        for z, cost in islice(search, steps):
            self._note(z, cost, show)
        self._surface = surface = search.surface
        self.out_of_steps = surface is not None and not surface.is_final()

    def _settle_on_limits(self) -> bool:
        """Put onto its limit each parameter that belongs there, and say if any does."""
        objective, costs = self._objective, self._costs(self.z)
        if not np.isfinite(costs).all():
            return False
        ceiling = costs.mean() + NEGLIGIBLE + 3 * costs.std() / len(costs) ** 0.5
        for index in np.flatnonzero(objective.limited).tolist():
            place = onto_limit(self._mean_cost, objective.parameters[index], self.z, index, ceiling)
            if place is not None:
                self.on_limit[index] = True
                self.z = place if self._mean_cost(place) <= ceiling else self.z
        return bool(self.on_limit.any())

    def fall_back(self) -> bool:
        """Go back to the start if that is seen to be better, and say whether it was."""
        first, last = self._costs(self.start), self._costs(self.z)
        if np.isfinite(first).all() and np.isfinite(last).all():
            loss = last - first
            worse = loss.mean() > NEGLIGIBLE + 2 * loss.std() / len(loss) ** 0.5
        else:
            worse = np.isfinite(last).sum() < np.isfinite(first).sum()
        if worse:
            self.z, self.on_limit = self.start, np.zeros_like(self.on_limit)
        self.cost = float(np.mean(first if worse else last))
        return bool(worse)

    def log_likelihood(self) -> float:
        """Compute the log-likelihood at `z`. A noisy one is the mean of several draws."""
        return float(np.mean([self._objective.log_likelihood(self.z, i) for i in self._draws]))

    def uncertainty(self) -> Uncertainty:
        if self._surface is None:
            return Uncertainty(np.zeros((len(self.z),) * 2), np.zeros_like(self.on_limit), 0, False)
        return self._surface.uncertainty()

    def offsets(self) -> tuple[Offsets, float]:
        if (surface := self._surface) is None:
            return np.zeros((0, len(self.z))), 0
        return surface.axes.T[surface.convex], float(np.sqrt(max(*surface.curvatures, 0)))

    def _judge(self) -> str | None:
        objective, surface = self._objective, self._surface
        if not objective.is_small:
            return "that cannot be judged for so many parameters and a filter that draws."
        if self.on_limit.all():
            return None
        if surface is None or not np.isfinite(self.cost):
            return "the filter fails at or around the best point. Give the parameters limits."
        distance = max(surface.uncertainty().distance, surface.location_error)
        if self.out_of_steps and not distance < _CLOSE and objective.noisy:
            return f"the log-likelihood can still rise. {MORE_STEPS}"
        resolved = (surface.convex | surface.flat).all() and distance < _CLOSE
        if not objective.noisy:
            return None if resolved and surface.roughness < _MOST_ROUGHNESS else _ROUGH
        hidden = not surface.convex.any() and surface.roughness > NEGLIGIBLE
        if resolved and not hidden and surface.noise < _MOST_NOISE:
            return None
        return (
            f"noise hides the maximum: the log-likelihood varies by ±{surface.noise:.2g} between "
            "runs. Use more particles or members"
            + (", or more `steps`." if self.out_of_steps else ".")
        )

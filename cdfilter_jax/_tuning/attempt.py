"""One search from one start, and the verdict on where it ended."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import optax

from .coordinates import Mask, Point
from .objective import Objective
from .search import Spot, descend, follow, for_noise, resolution, spot_at
from .uncertainty import NEGLIGIBLE, Curvature, examine, hessian_in_noise, onto_limit, probe, widths

_CLOSE = 0.05  # standard errors from the maximum
_CLOSE_IN_NOISE = 0.5
_NOISY_SLACK = 0.1  # in log-likelihood, between two costs with the same random numbers
_AVERAGED = 4  # the last quarter of a noisy search
_NOISY_DRAWS = 16
_REACH = 20  # widths in one unit of the optimiser's
_AHEAD, _LEVEL = 10, 0.01  # steps, and their gain in log-likelihood


class Attempt:
    """Its `z` is the best point so far at any moment, so an interrupt loses nothing."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective = objective
        self.z, self.cost = start, np.inf
        self.costs: list[float] = []
        self.on_limit: Mask = np.zeros(len(start), bool)
        self.shortfall: str | None = "it was interrupted."
        self._gradient = np.zeros_like(start)
        self._curvature: Curvature | None = None

    def run(
        self,
        optimiser: optax.GradientTransformation | None,
        steps: int,
        show: Callable[[float], None],
    ) -> None:
        """Search for at most `steps` steps, and judge the result."""
        objective, spot = self._objective, spot_at(self._objective, self.z)
        if not np.isfinite(spot.cost):
            self.shortfall = "the filter fails at its start."
            return
        self._take(spot)
        if optimiser is None and not objective.noisy:
            path = self._descend(spot)
        else:
            path = follow(objective, spot, optimiser or for_noise(steps), self._scales())
        tail: list[Spot] = []
        for spot in islice(path, steps):
            self._take(spot)
            show(spot.cost)
            if objective.noisy and len(self.costs) > steps - steps // _AVERAGED:
                tail.append(spot)
        if tail:  # the lowest of many noisy costs is just the luckiest
            self.z, self._gradient = np.mean([(x.z, x.gradient) for x in tail], axis=0)
            self.cost = float(np.mean([objective.cost(self.z, i) for i in self._draws()]))
        self._settle()
        self.shortfall = self._judge(len(self.costs) > steps)

    def _take(self, spot: Spot) -> None:
        self.costs.append(spot.cost)
        if spot.cost < self.cost or self._objective.noisy:
            self.z, self.cost, self._gradient = spot

    def _scales(self) -> Point:
        """Adam moves each entry alike, which is too far for one that is large but well known."""
        objective = self._objective
        if not (objective.noisy and objective.is_small):
            return np.ones_like(self.z)
        return np.where(objective.limited, 1, np.minimum(1, _REACH * widths(objective, self.z)))

    def _descend(self, spot: Spot) -> Iterator[Spot]:
        moving = np.ones(len(spot.z), bool)
        while True:
            yield from descend(self._objective, spot, moving)
            if not self._objective.is_small or (escape := self._escape()) is None:
                return
            spot = escape
            yield spot

    def _escape(self) -> Spot | None:
        """A better point where the slope shows none: back from a limit, or off a saddle."""
        objective = self._objective
        hessian = np.nan_to_num(objective.hessian(self.z), posinf=0, neginf=0)
        stranded = np.flatnonzero(objective.limited & (np.abs(np.diag(hessian)) < 1)).tolist()
        found = [
            entry
            for index in stranded
            for side in (-1, 1)
            for entry in probe(objective, self.z, index, side, self.cost + NEGLIGIBLE)
        ]
        curvatures, directions = np.linalg.eigh(hessian)
        if curvatures[0] < -NEGLIGIBLE:
            step = min(1, (-curvatures[0]) ** -0.5) * directions[:, 0]
            places = [self.z + share * step for share in (1, -1, 0.1, -0.1)]
            found += [(place, objective.cost(place)) for place in places]
        place, cost = min(found, key=lambda entry: entry[1], default=(self.z, np.inf))
        if cost > self.cost - max(1e-6, 10 * resolution(self.cost)):
            return None
        spot = spot_at(objective, place)
        return spot if np.isfinite(spot.cost) else None

    def _settle(self) -> None:
        """Put onto its limit each parameter that belongs there."""
        objective = self._objective
        ceiling = objective.cost(self.z) + (_NOISY_SLACK if objective.noisy else NEGLIGIBLE)
        for index in np.flatnonzero(objective.limited).tolist():
            if (place := onto_limit(objective, self.z, index, ceiling)) is None:
                continue
            self.on_limit[index] = True
            if (spot := spot_at(objective, place)).cost <= ceiling:
                self.z = place
                if not objective.noisy:
                    _, self.cost, self._gradient = spot

    def log_likelihood(self) -> float:
        """At `z`. A noisy one is the mean of several draws."""
        return float(np.mean([self._objective.log_likelihood(self.z, i) for i in self._draws()]))

    def _draws(self) -> range:
        return range(_NOISY_DRAWS if self._objective.noisy else 1)

    def curvature(self) -> Curvature:
        """The shape of the cost at `z`."""
        if self._curvature is None:
            objective = self._objective
            if objective.noisy:
                hessian = hessian_in_noise(objective, self.z, ~self.on_limit, self._draws())
            else:
                hessian = objective.hessian(self.z)
            self._curvature = examine(hessian, self._gradient, objective.limited, self.on_limit)
        return self._curvature

    def _judge(self, out_of_steps: bool) -> str | None:
        """Why `z` is not a maximum, if it is not."""
        noisy = self._objective.noisy
        if out_of_steps:
            advice = (
                "Give it more `steps`" + (" or samples" * noisy) + ", or go on from `fit.model`."
            )
        else:
            advice = "No step gains more: the model may be rough or fail nearby, or need float64."
        if not self._objective.is_small:
            if noisy:
                return "that cannot be judged for so many parameters and a filter that draws."
            return None if self._is_level() else f"the log-likelihood can still rise. {advice}"
        curvature = self.curvature()
        if not curvature.distance < (_CLOSE_IN_NOISE if noisy else _CLOSE):
            return f"the maximum is about {curvature.distance:.2g} standard errors away. {advice}"
        if curvature.is_saddle and not noisy:
            return "it ended on a saddle. Try other `starts`."
        return None

    def _is_level(self) -> bool:
        """Whether some steps of L-BFGS would gain next to nothing. It needs no Hessian.

        A search's own last steps do not tell: it may have a tiny rate, or be stuck.
        """
        objective, spot = self._objective, Spot(self.z, self.cost, self._gradient)
        ahead = islice(descend(objective, spot, ~self.on_limit), _AHEAD)
        if gains := [self.cost - found.cost for found in ahead]:
            return gains[-1] < _LEVEL
        return bool((np.abs(self._gradient[~self.on_limit]) < 1).all())

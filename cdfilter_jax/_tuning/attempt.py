"""One search from one start, and the verdict on where it ended."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np
import optax

from .._problem.checks import working_dtype
from .coordinates import Mask, Point
from .objective import Objective
from .search import Spot, descend, follow, resolution, spot_at
from .uncertainty import NEGLIGIBLE, Curvature, examine, onto_limit, probe
from .verification import REACH, Offsets, principal_offsets, random_offsets

Optimiser: TypeAlias = optax.GradientTransformation | None
Show = Callable[[float], None]

MORE_STEPS = "Give it more `steps`, or go on from `fit.model`."

_CLOSE = 0.05  # standard errors from the maximum
_STILL_RISING = 0.1  # in log-likelihood, for each factor e closer to a limit
_SECOND_TRY = 50  # steps
_NUDGE = 1e-3  # in z, to see what has stopped a search that is still on a slope
_AHEAD, _LEVEL = 10, 0.01  # steps, and their gain in log-likelihood


class Attempt:
    """A search along the gradient.

    Its `z` is the best point so far at any moment, so an interrupt loses nothing. `shortfall` says
    why that is not a maximum, or is None.
    """

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective = objective
        self.start, self.z, self.cost = start, start, np.inf
        self.costs: list[float] = []
        self.on_limit: Mask = np.zeros(len(start), bool)
        self.shortfall: str | None = "it was interrupted."
        self.out_of_steps = False
        self._gradient = np.zeros_like(start)
        self._curvature: Curvature | None = None

    @property
    def spot(self) -> Spot:
        """`z`, with its cost and gradient."""
        return Spot(self.z, self.cost, self._gradient)

    def run(self, optimiser: Optimiser, steps: int, show: Show) -> None:
        """Search for at most `steps` steps, and judge the result."""
        objective, spot = self._objective, spot_at(self._objective, self.z)
        if not np.isfinite(spot.cost):
            self.shortfall = "the filter fails at its start."
            return
        self._take(spot)
        units = np.ones_like(self.z)
        path = (
            self._descend(spot) if optimiser is None else follow(objective, spot, optimiser, units)
        )
        for spot in islice(path, steps):
            self._take(spot)
            show(spot.cost)
        self.out_of_steps = len(self.costs) > steps
        with objective.progress.phase("judging the result"):
            self._settle()
            self.shortfall = self._judge()

    def _take(self, spot: Spot) -> None:
        self.costs.append(spot.cost)
        if spot.cost < self.cost:
            self.z, self.cost, self._gradient = spot

    def _descend(self, spot: Spot) -> Iterator[Spot]:
        moving = np.ones(len(spot.z), bool)
        while True:
            yield from descend(self._objective, spot, moving)
            if not self._objective.is_small or (escape := self._escape()) is None:
                return
            spot = escape
            yield spot

    def _escape(self) -> Spot | None:
        """A better point where the slope shows none: back from flat ground, or off a saddle."""
        objective = self._objective
        hessian = np.nan_to_num(objective.hessian(self.z), posinf=0, neginf=0)
        stranded = np.flatnonzero(objective.limited & (np.abs(np.diag(hessian)) < 1)).tolist()
        found = [
            entry
            for index in stranded
            for side in (-1, 1)
            for entry in probe(objective.cost, self.z, index, side, self.cost + NEGLIGIBLE)
        ]
        found += self._from_flat_ground(np.diag(hessian) == 0)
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

    def _from_flat_ground(self, flat: Mask) -> list[tuple[Point, float]]:
        """The end of a search with those parameters back at their start, if any has left it.

        A long step can carry one to where it has no effect, as a switch before the first row.
        """
        back = np.where(flat, self.start, self.z)
        if (back == self.z).all() or not np.isfinite((spot := spot_at(self._objective, back)).cost):
            return []
        *_, end = spot, *islice(descend(self._objective, spot, np.ones_like(flat)), _SECOND_TRY)
        return [(end.z, end.cost)]

    def _settle(self) -> None:
        """Put onto its limit each parameter that belongs there."""
        objective, ceiling = self._objective, self.cost + NEGLIGIBLE
        for index in np.flatnonzero(objective.limited).tolist():
            place = onto_limit(objective.cost, objective.parameters[index], self.z, index, ceiling)
            if place is not None:
                self.on_limit[index], spot = True, spot_at(objective, place)
                if spot.cost <= min(ceiling, self.costs[0] + resolution(self.cost)):
                    self.z, self.cost, self._gradient = spot

    def log_likelihood(self) -> float:
        """At `z`."""
        return self._objective.log_likelihood(self.z)

    def curvature(self) -> Curvature:
        """The shape of the cost at `z`."""
        if self._curvature is None:
            hessian, limited = self._objective.hessian(self.z), self._objective.limited
            self._curvature = examine(hessian, self._gradient, limited, self.on_limit)
        return self._curvature

    def offsets(self) -> tuple[Offsets, float]:
        """Steps from `z` at which to check it, and their length in standard errors."""
        if not self._objective.is_small:
            return random_offsets(self._objective, self.spot, ~self.on_limit), REACH
        offsets = principal_offsets(self.curvature(), self._objective.limited)
        if self.shortfall is not None and (size := np.linalg.norm(self._gradient)) > 0:
            offsets = np.vstack([offsets, _NUDGE * self._gradient / size])
        return offsets, REACH

    def _judge(self) -> str | None:
        single = ", or need float64" if working_dtype() == np.float32 else ""
        stuck = f"No step gains more: the model may be rough or fail nearby{single}."
        advice = MORE_STEPS if self.out_of_steps else stuck
        if (np.abs(self._gradient[self.on_limit]) > _STILL_RISING).any():
            return "the log-likelihood rises without end towards a limit."
        if not self._objective.is_small:
            return None if self._is_level() else f"the log-likelihood can still rise. {advice}"
        curvature = self.curvature()
        if not curvature.distance < _CLOSE:
            return f"the maximum is about {curvature.distance:.2g} standard errors away. {advice}"
        return "it ended on a saddle. Try other `starts`." if curvature.is_saddle else None

    def _is_level(self) -> bool:
        """Whether some steps of L-BFGS would gain next to nothing. It needs no Hessian.

        A search's own last steps do not tell: it may have a tiny rate, or be stuck.
        """
        objective, spot = self._objective, self.spot
        ahead = islice(descend(objective, spot, ~self.on_limit), _AHEAD)
        if gains := [self.cost - found.cost for found in ahead]:
            return gains[-1] < _LEVEL
        return bool((np.abs(self._gradient[~self.on_limit]) < 1).all())

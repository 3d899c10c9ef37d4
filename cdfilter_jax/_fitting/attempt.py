"""One search from one start, and the verdict on where it ended."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np
import optax

from .._data.checks import working_dtype
from .coordinates import Mask, Point
from .objective import Objective
from .search import Iterate, descend, evaluate, follow, resolution
from .uncertainty import NEGLIGIBLE, Uncertainty, onto_limit, probe, uncertainty_from_hessian
from .verification import REACH, Offsets, principal_offsets, random_offsets

Optimiser: TypeAlias = optax.GradientTransformation | None
Show = Callable[[float], None]

MORE_STEPS = "Give it more `steps`, or go on from `fit.model`."

_CLOSE = 0.05  # standard errors from the maximum
_CLOSE_TO_CORNER = 2.0  # the same, by the gradient on one side
_STILL_RISING = 0.1  # in log-likelihood, for each factor e closer to a limit
_SECOND_TRY = 50  # steps
_NUDGE = 1e-3  # in z, to see what has stopped a search whose gradient is not zero
_AHEAD, _LEVEL = 10, 0.01  # steps, and their gain in log-likelihood


class Attempt:
    """A search along the gradient, from one start.

    Its `z` is the best point so far at any moment, so an interrupt loses nothing.
    `why_not_converged` says why that is not a maximum, or is None.
    """

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective = objective
        self.start, self.z, self.cost = start, start, np.inf
        self.costs: list[float] = []
        self.on_limit: Mask = np.zeros(len(start), bool)
        self.why_not_converged: str | None = "it was interrupted."
        self.out_of_steps = False
        self._gradient = np.zeros_like(start)
        self._uncertainty: Uncertainty | None = None

    @property
    def iterate(self) -> Iterate:
        """The point `z`, with its cost and gradient."""
        return Iterate(self.z, self.cost, self._gradient)

    def run(self, optimiser: Optimiser, steps: int, show: Show) -> None:
        """Search for at most `steps` steps, and judge the result."""
        objective, iterate = self._objective, evaluate(self._objective, self.z)
        if not np.isfinite(iterate.cost):
            self.why_not_converged = "the filter fails at its start."
            return
        self._take(iterate)
        show(iterate.cost)
        units = np.ones_like(self.z)
        path = (
            self._descend(iterate)
            if optimiser is None
            else follow(objective, iterate, optimiser, units)
        )
        for iterate in islice(path, steps):
            self._take(iterate)
            show(iterate.cost)
        self.out_of_steps = len(self.costs) > steps
        with objective.progress.phase("judging the result"):
            self._settle()
            self.why_not_converged = self._judge()

    def _take(self, iterate: Iterate) -> None:
        self.costs.append(iterate.cost)
        if iterate.cost < self.cost:
            self.z, self.cost, self._gradient = iterate

    def _descend(self, iterate: Iterate) -> Iterator[Iterate]:
        moving = np.ones(len(iterate.z), bool)
        while True:
            yield from descend(self._objective, iterate, moving)
            if not self._objective.is_small or (escape := self._escape()) is None:
                return
            iterate = escape
            yield iterate

    def _escape(self) -> Iterate | None:
        """Find a better point where the gradient shows none: off a plateau or a saddle."""
        objective = self._objective
        hessian = np.nan_to_num(objective.hessian(self.z), posinf=0, neginf=0)
        stranded = np.flatnonzero(objective.limited & (np.abs(np.diag(hessian)) < 1)).tolist()
        found = [
            entry
            for index in stranded
            for side in (-1, 1)
            for entry in probe(objective.cost, self.z, index, side, self.cost + NEGLIGIBLE)
        ]
        found += self._from_plateau(np.diag(hessian) == 0)
        if objective.may_jump:
            there = uncertainty_from_hessian(
                hessian, self._gradient, objective.limited, self.on_limit
            )
            if not there.distance < _CLOSE:
                found += [x for x in self._around(there) if x[1] < self.cost - _LEVEL]
        curvatures, directions = np.linalg.eigh(hessian)
        if curvatures[0] < -NEGLIGIBLE:
            step = min(1, (-curvatures[0]) ** -0.5) * directions[:, 0]
            places = [self.z + fraction * step for fraction in (1, -1, 0.1, -0.1)]
            found += [(place, objective.cost(place)) for place in places]
        place, cost = min(found, key=lambda entry: entry[1], default=(self.z, np.inf))
        if cost > self.cost - max(1e-6, 10 * resolution(self.cost)):
            return None
        iterate = evaluate(objective, place)
        return iterate if np.isfinite(iterate.cost) else None

    def _from_plateau(self, flat: Mask) -> list[tuple[Point, float]]:
        """Search again with those parameters back at their start, if any has left it.

        A long step can carry one to where it has no effect, as a switch before the first row.
        """
        back = np.where(flat, self.start, self.z)
        if (back == self.z).all() or not np.isfinite(
            (iterate := evaluate(self._objective, back)).cost
        ):
            return []
        *_, end = (
            iterate,
            *islice(descend(self._objective, iterate, np.ones_like(flat)), _SECOND_TRY),
        )
        return [(end.z, end.cost)]

    def _settle(self) -> None:
        """Put onto its limit each parameter that belongs there."""
        objective, ceiling = self._objective, self.cost + NEGLIGIBLE
        for index in np.flatnonzero(objective.limited).tolist():
            place = onto_limit(objective.cost, objective.parameters[index], self.z, index, ceiling)
            if place is not None:
                self.on_limit[index], iterate = True, evaluate(objective, place)
                if iterate.cost <= min(ceiling, self.costs[0] + resolution(self.cost)):
                    self.z, self.cost, self._gradient = iterate

    def log_likelihood(self) -> float:
        """Compute the log-likelihood at `z`."""
        return self._objective.log_likelihood(self.z)

    def uncertainty(self) -> Uncertainty:
        """Find the estimates' covariance at `z`, and how far that is from the maximum."""
        if self._uncertainty is None:
            hessian, limited = self._objective.hessian(self.z), self._objective.limited
            self._uncertainty = uncertainty_from_hessian(
                hessian, self._gradient, limited, self.on_limit
            )
        return self._uncertainty

    def offsets(self) -> tuple[Offsets, float]:
        """Give steps from `z` at which to check it, and their length in standard errors."""
        if not self._objective.is_small:
            return random_offsets(self._objective, self.iterate, ~self.on_limit), REACH
        offsets = principal_offsets(self.uncertainty(), self._objective.limited)
        if self.why_not_converged is not None and (size := np.linalg.norm(self._gradient)) > 0:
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
        uncertainty = self.uncertainty()
        if not uncertainty.distance < _CLOSE and not self._is_on_a_corner():
            return f"the maximum is about {uncertainty.distance:.2g} standard errors away. {advice}"
        return "it ended on a saddle. Try other `starts`." if uncertainty.is_saddle else None

    def _is_on_a_corner(self) -> bool:
        """Test whether a cost that is smooth in pieces has its least value on an edge near here.

        The gradient is not zero there. A place where the model fails is no such edge.
        """
        is_near = self.uncertainty().distance < _CLOSE_TO_CORNER
        if not self._objective.may_jump or self.out_of_steps or not is_near:
            return False
        costs = [cost for _, cost in self._around(self.uncertainty())]
        return all(self.cost - _LEVEL < cost < np.inf for cost in costs)

    def _around(self, uncertainty: Uncertainty) -> list[tuple[Point, float]]:
        """Try points along Newton's step and each principal axis, which may lie past a jump."""
        newton = -uncertainty.cov @ self._gradient
        axes = principal_offsets(uncertainty, self._objective.limited)
        steps = [*(length * newton for length in (0.5, 1, 2)), *axes, *-axes]
        return [(self.z + step, self._objective.cost(self.z + step)) for step in steps]

    def _is_level(self) -> bool:
        """Whether some steps of L-BFGS would gain next to nothing. It needs no Hessian.

        A search's own last steps do not tell: it may have a tiny rate, or be stuck.
        """
        objective, iterate = self._objective, self.iterate
        ahead = islice(descend(objective, iterate, ~self.on_limit), _AHEAD)
        if gains := [self.cost - found.cost for found in ahead]:
            return gains[-1] < _LEVEL
        return bool((np.abs(self._gradient[~self.on_limit]) < 1).all())

"""Runs the searches, and lets the best one's verdict stand only if it passes the checks."""

from functools import partial
from itertools import compress

import numpy as np

from .._solvers.fixed import FixedStepSolver
from .attempt import Attempt, Optimiser
from .coordinates import Point
from .objective import Objective
from .surface_attempt import SurfaceAttempt
from .verification import (
    absent_from_gradient,
    collapse,
    mixed_offsets,
    solver_advice,
    solver_matters,
)

_MOST_REFINEMENT = 8
_MOST_RECONSIDERED = 5
_OTHER_MODES = (
    "some subjects' random effects have several modes, and the best one keeps changing. Try other "
    "`starts`, or fewer effects."
)


class Maximisation:
    """The `attempts`, one from each start, are good at any moment."""

    def __init__(self, objective: Objective, starts: list[Point], goal: str) -> None:
        self._objective, self._goal, self._reconsidered = objective, goal, 0
        self._shown: list[float] = []
        self.attempts = [self._attempt(z) for z in starts]

    @property
    def best(self) -> Attempt:
        """The attempt with the lowest cost."""
        return min(self.attempts, key=lambda attempt: attempt.cost)

    def _attempt(self, z: Point) -> Attempt:
        return (Attempt if self._objective.differentiable else SurfaceAttempt)(self._objective, z)

    def _show(self, number: int, cost: float) -> None:
        start = f"start {number + 1}, " if len(self.attempts) > 1 else ""
        steps, gain = len(self._shown), self._shown[-1] - cost if self._shown else 0
        self._shown.append(cost)
        last = f", step {steps} gained {gain:.2g}" if steps else ""
        self._objective.progress.score(f"{start}{self._goal} {-cost:.8g}{last}")

    def run(self, optimiser: Optimiser, steps: int, check_solver: bool) -> None:
        """Search and check. Where a check fails and another way is open, search on by that."""
        for number, attempt in enumerate(self.attempts):
            self._shown = []
            attempt.run(optimiser, steps, partial(self._show, number))
        while self._needs_another_search(check_solver):
            for number, last in enumerate(self.attempts):
                attempt = self._attempt(last.z)
                attempt.run(optimiser, steps, partial(self._show, number))
                attempt.start, attempt.costs = last.start, last.costs + attempt.costs
                self.attempts[number] = attempt

    def stop(self) -> None:
        """End after an interrupt, at a point that is no worse than its start."""
        if isinstance(best := self.best, SurfaceAttempt):
            best.fall_back()
        best.why_not_converged = "it was interrupted."

    def _needs_another_search(self, check_solver: bool) -> bool:
        """Check the best attempt. A fault that can be cured changes the objective."""
        objective, best = self._objective, self.best
        if objective.restart_mode_search(best.z):
            best.why_not_converged = _OTHER_MODES
            self._reconsidered += 1
            return self._reconsidered <= _MOST_RECONSIDERED
        if best.why_not_converged is not None:
            best.why_not_converged += objective.failures()
            with objective.progress.phase("looking for the cause"):
                if account := collapse(objective, best.start, best.z):
                    best.why_not_converged = account
            if account or best.out_of_steps or (objective.noisy or not np.isfinite(best.cost)):
                return False
        offsets, reach = best.offsets()
        if objective.may_jump:  # each of a population's costs is a search
            offsets = mixed_offsets(offsets)
        with objective.progress.phase("checking the solver"):
            coarse = check_solver and solver_matters(objective, best.z, offsets, reach)
        if coarse:
            best.why_not_converged = solver_advice(objective)
            fixed = isinstance(objective.solver, FixedStepSolver)
            if fixed or not objective.is_small or objective.refinement >= _MOST_REFINEMENT:
                return False
            objective.refinement *= 2
            return True
        if not objective.differentiable:
            return False
        with objective.progress.phase("checking the gradient"):
            absent = absent_from_gradient(objective, best.iterate, offsets, ~best.on_limit)
        if absent.any():
            names = [parameter.name for parameter in compress(objective.parameters, absent)]
            best.why_not_converged = (
                f"autodiff misses part of the likelihood's gradient in {', '.join(names[:8])}. "
                "If a parameter is the time of a switch, give the Model `breakpoints`."
            )
            objective.differentiable = not objective.is_small
        return not objective.differentiable

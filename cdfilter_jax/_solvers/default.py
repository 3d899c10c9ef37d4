"""The solver that runs when none is named: embedded pairs under step-size control."""

from typing import Any, ClassVar, final

import numpy as np

from .._data.checks import check_type
from .base import Solver
from .controlled import ControlledSolver, Settings
from .step_size import Budget

_TOLERANCE = {"float64": (1e-7, 100), "float32": (1e-5, 10)}  # and how far it tightens


@final
class DefaultSolver(ControlledSolver):
    """The default: Tsitouras's pair for moments and sigma points, and stochastic Heun for paths.

    A linear model does not come here: `_dynamics/linear.py` solves it exactly.
    """

    is_named: ClassVar[bool] = False

    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        if paths:
            return Settings(rtol=1e-6, atol=0, budget=Budget(2**14, 2**12))
        rtol, tightening = _TOLERANCE[dtype.name]
        return Settings(rtol, atol=0, budget=Budget(2**16, 2**12, tightening))


def as_solver(solver: Any) -> Solver:
    """Check a `solver` argument, and put the default in place of None."""
    check_type("solver", solver, Solver | None, "a solver such as `RK4(10)`, or None")
    return DefaultSolver() if solver is None else solver

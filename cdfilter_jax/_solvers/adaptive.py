"""The two solvers with error control: the default, and `Adaptive` at the user's tolerances."""

import math
from functools import partial
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._data.checks import as_count, as_setting, as_switch, check_type
from .._numerics.arrays import Vector
from .base import Sde, Solver
from .controlled import ControlledSolver, Settings
from .kvaerno import kvaerno
from .path_steps import PathStep, locally_linear
from .runge_kutta import StepEquation
from .step_size import Budget
from .tsitouras import Stages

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


def _as_max_step(value: Any) -> float | None:
    if value is None or (isinstance(value, float) and value == math.inf):
        return None
    if as_setting("max_step", value) <= 0:
        raise ValueError(f"`max_step` must be positive; got {value}.")
    return float(value)


@final
class Adaptive(ControlledSolver):
    """A solver that chooses its steps to meet the given tolerances, for stiff models too.

    Moments and sigma points take Tsitouras's pair of orders 5 and 4, or Kværnø's implicit pair if
    `stiff`. Sampled paths take stochastic Heun steps, or exact steps of the locally linearised
    model if `stiff`.

    Args:
        rtol: the error of a step, relative to a state's standard deviation plus 1% of its size.
            A sampled path may also err by 1% of the sample's standard deviation.
        atol: an error that is always allowed in a mean or a standard deviation, in the states'
            units. With 0, the steps do not depend on the units.
        stiff: take steps that are stable whatever the rates of decay.
        max_steps: the attempts between two rows after which it reports a failure.
        max_step: the longest step, in the model's unit of time. A pulse in the drift that lasts
            longer than this is never stepped over.

    Raises:
        ValueError: when it runs, if `rtol` is below the precision of the float type.

    Examples:
        >>> method = cdf.EKF(solver=cdf.Adaptive(rtol=1e-5, max_step=0.25))
        >>> print(cdf.filter(model, method, data).mean[:, 0])
        [0.5 1.4 1.4]
    """

    rtol: float = eqx.field(
        default=1e-6, converter=partial(as_setting, "rtol", low=0, high=1), static=True
    )
    atol: float = eqx.field(default=0.0, converter=partial(as_setting, "atol", low=0), static=True)
    stiff: bool = eqx.field(default=False, converter=partial(as_switch, "stiff"), static=True)
    max_steps: int = eqx.field(
        default=2**14, converter=partial(as_count, "max_steps", least=1), static=True, kw_only=True
    )
    max_step: float | None = eqx.field(
        default=None, converter=_as_max_step, static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.rtol == 0:
            raise ValueError("`rtol` must be positive; got 0.")

    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        if self.rtol < (eps := float(jnp.finfo(dtype).eps)):
            raise ValueError(
                f"`rtol` must be at least {eps:.2g} in {dtype}; got {self.rtol}."
                + (" Raise it, or turn on `jax_enable_x64`." if dtype == np.float32 else "")
            )
        budget = Budget(self.max_steps, self.max_steps)
        return Settings(self.rtol, self.atol, budget, self.max_step or math.inf)

    def _pair(self, step: StepEquation) -> tuple[Vector, Vector, Stages | None]:
        return (*kvaerno(step), None) if self.stiff else super()._pair(step)

    def _path_step(self, sde: Sde, n: int) -> tuple[PathStep, int]:
        return (locally_linear, n) if self.stiff else super()._path_step(sde, n)

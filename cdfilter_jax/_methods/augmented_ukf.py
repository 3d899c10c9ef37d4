"""The paper's unscented Kalman filter, with sigma points for the process noise."""

from typing import Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Flag, Moments, Scalar, root
from .._problem.checks import check_choice
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import Ode
from .._solvers.fixed import FixedSteps
from .base import during
from .gaussian import MEAN_WEIGHT
from .unscented import Unscented

Forced = tuple[Float[Array, "*points n"], Float[Array, "*points m"]]
"""A state, and the constant rate dw/dt that pushes it."""


@final
class AugmentedUKF(Unscented):
    """The unscented filter of Nielsen et al., which moves 2 (n + m) + 1 points between rows.

    2n + 1 points start at the state's sigma points and follow dx = f dt. The other 2m start at
    the mean and follow dx = f dt + g dw, each pushed by one noise in one direction. One push
    cannot stand for a whole Wiener path, so it is not exact on linear models; `UKF` is.

    Args:
        solver: `Euler(steps)` or `RK4(steps)`. With none named, the error is controlled.
        alpha, beta, kappa: as in `UKF`. With them, c = α² (n + m + κ).
        increment: `"interval"` spreads one push of √(c Δt) over the time Δt between the rows.
            `"step"` pushes by √(c dt) in every solver step dt, which multiplies the noise's
            variance by the number of steps.
    """

    increment: Literal["interval", "step"] = eqx.field(
        default="interval", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("increment", self.increment, "interval", "step")
        self._pushes()

    def _pushes(self) -> int:
        if self.increment == "interval":
            return 1
        if isinstance(self.solver, FixedSteps):
            return self.solver.steps
        raise ValueError(
            '`increment="step"` needs a `solver` with equal steps, such as `Euler(100)`; got none.'
        )

    def _move(self, system: System, belief: Moments, interval: Interval) -> tuple[Moments, Flag]:
        n, m = len(belief.mean), system.noise_count(interval.start, belief.mean, interval.u)
        rule = self._rule(n + m)
        states = rule.points(belief.mean, jnp.pad(root(belief.cov), ((0, 0), (0, m))))
        rate = jnp.sqrt(self._pushes() / jnp.where(interval.duration > 0, interval.duration, 1))
        pushes = rule.points(jnp.zeros(m, rate.dtype), rate * np.eye(m, n + m, n, rate.dtype))

        def rates(t: Scalar, point: Forced, u: PyTree) -> Forced:
            x, push = point
            return system.drift(t, x, u) + system.push(t, x, u, push), jnp.zeros_like(push)

        def scale(points: Forced) -> Forced:
            xs, pushes = points
            spread = jnp.max(jnp.abs(xs - xs[:1]), axis=0, keepdims=True)
            return spread + MEAN_WEIGHT * self.alpha * jnp.abs(xs), jnp.ones_like(pushes)

        ode = Ode(during(interval, rates), scale, interval.duration, batched=True)
        (states, _), accurate = self.solver.solve(ode, (states, pushes), system.scalariser)
        return Moments(rule.mean(states), rule.cov(states)), accurate

"""The paper's unscented Kalman filter, with sigma points for the process noise."""

from typing import Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.linalg import (
    Flag,
    Linearised,
    Matrix,
    Moments,
    Scalar,
    Vector,
    dense,
    matmul,
)
from .._numerics.sigma_points import SigmaRule
from .._problem.checks import check_choice
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import MEAN_WEIGHT
from .._solvers.fixed import FixedSteps
from .time_update import integrate
from .unscented import Unscented

Forced = tuple[
    Float[Array, "*points n"], Float[Array, "*points m"], Float[Array, "*points n"] | None
]
"""A state, the constant rate dw/dt that pushes it, and where it would be without the push."""


@final
class AugmentedUKF(Unscented):
    """The unscented filter of Nielsen et al., which moves 2 (n + m) + 1 points between rows.

    2n + 1 points start at the state's sigma points and follow dx = f dt. The other 2m start at
    the mean and follow dx = f dt + g dw, each pushed by one noise in one direction. One push
    cannot stand for a whole Wiener path, so it is not exact on linear models; `UKF` is. g is taken
    along the path without the push, as Itô's integral needs. No Jacobian is taken.

    Args:
        solver, gate, joint_gate, iterations: as in `EKF`.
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
            '`increment="step"` needs a `solver` with equal steps, such as `Euler(100)`.'
        )

    def _transition(
        self, system: System, belief: Moments, factor: Matrix, interval: Interval
    ) -> tuple[Linearised, Flag]:
        n, m = len(belief.mean), system.noise_count(interval.start, belief.mean, interval.u)
        rule = self._rule(n + m)
        rate = jnp.sqrt(self._pushes() / jnp.where(interval.duration > 0, interval.duration, 1))
        shrinkage = self._shrinkage(system, rule, belief.mean, factor, interval, rate)
        states = rule.points(belief.mean, jnp.pad(factor, ((0, 0), (0, m))) * shrinkage)
        directions = np.eye(m, n + m, n, rate.dtype)
        pushes = rule.points(jnp.zeros(m, rate.dtype), rate * directions * shrinkage)
        follows = system.follows_state("diffusion", interval.start, belief.mean, interval.u)

        def rates(t: Scalar, point: Forced, u: PyTree) -> Forced:
            x, push, free = point
            rate = system.drift(t, x, u) + system.push(t, x if free is None else free, u, push)
            return rate, jnp.zeros_like(push), None if free is None else system.drift(t, free, u)

        def scale(points: Forced, least: float, steps: Int[Array, ""]) -> Forced:
            xs, pushes, free = points
            spread = jnp.max(jnp.abs(xs - xs[:1]), axis=0, keepdims=True)
            sizes = spread + self.alpha * (MEAN_WEIGHT * jnp.abs(xs) + least)
            return sizes, jnp.ones_like(pushes), None if free is None else sizes

        start = states, pushes, states if follows else None
        (states, *_), accurate = integrate(
            system, self.solver, rates, scale, start, interval, batched=True
        )
        slopes, pushed = jnp.split(rule.slopes(states) / shrinkage, [n], axis=1)
        noise = matmul(pushed, pushed.T) + rule.curvature_cov(states)
        return Linearised(rule.mean(states), slopes, noise), accurate

    def _shrinkage(
        self,
        system: System,
        rule: SigmaRule,
        mean: Vector,
        factor: Matrix,
        interval: Interval,
        rate: Scalar,
    ) -> Float[Array, "1 n+m"] | float:
        """How far to draw each pair of points in, so that its offset or push fits the bounds."""
        diffusion = dense(system.diffusion(interval.start, mean, interval.u))
        reach = jnp.hstack([factor, diffusion * rate * interval.duration])
        centre = system.bounds.centre(mean, matmul(reach, reach.T))
        shrinkage = system.bounds.shrinkage(centre, rule.spread**0.5 * reach)
        return 1.0 if shrinkage is None else shrinkage[None]

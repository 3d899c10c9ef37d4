"""Solvers that take a fixed number of steps between two rows."""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import Block, FastPath, Seed, in_blocks
from .._data.checks import as_count, check_choice
from .._numerics.arrays import Flag, Points, Scalar, Vector, safe_sqrt
from .._numerics.random import random_signs, standard_normal
from .base import TIME_UPDATE, Ode, Sde, Solver

Rates = Callable[[float, PyTree], PyTree]
"""dy/dt, given how far through the step it is, from 0 to 1."""

_BLOW_UP = 100  # less is let pass, since one Euler step is also how to write a discrete map


def _euler_step(y: PyTree, step: Scalar, rates: PyTree) -> PyTree:
    return jax.tree.map(lambda value, rate: value + step * rate, y, rates)


def _within_step(
    function: Callable[..., PyTree], index: Int[Array, ""], count: Scalar
) -> Callable[..., PyTree]:
    """Turn a function of the fraction of the interval into one of the fraction of one step."""
    return lambda node, *rest: function((index.astype(count.dtype) + node) / count, *rest)


class FixedStepSolver(Solver):
    """A one-step method, which is applied `steps` times between two rows."""

    order: ClassVar[int]
    stable_up_to: ClassVar[float]
    """The largest rate of decay, times the step, that the method does not amplify."""

    steps: int = eqx.field(static=True, converter=lambda steps: as_count("steps", steps, 1))
    noise: Literal["gaussian", "two-point"] = eqx.field(
        default="gaussian", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("noise", self.noise, "gaussian", "two-point")

    @abc.abstractmethod
    def _step(self, rates: Rates, step: Scalar, y: PyTree) -> PyTree:
        """Advance y by the time `step`."""

    def unstable_beyond(self) -> float:
        return self.steps * self.stable_up_to * _BLOW_UP ** (1 / (self.order * self.steps))

    def solve(self, ode: Ode, start: PyTree, fast_path: FastPath) -> tuple[PyTree, Flag]:
        steps = self.steps * ode.resolution.refinement
        count = jnp.asarray(steps, ode.duration.dtype)
        step = ode.duration / count

        def take_step(index: Int[Array, ""], y: PyTree, _: None) -> PyTree:
            y = self._step(_within_step(ode.rates, index, count), step, y)
            return y if ode.project is None else _within_step(ode.project, index, count)(1, y)

        end = fast_path.repeat(TIME_UPDATE, take_step, start, steps, batched=ode.batched)
        return end, jnp.array(True)

    def sample(
        self, sde: Sde, starts: Points, seed: Seed, fast_path: FastPath
    ) -> tuple[Points, Flag]:
        steps = self.steps * int(sde.resolution.refinement)
        step = sde.duration / steps
        sqrt_step = safe_sqrt(step)

        def take_step(index: Int[Array, ""], x: Vector, white: Float[Array, " m"]) -> Vector:
            count = jnp.asarray(steps, step.dtype)
            noise = _within_step(sde.noise_increment, index, count)(0, x, sqrt_step * white)
            x = self._step(_within_step(sde.drift, index, count), step, x) + noise
            return _within_step(sde.project, index, count)(1, x)

        def sample_block(points: Points, block: Block) -> Points:
            rows, count, dtype = sde.noise_count, len(points), points.dtype
            if self.noise == "two-point":
                noise = random_signs(seed, steps, rows, count, dtype, block)
            else:
                noise = partial(
                    standard_normal, seed, rows=rows, count=count, dtype=dtype, block=block
                )
            return fast_path.repeat(
                TIME_UPDATE, take_step, points, steps, batched=True, inputs=noise
            )

        return in_blocks(sample_block, starts, sde.sharding), jnp.array(True)


@final
class Euler(FixedStepSolver):
    """Euler's method with fixed steps, x ← x + f Δt + g Δw. Its error is of order Δt.

    For sampled paths this is the Euler–Maruyama method. Nothing checks that the steps are short
    enough, except that a blow-up or a broken covariance is reported.

    Args:
        steps: the number of steps between two rows, whatever the gap.
        noise: `"two-point"` gives sampled paths Δw = ±√Δt, which is much cheaper to draw. The error
            in distribution keeps its order. But k steps can reach only √k standard deviations, so
            use it with tens of steps or more. It holds one bit for each draw of an interval.

    Examples:
        >>> print(cdf.filter(model, cdf.UKF(solver=cdf.Euler(1)), data).mean[:, 0])
        [0.5 1.4 1.4]
    """

    order: ClassVar[int] = 1
    stable_up_to: ClassVar[float] = 2.0

    def _step(self, rates: Rates, step: Scalar, y: PyTree) -> PyTree:
        return _euler_step(y, step, rates(0, y))


@final
class RK4(FixedStepSolver):
    """The classical Runge–Kutta method with fixed steps. Its error is of order Δt⁴.

    A sampled path adds g Δw after each step, with g taken at the step's start. The error of its
    distribution is therefore of order Δt.

    Args:
        steps: the number of steps between two rows, whatever the gap.
        noise: as in `Euler`.

    Examples:
        >>> print(cdf.filter(model, cdf.EKF(solver=cdf.RK4(4)), data).mean[:, 0])
        [0.5 1.4 1.4]
    """

    order: ClassVar[int] = 4
    stable_up_to: ClassVar[float] = 2.96  # the widest reach of its region of stability

    def _step(self, rates: Rates, step: Scalar, y: PyTree) -> PyTree:
        k1 = rates(0, y)
        k2 = rates(0.5, _euler_step(y, step / 2, k1))
        k3 = rates(0.5, _euler_step(y, step / 2, k2))
        k4 = rates(1, _euler_step(y, step, k3))
        weighted = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
        return _euler_step(y, step / 6, weighted)

"""Solvers that take equal steps."""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.linalg import Flag, Scalar, Vector, safe_sqrt
from .._numerics.sampling import Part, Points, Seed, coin_flips, standard_normal
from .._numerics.scalar import Scalariser
from .._problem.checks import as_count, check_choice
from .base import TIME_UPDATE, Ode, Sde, Solver
from .parts import in_parts

Rates = Callable[[float, PyTree], PyTree]
"""dy/dt, given how far through the step it is, from 0 to 1."""

_BLOW_UP = 100  # less is let pass, since one Euler step is also how to write a discrete map


def _moved(y: PyTree, step: Scalar, rates: PyTree) -> PyTree:
    return jax.tree.map(lambda value, rate: value + step * rate, y, rates)


def _within_step(
    function: Callable[..., PyTree], index: Int[Array, ""], count: Scalar
) -> Callable[..., PyTree]:
    """A function of the share of the interval, as one of the share of one of `count` steps."""
    return lambda node, *rest: function((index.astype(count.dtype) + node) / count, *rest)


class FixedSteps(Solver):
    """A one-step rule, applied `steps` times between two rows."""

    order: ClassVar[int]
    stable_up_to: ClassVar[float]
    """The largest rate of decay, times the step, that the rule does not amplify."""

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

    def solve(self, ode: Ode, start: PyTree, scalariser: Scalariser) -> tuple[PyTree, Flag]:
        steps = self.steps * ode.resolution.refinement
        count = jnp.asarray(steps, ode.duration.dtype)
        step = ode.duration / count

        def advance(index: Int[Array, ""], y: PyTree, _: None) -> PyTree:
            return self._step(_within_step(ode.rates, index, count), step, y)

        end = scalariser.repeat(TIME_UPDATE, advance, start, steps, batched=ode.batched)
        return end, jnp.array(True)

    def sample(
        self, sde: Sde, starts: Points, seed: Seed, scalariser: Scalariser
    ) -> tuple[Points, Flag]:
        steps = self.steps * int(sde.resolution.refinement)
        step = sde.duration / steps
        noise_size = safe_sqrt(step)

        def advance(index: Int[Array, ""], x: Vector, white: Float[Array, " m"]) -> Vector:
            count = jnp.asarray(steps, step.dtype)
            push = _within_step(sde.push, index, count)(0, x, noise_size * white)
            return sde.confine(self._step(_within_step(sde.drift, index, count), step, x) + push)

        def move(points: Points, part: Part) -> Points:
            rows, count, dtype = sde.noise_count, len(points), points.dtype
            if self.noise == "two-point":
                noise = coin_flips(seed, steps, rows, count, dtype, part)
            else:
                noise = partial(
                    standard_normal, seed, rows=rows, count=count, dtype=dtype, part=part
                )
            return scalariser.repeat(TIME_UPDATE, advance, points, steps, batched=True, drive=noise)

        return in_parts(move, starts, sde.sharding), jnp.array(True)


@final
class Euler(FixedSteps):
    """Euler's method, or Euler–Maruyama: x ← x + f Δt + g Δw. Its error is of order Δt.

    Args:
        steps: the number of equal steps between two rows. Only a blow-up is noticed.
        noise: `"two-point"` gives sampled paths Δw = ±√Δt, which is much cheaper to draw. The
            error in distribution keeps its order, but few steps give coarse tails.
    """

    order: ClassVar[int] = 1
    stable_up_to: ClassVar[float] = 2.0

    def _step(self, rates: Rates, step: Scalar, y: PyTree) -> PyTree:
        return _moved(y, step, rates(0, y))


@final
class RK4(FixedSteps):
    """The classical Runge–Kutta method, with an error of order Δt⁴.

    A sampled path adds g Δw after each step, with g taken at the step's start. The error of its
    distribution is therefore of order Δt.

    Args:
        steps, noise: as in `Euler`.
    """

    order: ClassVar[int] = 4
    stable_up_to: ClassVar[float] = 2.96  # the widest reach of its region of stability

    def _step(self, rates: Rates, step: Scalar, y: PyTree) -> PyTree:
        k1 = rates(0, y)
        k2 = rates(0.5, _moved(y, step / 2, k1))
        k3 = rates(0.5, _moved(y, step / 2, k2))
        k4 = rates(1, _moved(y, step, k3))
        total = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
        return _moved(y, step / 6, total)

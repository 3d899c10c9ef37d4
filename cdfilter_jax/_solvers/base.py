"""The equations that a solver takes, and what every solver offers.

An equation's functions take the fraction of the interval that has passed, from 0 to 1, and return
rates per unit of time.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import FastPath, Seed
from .._numerics.arrays import Flag, Points, Scalar, Vector
from .._numerics.space import Space
from .probe import ProbedStates

TIME_UPDATE = "time update"

MEAN_WEIGHT = 0.01
"""An error in a mean is judged against the standard deviation plus this much of the mean."""


Scale = Callable[[PyTree, float, Int[Array, ""]], PyTree]
"""`scale(y, least, steps)` is shaped like y, and holds the size against which each entry's error
is judged after so many steps, where no state counts as smaller than `least`."""


class Resolution(NamedTuple):
    """What a problem asks of the steps, beyond the solver's own settings.

    Attributes:
        longest: the largest fraction of the interval that an error-controlled step may cover.
        refinement: how many times shorter than usual the steps are to be. It may be traced where
            only forward derivatives of an `Ode` are taken.
        frequency: gives the highest angular frequency of the equation's waves in time. An error
            estimate cannot see a wave of no amplitude, but the derivative in that amplitude does.
    """

    longest: float
    refinement: Int[Array, ""] | int
    frequency: Callable[[], Scalar] | None = None


class Ode(NamedTuple):
    """The ordinary differential equation dy/dt = rates(fraction, y), over one interval.

    Attributes:
        scale: what its errors are judged against. Only a solver with error control needs it.
        batched: whether y has a leading axis that `rates` is mapped over.
        refactorise: rewrites y in a better conditioned form, which a solver may do between steps.
        project: takes `(fraction, y)`, and puts y back within its bounds after each step.
        keeps_constants: whether those two can change an entry whose rate is zero.
        probed: the states in y whose derivatives need error control of their own.
        drift: gives their rates from `(fraction, x)`.
        zeros: is shaped like y, and marks entries that start at zero, which may spare work.
        newton: takes `(fraction, y, h)`, and gives about the map r ↦ (I - h J)⁻¹ r, for the rates'
            Jacobian J. Without it, an implicit solver forms J itself.
    """

    rates: Callable[[Scalar, PyTree], PyTree]
    scale: Scale | None
    duration: Scalar
    resolution: Resolution
    batched: bool = False
    refactorise: Callable[[PyTree], PyTree] | None = None
    project: Callable[[Scalar, PyTree], PyTree] | None = None
    keeps_constants: bool = False
    probed: ProbedStates | None = None
    drift: Callable[[Scalar, Vector], Vector] | None = None
    zeros: PyTree = None
    newton: Callable[[Scalar, PyTree, Scalar], Callable[[PyTree], PyTree]] | None = None


class Sde(NamedTuple):
    """The stochastic differential equation dx = f dt + g dw, over one interval.

    Attributes:
        drift: gives f from `(fraction, x)`.
        noise_increment: gives g dw from `(fraction, x, dw)`, where dw has `noise_count` entries.
        project: takes `(fraction, x)`, and brings x back within its bounds and its space.
        stopped_drift: is like `drift`, but moves no state beyond its bound.
        space: the space in which the states lie.
        sharding: says how the paths are split over devices.
    """

    drift: Callable[[Scalar, Vector], Vector]
    noise_increment: Callable[[Scalar, Vector, Float[Array, " m"]], Vector]
    project: Callable[[Scalar, Vector], Vector]
    stopped_drift: Callable[[Scalar, Vector], Vector]
    space: Space
    noise_count: int
    duration: Scalar
    resolution: Resolution
    sharding: NamedSharding | None


class Solver(eqx.Module):
    """A numerical integrator. It returns the end state, and False if it gave up on its accuracy."""

    least_paths: ClassVar[int] = 1
    """How many paths the solver wants to see side by side to sample one well."""

    is_named: ClassVar[bool] = True
    """Whether the user has asked for it."""

    def unstable_beyond(self) -> float | None:
        """Give the rate of decay, per interval, that it would blow up; None if it would notice."""
        return None

    @abc.abstractmethod
    def solve(self, ode: Ode, start: PyTree, fast_path: FastPath) -> tuple[PyTree, Flag]:
        """Integrate an ordinary differential equation across its interval."""

    @abc.abstractmethod
    def sample(
        self, sde: Sde, starts: Points, seed: Seed, fast_path: FastPath
    ) -> tuple[Points, Flag]:
        """Draw one independent path from each start `(count, n)` across the interval."""

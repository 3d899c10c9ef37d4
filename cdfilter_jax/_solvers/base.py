"""The equations that a solver takes, and what every solver offers.

An equation's functions take the share of the interval that has passed, from 0 to 1, and return
rates per unit of time.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.linalg import Flag, Scalar, Vector
from .._numerics.sampling import Points, Seed
from .._numerics.scalar import Scalariser

TIME_UPDATE = "time update"

MEAN_WEIGHT = 0.01
"""An error in a mean is judged against the standard deviation plus this share of the mean."""


Scale = Callable[[PyTree, float, Int[Array, ""]], PyTree]
"""`scale(y, least, steps)` is shaped like y, and holds the size against which each entry's error
is judged after so many steps, where no state counts as smaller than `least`."""


class Resolution(NamedTuple):
    """What a problem asks of the steps, beyond the solver's own settings.

    Attributes:
        longest: the largest fraction of the interval that an error-controlled step may cover.
        refinement: how many times shorter than usual the steps are to be. It may be traced where
            only forward derivatives of an `Ode` are taken.
    """

    longest: float
    refinement: Int[Array, ""] | int


class Ode(NamedTuple):
    """dy/dt = rates(share, y). If `batched`, y has a leading axis that `rates` is mapped over.

    Only a solver that controls its error needs the `scale`. `regroup` rewrites y in a better
    conditioned form that means the same, which a solver may do between steps. `fastest_rate()`
    is about that of the quickest mode, which an error estimate misses while the mode is at rest.
    `zeros` is shaped like y, and marks entries that start at zero, which may spare work.
    """

    rates: Callable[[Scalar, PyTree], PyTree]
    scale: Scale | None
    duration: Scalar
    resolution: Resolution
    batched: bool = False
    regroup: Callable[[PyTree], PyTree] | None = None
    fastest_rate: Callable[[], Scalar] | None = None
    zeros: PyTree = None


class Sde(NamedTuple):
    """dx = drift(share, x) dt + push(share, x, dw), where dw has `noise_count` entries.

    `confine` brings the state back within its bounds after each step. `sharding` says how the
    paths are split over devices.
    """

    drift: Callable[[Scalar, Vector], Vector]
    push: Callable[[Scalar, Vector, Float[Array, " m"]], Vector]
    confine: Callable[[Vector], Vector]
    noise_count: int
    duration: Scalar
    resolution: Resolution
    sharding: NamedSharding | None


class Solver(eqx.Module):
    """Both operations return the end state, and False if the solver gave up on its accuracy."""

    least_paths: ClassVar[int] = 1
    """How many paths the solver wants to see side by side to sample one well."""

    def unstable_beyond(self) -> float | None:
        """The rate, per interval, of a decay that it would blow up; None if it would notice."""
        return None

    @abc.abstractmethod
    def solve(self, ode: Ode, start: PyTree, scalariser: Scalariser) -> tuple[PyTree, Flag]:
        """Integrate an ordinary differential equation across its interval."""

    @abc.abstractmethod
    def sample(
        self, sde: Sde, starts: Points, seed: Seed, scalariser: Scalariser
    ) -> tuple[Points, Flag]:
        """Draw one independent path from each start `(count, n)` across the interval."""

"""What every smoother must provide, and what it gets from the filter."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import PyTree

from ..._compiler import Seed
from ..._model.status import Code, Status
from ..._numerics.arrays import Flag, Points, Scalar
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Belief
from ..measurement import Measurement


class JumpStep(NamedTuple):
    """Whether a row's event happens, the belief after it, and the linearisation that was used."""

    happens: Flag
    belief: Any
    linearisation: Linearisation | None


class FilterStep(NamedTuple):
    """All that the filter did at one row.

    Attributes:
        predicted, filtered: the belief before and after the measurement update.
        seed: the seed that the update drew from.
        measured: whether any channel was used.
        before_resampling, ancestors: as in `UpdateResult`. Without resampling, `filtered` and None.
        jump: what followed the update, if the record has events.
    """

    predicted: Any
    measurement: Measurement
    seed: Any
    measured: Flag
    before_resampling: Any
    ancestors: Any
    filtered: Any
    jump: JumpStep | None = None


class SmoothedEstimate(NamedTuple):
    """The smoothed belief at one row, with the drawn paths' states there and any failure."""

    belief: Belief
    paths: Points | None
    effective_size: Scalar | None = None
    code: Code | None = None


class Smoother(abc.ABC):
    """A backward pass. It carries what is known from the later rows, in a form of its own."""

    def prepared(self, steps: FilterStep, status: Status, lag: int | None) -> tuple[Any, Status]:
        """Do any work on all the rows together, before the pass."""
        return steps, status

    @abc.abstractmethod
    def start(self, last: FilterStep, seed: Seed) -> PyTree:
        """Make what it carries at a row that no other follows."""

    @abc.abstractmethod
    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: Any, seed: Seed
    ) -> tuple[Callable[[PyTree], PyTree], Code]:
        """Make the function that takes what it carries one row back, over these `Dynamics`."""

    @abc.abstractmethod
    def estimate(self, step: FilterStep, carried: PyTree) -> SmoothedEstimate:
        """Give the estimate at a row, from what it carries there."""

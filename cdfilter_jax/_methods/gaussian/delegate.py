"""A Gaussian filter that leaves its linearisations to another, except those that it changes."""

from collections.abc import Callable

from ..._numerics.arrays import Vector
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..._problem.system import System
from ..measurement import Measurement
from .base import GaussianFilter
from .forms import Form


class Delegate(GaussianFilter):
    """The `base` filter, but for the transition that a subclass gives it."""

    base: GaussianFilter

    @property
    def label(self) -> str:
        return self.base.label

    @property
    def _form(self) -> Form:
        return self.base._form

    def _linearise_measurement(
        self, system: System, belief: Moments, measurement: Measurement
    ) -> Linearisation:
        return self.base._linearise_measurement(system, belief, measurement)

    def _linearise(
        self, system: System, function: Callable[[Vector], Vector], belief: Moments
    ) -> Linearisation:
        return self.base._linearise(system, function, belief)

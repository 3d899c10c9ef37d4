"""The filter of an iterated smoother's later passes, which is linearised about the last pass."""

from collections.abc import Callable
from typing import final

from ..._compiler import matmul
from ..._numerics.arrays import Flag, Matrix, Vector
from ..._numerics.cholesky import cholesky_and_inverse
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..._problem.system import System
from ..._problem.time import Interval
from ..base import Method
from ..gaussian.base import GaussianFilter
from ..gaussian.bounds import recentred
from ..gaussian.delegate import Delegate
from ..gaussian.forms import Normal
from ..measurement import Measurement

Nominal = tuple[Moments, Moments]
"""The smoothed states about which a row is linearised: at its interval's start, and its own."""


@final
class Relinearised(Delegate):
    """One row of the Kalman filter, for the model as `base` linearises it about smoothed states."""

    before: Moments
    here: Moments

    def _measurement_model(
        self, system: System, belief: Normal, measurement: Measurement
    ) -> Linearisation:
        about_here = self.base._measurement_model(system, self.here, measurement)
        return recentred(system, about_here, self.here.mean, belief.mean)

    def _jump_model(
        self, system: System, belief: Normal, function: Callable[[Vector], Vector]
    ) -> Linearisation:
        about_here = self.base._jump_model(system, self.here, function)
        return recentred(system, about_here, self.here.mean, belief.mean)

    def _transition(
        self, system: System, belief: Moments, L: Matrix, interval: Interval
    ) -> tuple[Linearisation, Flag]:
        nominal_L, inverse = cholesky_and_inverse(self.before.cov)
        transition, accurate = self.base._transition(system, self.before, nominal_L, interval)
        transition = transition._replace(jacobian=matmul(transition.jacobian, inverse))
        transition = recentred(system, transition, self.before.mean, belief.mean)
        return transition._replace(jacobian=matmul(transition.jacobian, L)), accurate


def relinearised(method: Method, nominal: Nominal | None) -> Method:
    """Return the method for one row: linearised about the nominal states, if there are any."""
    if nominal is None:
        return method
    assert isinstance(method, GaussianFilter)
    return Relinearised(method, *nominal, solver=method.solver)

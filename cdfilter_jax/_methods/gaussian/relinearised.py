"""The time update of an iterated smoother's later passes, linearised about the last pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, final

from jaxtyping import PyTree

from ..._compiler import Seed, matmul
from ..._dynamics.base import GaussianDynamics
from ..._model.geometry.bounds import recentred
from ..._model.rule import Rule
from ..._model.status import Cause, Code
from ..._model.system import System
from ..._numerics.arrays import Flag, Matrix
from ..._numerics.cholesky import cholesky_and_inverse
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Belief, Moments
from ..filter import FilterWrapper
from ..smoothers.base import FilterStep, Smoother
from ..smoothers.rts import RauchTungStriebel


@final
@dataclass(frozen=True)
class Relinearised(FilterWrapper):
    """The `base` filter for one row, whose interval is linearised from the state `before`."""

    before: Moments

    def predict(self, dynamics: GaussianDynamics, belief: Any, seed: Seed) -> tuple[Belief, Code]:
        return self.base.predict(_about(self.before, dynamics), belief, seed)

    def smoother(self, system: System, paths: int) -> Smoother:
        smoother = self.base.smoother(system, paths)
        assert isinstance(smoother, RauchTungStriebel)
        return _RelinearisedSmoother(**vars(smoother), before=self.before)


@dataclass(frozen=True)
class _RelinearisedSmoother(RauchTungStriebel):
    before: Moments

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: GaussianDynamics, seed: Seed
    ) -> tuple[Callable[[PyTree], PyTree], Code]:
        return super().backward_step(before, after, _about(self.before, dynamics), seed)


def _about(nominal: Moments, dynamics: GaussianDynamics) -> GaussianDynamics:
    return _AboutNominal(dynamics.system, dynamics.interval, dynamics, nominal)


@dataclass(frozen=True)
class _AboutNominal(GaussianDynamics):
    """The linear dynamics that the `base` comes to about a nominal state."""

    base: GaussianDynamics
    nominal: Moments

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        nominal_L, inverse = cholesky_and_inverse(self.nominal.cov)
        found, accurate = self.base.transition(rule, self.nominal, nominal_L)
        found = found._replace(jacobian=matmul(found.jacobian, inverse))
        found = recentred(self.system.bounds, found, self.nominal.mean, belief.mean)
        return found._replace(jacobian=matmul(found.jacobian, L)), accurate

    def stability(self, before: Belief, after: Belief) -> tuple[Flag, Cause]:
        return self.base.stability(before, after)

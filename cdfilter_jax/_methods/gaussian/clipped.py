"""Keeps a Gaussian filter's mean within a model's bounds."""

from typing import Any, final

from ..._compiler import Seed
from ..._dynamics.base import GaussianDynamics
from ..._model.prior import Prior
from ..._model.status import Code
from ..._model.system import System
from ..._numerics.forms import Normal
from ..._numerics.linearisation import Linearisation
from ..filter import FilterWrapper, Jump
from ..measurement import Measurement, UpdateResult


@final
class Clipped(FilterWrapper):
    """After each step of the `base` filter, the mean moves to the nearest state in the bounds."""

    def start(self, system: System, prior: Prior, seed: Seed) -> Normal:
        return _clipped(system, self.base.start(system, prior, seed))

    def predict(
        self, dynamics: GaussianDynamics, belief: Normal, seed: Seed
    ) -> tuple[Normal, Code]:
        predicted, code = self.base.predict(dynamics, belief, seed)
        return _clipped(dynamics.system, predicted), code

    def update(
        self, system: System, belief: Normal, measurement: Measurement, seed: Seed
    ) -> tuple[Normal, UpdateResult]:
        posterior, result = self.base.update(system, belief, measurement, seed)
        return _clipped(system, posterior), result

    def jump(
        self, system: System, belief: Normal, jump: Jump
    ) -> tuple[Normal, Linearisation | None]:
        after, linearisation = self.base.jump(system, belief, jump)
        return _clipped(system, after), linearisation


def _clipped(system: System, belief: Any) -> Normal:
    return belief._replace(mean=system.bounds.clip(belief.mean))

"""Runs any filter in local coordinates, for a model whose states are not ordinary vectors."""

from ..._numerics.space import SpaceWithQuaternions
from ..._problem.system import System
from ..base import Method
from ..gaussian.base import GaussianFilter
from ..smoothers.relinearised import Nominal, relinearised
from .base import LocalFilter
from .multiplicative import MultiplicativeGaussian, MultiplicativeSampled


def adapted(system: System, method: Method, nominal: Nominal | None = None) -> Method:
    """Give the method as it runs on this model, and about the nominal states if there are any.

    For most models that is the method itself.
    """
    if isinstance(method, LocalFilter):
        return method
    if isinstance(system.space, SpaceWithQuaternions):
        if isinstance(method, GaussianFilter):
            return MultiplicativeGaussian(method, nominal)
        return MultiplicativeSampled(method, nominal)
    return relinearised(method, nominal)

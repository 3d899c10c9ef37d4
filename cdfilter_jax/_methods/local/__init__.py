"""Runs any filter in local coordinates, for a model whose states are not ordinary vectors."""

from typing import Any

from jaxtyping import PyTree

from ..._compiler import Seed
from ..._numerics.arrays import FullOrDiagonal, Scalar, Vector
from ..._numerics.space import SpaceWithQuaternions
from ..._problem.algebraic import AlgebraicChart
from ..._problem.status import Code, first_cause
from ..._problem.system import System
from ..base import Method
from ..belief import Belief
from ..gaussian.base import GaussianFilter
from ..smoothers.relinearised import Nominal, relinearised
from .algebraic import AlgebraicFilter
from .base import LocalFilter
from .multiplicative import MultiplicativeGaussian, MultiplicativeSampled


def adapted(system: System, method: Method, nominal: Nominal | None = None) -> Method:
    """Give the method as it runs on this model, and about the nominal states if there are any.

    For most models that is the method itself.
    """
    if isinstance(method, LocalFilter):
        return method
    if system.has_algebraic:
        return AlgebraicFilter(method, nominal)
    if isinstance(system.space, SpaceWithQuaternions):
        if isinstance(method, GaussianFilter):
            return MultiplicativeGaussian(method, nominal)
        return MultiplicativeSampled(method, nominal)
    return relinearised(method, nominal)


def first_belief(
    system: System, method: Method, mean: Vector, cov: FullOrDiagonal, seed: Seed, roots: int
) -> Belief:
    """Make the belief that stands for the prior, whose last states are that many `roots`."""
    local = adapted(system, method)
    if isinstance(local, AlgebraicFilter):
        return local.start_in(AlgebraicChart(system, mean[-roots:]), mean, cov, seed)
    return local.start(system, mean, cov, seed)


def solved_at(
    system: System, method: Method, belief: Any, t: Scalar, u: PyTree
) -> tuple[Any, Code]:
    """Solve for a belief's algebraic states, if the model has any."""
    local = adapted(system, method)
    if isinstance(local, AlgebraicFilter):
        return local.solved_at(system, belief, t, u)
    return belief, first_cause()

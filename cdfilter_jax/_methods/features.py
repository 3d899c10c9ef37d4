"""Gives a method's filter as it runs on a model."""

from .._model.system import System
from .base import Method, Nominal
from .coordinates.algebraic import AlgebraicFilter
from .coordinates.multiplicative import MultiplicativeGaussian, MultiplicativeSampled
from .filter import Filter


def filter_for(system: System, method: Method, nominal: Nominal | None = None) -> Filter:
    """Wrap the method's filter in any coordinates that the model's states need.

    With `nominal` states, it is linearised about those, as in an iterated smoother's later passes.
    """
    if system.model.algebraic is not None:
        return AlgebraicFilter(method, nominal)
    if system.model.quaternions:
        kind = MultiplicativeSampled if method._is_sampled else MultiplicativeGaussian
        return kind(method, nominal)
    return method._filter(system, nominal)

"""What every filter knows of the state, whatever form it keeps that in."""

from typing import Protocol

from .._numerics.arrays import Matrix, Vector


class Belief(Protocol):
    """A filter's distribution of the state: a named tuple of arrays that has these moments."""

    @property
    def mean(self) -> Vector: ...

    @property
    def cov(self) -> Matrix: ...

    @property
    def variances(self) -> Vector: ...

"""What every filter knows of the state, whatever form it keeps that in."""

from typing import Protocol

from .arrays import Flag, Matrix, Points, Vector, Weights, all_finite
from .rounding import is_valid


class Belief(Protocol):
    """A filter's distribution of the state: a named tuple of arrays that has these moments."""

    @property
    def mean(self) -> Vector: ...

    @property
    def cov(self) -> Matrix: ...

    @property
    def variances(self) -> Vector: ...


def sample_of(belief: Belief) -> tuple[Points, Weights] | None:
    """Give the points and weights of a belief that is a sample."""
    return getattr(belief, "sample", None)


def is_valid_belief(belief: Belief) -> Flag:
    """Test the moments. A sample's covariance is always valid, and may be too large to form."""
    cov = belief.cov if sample_of(belief) is None else belief.variances
    return all_finite(belief.mean) & is_valid(cov)

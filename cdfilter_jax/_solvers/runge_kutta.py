"""What an embedded Runge–Kutta pair of order 5 is given for one step."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, Vector


class Step(NamedTuple):
    """The equation dy/ds = derivative(s, y), where s runs from 0 to 1 over the step.

    Attributes:
        allowed: about the error that will pass, in each entry.
        newton: takes γ, and gives about the map r ↦ (I - γ J)⁻¹ r, where J = ∂derivative/∂y.
        reverse: whether the step must have a reverse mode.
    """

    derivative: Callable[[Scalar, Vector], Vector]
    start: Vector
    allowed: Vector
    newton: Callable[[float], Callable[[Vector], Vector]]
    reverse: bool


def weighted_sum(weights: Float[Array, " count"], rows: Float[Array, "stages size"]) -> Vector:
    """Combine the first rows."""
    terms = [weights[i] * rows[i] for i in range(len(weights))]
    return sum(terms[1:], terms[0])

"""A time update that is known in closed form, as x′ = Φ x + b + w with w ~ N(0, Q).

    m ← Φ m + b            P ← Φ P Φᵀ + Q

Every rule for linearising gives the same for it, so none is asked.
"""

import abc
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

from .._compiler import matmul
from .._model.rule import Rule
from .._model.status import Code
from .._numerics.arrays import Flag, Matrix, Vector
from .._numerics.forms import Normal, form_of
from .._numerics.linearisation import Linearisation
from .._numerics.moments import Moments
from .._numerics.rounding import is_valid, without_negative_variances
from .base import Dynamics, prediction_cause, solver_cause


class Solution(Protocol):
    """One interval's Φ, b and Q."""

    @property
    def discretisation(self) -> Any:
        """The part that is costly to find, and worth keeping."""

    @property
    def accurate(self) -> Flag:
        """Whether it stands clear of rounding error."""

    def mean(self, x: Vector) -> Vector:
        """Compute Φ x + b."""

    def linearisation(self, x: Vector) -> Linearisation:
        """Give Φ x + b, Φ and Q."""


@dataclass(frozen=True)
class AffineDynamics(Dynamics):
    """A time update by Φ, b and Q. It may be handed the `discretisation` of its interval."""

    discretisation: Any = None

    @abc.abstractmethod
    def solution(self) -> Solution:
        """Solve the interval."""

    def empty_cache(self) -> Any:
        """Make what a loop over rows carries, so that equal gaps are discretised once."""
        return None

    def refreshed_cache(self, last: Any) -> Any:
        """Discretise this interval, unless the last discretisation still holds."""
        return None

    def from_cache(self, cache: Any) -> Self:
        """Take the discretisation from a cache that holds this interval's."""
        return replace(self, discretisation=cache and cache.discretisation)

    def predict(self, rule: Rule, belief: Normal) -> tuple[Normal, Code]:
        solution = self.solution()
        predicted = form_of(belief).transform(belief, solution.linearisation(belief.mean))
        # Φ P Φᵀ + Q is positive semidefinite, and the next update judges its rounding.
        if isinstance(predicted, Moments):
            predicted = Moments(predicted.mean, without_negative_variances(predicted.cov))
        valid = is_valid(predicted.variances)
        return predicted, prediction_cause(solution.accurate, predicted, valid)

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        solution = self.solution()
        mean, transition, Q = solution.linearisation(belief.mean)
        return Linearisation(mean, matmul(transition, L), Q), solution.accurate

    def flow(self, x: Vector) -> tuple[Vector, Code]:
        solution = self.solution()
        end = solution.mean(x)
        return end, solver_cause(solution.accurate, end)

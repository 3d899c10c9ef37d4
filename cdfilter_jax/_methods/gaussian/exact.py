"""A linear model's time update, whose Φ and Q are known in closed form."""

from dataclasses import dataclass

from ..._compiler import matmul
from ..._numerics.arrays import Flag, Matrix, Vector
from ..._numerics.exponential import ExactSolution
from ..._numerics.linearisation import Linearisation
from .forms import Form, Normal


@dataclass(frozen=True)
class ExactTransition:
    """Stands in for `TransitionEquations`, and has the same two methods."""

    solution: ExactSolution
    form: Form

    def predict(self, belief: Normal) -> tuple[Normal, Flag]:
        """Compute m ← Φ m + Γ b and P ← Φ P Φᵀ + Q."""
        predicted = self.form.transform(belief, self.solution.linearisation(belief.mean))
        return predicted, self.solution.accurate

    def linearise(self, mean: Vector, L: Matrix) -> tuple[Linearisation, Flag]:
        """Find the predicted mean, Φ L and Q, for a square root L of P."""
        mean, transition, Q = self.solution.linearisation(mean)
        return Linearisation(mean, matmul(transition, L), Q), self.solution.accurate

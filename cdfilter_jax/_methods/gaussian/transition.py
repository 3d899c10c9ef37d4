"""The moment equations, solved through the transition matrix Φ.

    dm/dt = f          dΦ/dt = A Φ          dQ/dt = A Q + Q Aᵀ + G Gᵀ          P ← Φ P Φᵀ + Q

In the square-root form, Φ starts as a square root of P in place of the identity. Unlike an equation
for a triangular factor, this holds at a singular P.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._compiler import matmul
from ..._numerics.arrays import Flag, Matrix, Scalar, Vector, dense, symmetric
from ..._numerics.implicit import fastest_rate, inverse, lyapunov_solver
from ..._numerics.kalman import moment_rates
from ..._numerics.linearisation import LinearDynamics, Linearisation
from ..._numerics.moments import Moments
from ..._numerics.rounding import without_vanished
from ..._numerics.square_root import LDL, factorise
from ..._numerics.transition import TransitionState, error_scales, standard_deviations
from ..._problem.system import System
from ..._problem.time import Interval
from ..._solvers.adaptive import Adaptive
from ..._solvers.base import MEAN_WEIGHT, Solver
from ..stability import drift_jacobian
from ..time_update import integrate
from .forms import Normal


@dataclass(frozen=True)
class TransitionEquations:
    """The equations over one interval. Each method also says if the solver kept its accuracy."""

    system: System
    solver: Solver
    interval: Interval
    dynamics: Callable[[Scalar, Moments, PyTree], LinearDynamics]

    def predict(self, belief: Normal) -> tuple[Normal, Flag]:
        """Do the time update, in the belief's own form."""
        if isinstance(belief, LDL):
            end, accurate = self._solve_on_factors(belief)
            return end.factors(), accurate
        if isinstance(self.solver, Adaptive) and self.solver.stiff:
            # A fast transient stretches P too far for any tolerance on its own entries.
            end, accurate = self._solve_on_factors(factorise(*belief))
            return end.combined(), accurate
        return self._predict_moments(belief)

    def linearise(self, mean: Vector, L: Matrix) -> tuple[Linearisation, Flag]:
        """Find the predicted mean, Φ L and Q, for a square root L of P."""
        start = TransitionState(Moments(mean, jnp.zeros_like(L)), L, None)
        ((mean, Q), propagated, _), accurate = self._solve(start, zeros=start.mask(Q=True, F=False))
        return Linearisation(mean, propagated, symmetric(Q)), accurate

    def _predict_moments(self, belief: Moments) -> tuple[Moments, Flag]:
        """Compute P ← Φ P Φᵀ + Q.

        A state that is known exactly gets no column in Φ, which nothing would keep stable. Its
        entries of P are zero, and go into Q for the sake of their derivatives.
        """
        mean, P = belief
        std = standard_deviations(P)
        unknown = std > 0
        Q = jnp.where(unknown[:, None] & unknown[None], 0, P)
        start = TransitionState(Moments(mean, Q), dense(unknown.astype(std.dtype)), None)
        zeros = start.mask(Q=False, F=~np.eye(len(std), dtype=bool))
        end, accurate = self._solve(start, P, zeros=zeros)
        mean, P = end.combined(P)
        return Moments(mean, without_vanished(P, matmul(jnp.abs(end.F), std) ** 2)), accurate

    def _solve_on_factors(self, belief: LDL) -> tuple[TransitionState, Flag]:
        return self._solve(TransitionState.of(belief), refactorise=TransitionState.refactorised)

    def _solve(
        self, start: TransitionState, W: Matrix | None = None, **options: Any
    ) -> tuple[TransitionState, Flag]:
        """Solve for P = F W Fᵀ + Q. The options are those of `Ode`."""

        def rates(t: Scalar, state: TransitionState, u: PyTree) -> TransitionState:
            dynamics, Q = self.dynamics(t, state.combined(W), u), state.moments.cov
            constant = jax.tree.map(jnp.zeros_like, state.least_std)
            return TransitionState(moment_rates(dynamics, Q), dynamics.A @ state.F, constant)

        def rate_of_Q() -> Scalar:
            return 2 * fastest_rate(drift_jacobian(self.system, self.interval, start.moments.mean))

        scale = error_scales(start, W, MEAN_WEIGHT, self.system.space)
        options |= {"fastest_rate": rate_of_Q}
        newton = partial(self._newton, W)
        return integrate(
            self.system, self.solver, rates, scale, start, self.interval, newton=newton, **options
        )

    def _newton(
        self, W: Matrix | None, t: Scalar, state: TransitionState, u: PyTree, h: Scalar
    ) -> Callable[[TransitionState], TransitionState]:
        """Give an implicit step the inverse of I - h J, with A held fixed in the Jacobian J.

        The mean and F then need (I - h A)⁻¹, and Q a Lyapunov equation.
        """

        def jacobian(state: TransitionState) -> Matrix:
            return self.dynamics(t, state.combined(W), u).A.matrix

        A = self.system.fast_path.function("Jacobian", jacobian, state)(state)
        Z = jax.lax.stop_gradient(h * jnp.where(jnp.isfinite(A), A, 0))
        resolvent = inverse(np.eye(len(Z), dtype=Z.dtype) - Z)
        lyapunov = lyapunov_solver(Z, reverse=self.system.fast_path.reverse)

        def solve(residual: TransitionState) -> TransitionState:
            (mean, Q), F, least_std = residual
            moments = Moments(matmul(resolvent, mean), lyapunov(Q))
            return TransitionState(moments, matmul(resolvent, F), least_std)

        return solve

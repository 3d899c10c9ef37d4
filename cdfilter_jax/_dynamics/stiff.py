"""A stiff equation, whose implicit steps need the linear system of Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compiler import matmul
from .._model.rule import Rule
from .._numerics.arrays import Flag, Matrix, Scalar
from .._numerics.implicit import inverse, lyapunov_solver
from .._numerics.moments import Moments
from .._numerics.square_root import factorise
from .._numerics.transition import TransitionState
from .stepped import SteppedSde


@final
class StiffSde(SteppedSde):
    """The equations of `SteppedSde`, for `Adaptive(stiff=True)`."""

    def _predict_moments(self, rule: Rule, belief: Moments) -> tuple[Moments, Flag]:
        # A fast transient stretches P too far for any tolerance on its own entries.
        end, accurate = self._solve_on_factors(rule, factorise(*belief))
        return end.combined(), accurate

    def _solve_transition(
        self, rule: Rule, start: TransitionState, W: Matrix | None = None, **options: Any
    ) -> tuple[TransitionState, Flag]:
        newton = partial(self._newton, rule, W)
        return super()._solve_transition(rule, start, W, newton=newton, **options)

    def _newton(
        self, rule: Rule, W: Matrix | None, t: Scalar, state: TransitionState, u: PyTree, h: Scalar
    ) -> Callable[[TransitionState], TransitionState]:
        """Give an implicit step the inverse of I - h J, with A held fixed in the Jacobian J.

        The mean and F then need (I - h A)⁻¹, and Q a Lyapunov equation.
        """

        def jacobian(state: TransitionState) -> Matrix:
            return self.linearise(rule, self.system, state.combined(W), t, u).A.matrix

        A = self.system.fast_path.function("Jacobian", jacobian, state)(state)
        Z = jax.lax.stop_gradient(h * jnp.where(jnp.isfinite(A), A, 0))
        resolvent = inverse(np.eye(len(Z), dtype=Z.dtype) - Z)
        lyapunov = lyapunov_solver(Z, reverse=self.system.fast_path.reverse)

        def solve(residual: TransitionState) -> TransitionState:
            (mean, Q), F, least_std = residual
            moments = Moments(matmul(resolvent, mean), lyapunov(Q))
            return TransitionState(moments, matmul(resolvent, F), least_std)

        return solve

"""A stochastic differential equation that a solver crosses in steps.

With f, A and G Gᵀ from the filter's rule, a Gaussian follows

    dm/dt = f              dP/dt = A P + P Aᵀ + G Gᵀ

Under error control, the second equation is solved through the transition matrix Φ, which keeps the
narrow directions of a wide covariance:

    dΦ/dt = A Φ            dQ/dt = A Q + Q Aᵀ + G Gᵀ            P ← Φ P Φᵀ + Q

In the square-root form, Φ starts as a square root of P in place of the identity. Unlike an equation
for a triangular factor, this holds at a singular P.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import PyTree

from .._compiler import Seed, matmul
from .._data.time import Interval
from .._model.geometry.bounds import Bounded
from .._model.rule import Rule
from .._model.status import Cause, Code
from .._model.system import System
from .._numerics.arrays import Flag, Matrix, Points, Scalar, Vector, dense, symmetric
from .._numerics.forms import Normal
from .._numerics.linearisation import LinearDynamics, Linearisation
from .._numerics.moments import Belief, Moments
from .._numerics.rounding import is_valid, without_vanished
from .._numerics.square_root import LDL
from .._numerics.transition import TransitionState, error_scales, standard_deviations
from .._solvers.base import MEAN_WEIGHT, Ode, Scale, Solver
from .._solvers.probe import ProbedStates
from .base import Dynamics, prediction_cause, solver_cause
from .boundary import probed_drift, projected
from .breakpoints import breakpoint_checks, breakpoints_of, in_pieces
from .exhaustion import exhaustible_species
from .ode import solve_ode
from .paths import sample_paths
from .resolution import resolution_of
from .stability import blame_jacobian, is_stable

LineariseEquation = Callable[[Rule, System, Moments, Scalar, PyTree], LinearDynamics]


def moment_rates(dynamics: LinearDynamics, P: Matrix) -> Moments:
    """Give dm/dt = f and dP/dt = A P + P Aᵀ + G Gᵀ."""
    f, A, process_cov = dynamics
    AP = A @ P
    return Moments(f, AP + AP.T + process_cov)


@dataclass(frozen=True)
class SteppedSde(Dynamics):
    """An SDE in a solver's steps. `linearise(rule, system, belief, t, u)` gives f, A and G Gᵀ."""

    solver: Solver
    linearise: LineariseEquation

    def predict(self, rule: Rule, belief: Normal) -> tuple[Normal, Code]:
        predicted: Normal
        if isinstance(belief, LDL):
            end, accurate = self._solve_on_factors(rule, belief)
            predicted = end.factors()
        else:
            predicted, accurate = self._predict_moments(rule, belief)
        code = prediction_cause(accurate, predicted, is_valid(predicted.cov))
        return predicted, blame_jacobian(self.system, self.interval, rule, belief.mean, code)

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        start = TransitionState(Moments(belief.mean, jnp.zeros_like(L)), L, None)
        end, accurate = self._solve_transition(rule, start, zeros=start.mask(Q=True, F=False))
        return Linearisation(end.moments.mean, end.F, symmetric(end.moments.cov)), accurate

    def flow(self, x: Vector) -> tuple[Vector, Code]:
        return solve_ode(self.system, self._solve, self.stability, x)

    def sample(
        self, points: Points, seed: Seed, sharding: NamedSharding | None = None
    ) -> tuple[Points, Code]:
        ends, accurate = sample_paths(
            self.system, self.solver, self.interval, points, seed, sharding
        )
        return ends, solver_cause(accurate)

    @property
    def least_paths(self) -> int:
        return self.solver.least_paths

    @property
    def is_skipped(self) -> Flag:
        return self.interval.is_instant

    def stability(self, before: Belief, after: Belief) -> tuple[Flag, Cause]:
        limit = self.solver.unstable_beyond()
        return is_stable(self.system, self.interval, limit, before, after), Cause.UNSTABLE

    def _predict_moments(self, rule: Rule, belief: Moments) -> tuple[Moments, Flag]:
        """Compute P ← Φ P Φᵀ + Q.

        A state with zero variance gets a zero column in Φ, because error control ignores that
        column. Its entries of P start in Q instead: they are zero, unlike their derivatives.
        """
        mean, P = belief
        std = standard_deviations(P)
        unknown = std > 0
        Q = jnp.where(unknown[:, None] & unknown[None], 0, P)
        start = TransitionState(Moments(mean, Q), dense(unknown.astype(std.dtype)), None)
        zeros = start.mask(Q=False, F=~np.eye(len(std), dtype=bool))
        end, accurate = self._solve_transition(rule, start, P, zeros=zeros)
        mean, P = end.combined(P)
        return Moments(mean, without_vanished(P, matmul(jnp.abs(end.F), std) ** 2)), accurate

    def _solve_on_factors(self, rule: Rule, belief: LDL) -> tuple[TransitionState, Flag]:
        start = TransitionState.of(belief)
        refactorise = TransitionState.refactorised
        return self._solve_transition(rule, start, refactorise=refactorise, keeps_constants=True)

    def _solve_transition(
        self, rule: Rule, start: TransitionState, W: Matrix | None = None, **options: Any
    ) -> tuple[TransitionState, Flag]:
        """Solve for P = F W Fᵀ + Q. The options are those of `Ode`."""

        def rates(t: Scalar, state: TransitionState, u: PyTree) -> TransitionState:
            f, A, process_cov = self.linearise(rule, self.system, state.combined(W), t, u)
            A = replace(A, products=2)
            moments = moment_rates(LinearDynamics(f, A, process_cov), state.moments.cov)
            constant = jax.tree.map(jnp.zeros_like, state.least_std)
            return TransitionState(moments, A @ state.F, constant)

        probed = ProbedStates(lambda y: y.moments.mean, lambda y: y.is_certain(), speed=2)
        scale = error_scales(start, W, MEAN_WEIGHT, self.system.space)
        return self._solve(rates, scale, start, probed=probed, **options)

    def _solve(
        self,
        rates: Callable[[Scalar, PyTree, PyTree], PyTree],
        scale: Scale | None,
        start: PyTree,
        newton: Callable[..., Any] | None = None,
        project: Callable[[System, Scalar, PyTree, PyTree], PyTree] = projected,
        **options: Any,
    ) -> tuple[PyTree, Flag]:
        """Solve dy/dt = rates(t, y, u), and say whether the solver kept its accuracy.

        The other arguments are those of `Ode`, with `(t, y, u)` for `(fraction, y)`.
        """
        system, resolution = self.system, resolution_of(self.system, self.interval, paths=False)
        if exhaustible_species(system, self.interval.start, self.interval.u):
            options["keeps_constants"] = True

        def solve(piece: Interval, y: PyTree, *_: Any) -> tuple[PyTree, Flag]:
            ode = Ode(piece.during(rates), scale, piece.duration, resolution, **options)
            drift = piece.during(partial(probed_drift, system))
            ode = ode._replace(newton=newton and piece.during(newton), drift=drift)
            if isinstance(system.bounds, Bounded):
                ode = ode._replace(project=piece.during(partial(project, system)))
                at_start = partial(piece.during(partial(project, system)), 0 * piece.duration)
                y = jax.vmap(at_start)(y) if ode.batched else at_start(y)
            return self.solver.solve(ode, y, self.system.fast_path)

        if (breakpoints := breakpoints_of(self.system, self.interval.u)) is None:
            return solve(self.interval, start)
        return in_pieces(solve, start, self.interval, breakpoints)

    def _interval_checks(self) -> list[tuple[Flag, Cause]]:
        return breakpoint_checks(self.system, self.interval)

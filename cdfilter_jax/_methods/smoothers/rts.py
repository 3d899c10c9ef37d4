"""The Rauch–Tung–Striebel smoother of every Gaussian filter, in either form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..._compiler import Seed, matmul
from ..._dynamics.base import GaussianDynamics, solver_cause
from ..._model.rule import Rule
from ..._model.status import Cause, Code, first_cause
from ..._model.system import System
from ..._numerics.arrays import Matrix, dense, select, transformed_cov
from ..._numerics.forms import Normal, form_of
from ..._numerics.moments import Moments
from ..._numerics.random import draw_normal, next_seed
from ..._numerics.rounding import eigenvalue_tolerance, is_valid, without_vanished
from ..._numerics.smoother_gain import smoother_gain_from_factors
from ..._numerics.square_root import LDL, factorise_product
from .base import FilterStep, SmoothedEstimate, Smoother


class Smoothed(NamedTuple):
    """A smoothed belief, and the drawn paths less its mean."""

    belief: Normal
    offsets: Float[Array, "paths n"] | None


@dataclass(frozen=True)
class RauchTungStriebel(Smoother):
    """The backward pass, where ⁻ marks the next row's prediction and ' its smoothed estimate.

        J = P Φᵀ (P⁻)⁺
        m ← m + J (m' - m⁻)
        P ← Cov(x - J x') + J P' Jᵀ

    This equals the usual P + J (P' - P⁻) Jᵀ, whose subtraction would lose a narrow posterior after
    a wide prior. With fixed steps, the filter's P⁻ differs from Φ P Φᵀ + Q by their truncation
    error, which must not be taken for something that later rows have found.
    """

    system: System
    paths: int
    rule: Rule

    def _draw(self, seed: Seed, cov: Matrix) -> Float[Array, "paths n"] | None:
        return draw_normal(seed, jnp.zeros_like(cov[0]), cov, self.paths) if self.paths else None

    def start(self, last: FilterStep, seed: Seed) -> Smoothed:
        return Smoothed(last.filtered, self._draw(seed, last.filtered.cov))

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: GaussianDynamics, seed: Seed
    ) -> tuple[Callable[[Smoothed], Smoothed], Code]:
        start = before.filtered if before.jump is None else before.jump.belief
        moments, L = Moments(start.mean, start.cov), form_of(start).square_root(start)
        (_, propagated, Q), accurate = dynamics.transition(self.rule, moments, L)
        assert Q is not None
        error = dynamics.truncation_error(matmul(propagated, propagated.T) + Q, after.predicted.cov)

        def step(later: Smoothed) -> Smoothed:
            earlier = self._back(start, after.predicted, (L, propagated, Q), seed, later, error)
            earlier = select(dynamics.is_skipped, later, earlier)
            return self._before_jump(before, seed, earlier)

        return step, solver_cause(accurate, propagated, Q)

    def _back(
        self,
        filtered: Normal,
        predicted: Normal,
        transition: tuple[Matrix, Matrix, Matrix],
        seed: Seed,
        carried: Smoothed,
        truncation_error: Matrix | None = None,
    ) -> Smoothed:
        """Take the equations' step, given a square root L of P, Φ L and Q."""
        (later, offsets), (L, propagated, Q) = carried, transition
        J, W, D = smoother_gain_from_factors(L, propagated, Q, later.variances, later.mean)
        mean = self.system.bounds.clip(filtered.mean + matmul(J, later.mean - predicted.mean))
        conditional_cov = transformed_cov(W, D)
        smoothed: Normal
        if isinstance(later, LDL):
            W = jnp.hstack([W, matmul(J, later.L)])
            smoothed = factorise_product(mean, W, block_diag(D, later.D))
        else:
            cov = later.cov if truncation_error is None else later.cov + truncation_error
            cov = conditional_cov + transformed_cov(J, cov)
            smoothed = Moments(mean, without_vanished(cov, filtered.variances))
        if offsets is not None and (fresh := self._draw(seed, conditional_cov)) is not None:
            offsets = matmul(offsets, J.T) + fresh
        return Smoothed(smoothed, offsets)

    def _before_jump(self, step: FilterStep, seed: Seed, later: Smoothed) -> Smoothed:
        """Step back over the row's jump, as over a transition that takes no time."""
        if step.jump is None or step.jump.linearisation is None:
            return later
        L = form_of(step.filtered).square_root(step.filtered)
        _, jacobian, error_cov = step.jump.linearisation
        transition = L, matmul(jacobian, L), jnp.zeros_like(L) if error_cov is None else error_cov
        seed = next_seed(seed) if self.paths else seed
        earlier = self._back(step.filtered, step.jump.belief, transition, seed, later)
        return select(step.jump.happens, earlier, later)

    def estimate(self, step: FilterStep, carried: Smoothed) -> SmoothedEstimate:
        belief, offsets = carried
        paths = None if offsets is None else self.system.bounds.clip(belief.mean[None] + offsets)
        # Errors come in at the size of the filter's covariance, so they are judged against that.
        margin = dense(eigenvalue_tolerance(belief.mean.dtype) * step.filtered.variances)
        valid = is_valid(belief.cov + margin) & jnp.all(belief.variances >= 0)
        return SmoothedEstimate(belief, paths, code=first_cause((valid, Cause.SMOOTHED_COV)))

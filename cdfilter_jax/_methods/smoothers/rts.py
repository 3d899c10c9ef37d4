"""The Rauch–Tung–Striebel smoother of every Gaussian filter, in either form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..._compiler import Seed, matmul
from ..._numerics.arrays import Flag, Matrix, dense, flushed, select, transformed_cov
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..._numerics.random import draw_normal, next_seed
from ..._numerics.rounding import eigenvalue_tolerance, is_valid, rounding_error, without_vanished
from ..._numerics.smoother_gain import smoother_gain_from_factors
from ..._numerics.square_root import LDL, factorise_product
from ..._numerics.transition import standard_deviations
from ..._problem.status import Code
from ..._problem.system import System
from ..._problem.time import Interval
from ..gaussian.forms import Form, Normal
from ..time_update import solver_cause
from .base import FilterStep, SmoothedEstimate, Smoother

Transition = Callable[[Moments, Matrix, Interval], tuple[Linearisation, Flag]]


class _Smoothed(NamedTuple):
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
    a wide prior. Unless the filter is `consistent`, its P⁻ differs from Φ P Φᵀ + Q by the error of
    fixed steps, which must not be taken for something that later rows have found.
    """

    system: System
    paths: int
    form: Form
    transition: Transition
    consistent: bool

    def _draw(self, seed: Seed, cov: Matrix) -> Float[Array, "paths n"] | None:
        return draw_normal(seed, jnp.zeros_like(cov[0]), cov, self.paths) if self.paths else None

    def start(self, last: FilterStep, seed: Seed) -> _Smoothed:
        return _Smoothed(last.filtered, self._draw(seed, last.filtered.cov))

    def backward_step(
        self, before: FilterStep, after: FilterStep, interval: Interval, seed: Seed
    ) -> tuple[Callable[[_Smoothed], _Smoothed], Code]:
        start = before.filtered if before.jump is None else before.jump.belief
        L = self.form.square_root(start)
        (_, propagated, Q), accurate = self.transition(Moments(start.mean, start.cov), L, interval)
        assert Q is not None

        def step(later: _Smoothed) -> _Smoothed:
            earlier = self._back(start, after.predicted, (L, propagated, Q), seed, later)
            earlier = select(interval.duration == 0, later, earlier)
            return self._before_jump(before, seed, earlier)

        return step, solver_cause(accurate, propagated, Q)

    def _back(
        self,
        filtered: Normal,
        predicted: Normal,
        transition: tuple[Matrix, Matrix, Matrix],
        seed: Seed,
        carried: _Smoothed,
    ) -> _Smoothed:
        """Take the equations' step, given a square root L of P, Φ L and Q."""
        (later, offsets), (L, propagated, Q) = carried, transition
        J, W, D = smoother_gain_from_factors(L, propagated, Q, later.variances)
        mean = self.system.bounds.clip(filtered.mean + matmul(J, later.mean - predicted.mean))
        conditional_cov = transformed_cov(W, D)
        smoothed: Normal
        if isinstance(later, LDL):
            W = jnp.hstack([W, matmul(J, later.L)])
            smoothed = factorise_product(mean, W, block_diag(D, later.D))
        else:
            cov = later.cov
            if not self.consistent:
                cov += _difference(matmul(propagated, propagated.T) + Q, predicted.cov)
            cov = conditional_cov + transformed_cov(J, cov)
            smoothed = Moments(mean, without_vanished(cov, filtered.variances))
        if offsets is not None and (fresh := self._draw(seed, conditional_cov)) is not None:
            offsets = matmul(offsets, J.T) + fresh
        return _Smoothed(smoothed, offsets)

    def _before_jump(self, step: FilterStep, seed: Seed, later: _Smoothed) -> _Smoothed:
        """Step back over the row's jump, as over a transition that takes no time."""
        if step.jump is None or step.jump.linearisation is None:
            return later
        L, (_, jacobian, error_cov) = self.form.square_root(step.filtered), step.jump.linearisation
        transition = L, matmul(jacobian, L), jnp.zeros_like(L) if error_cov is None else error_cov
        seed = next_seed(seed) if self.paths else seed
        earlier = self._back(step.filtered, step.jump.belief, transition, seed, later)
        return select(step.jump.happens, earlier, later)

    def estimate(self, step: FilterStep, carried: _Smoothed) -> SmoothedEstimate:
        belief, offsets = carried
        paths = None if offsets is None else self.system.bounds.clip(belief.mean[None] + offsets)
        # Errors come in at the size of the filter's covariance, so they are judged against that.
        margin = dense(eigenvalue_tolerance(belief.mean.dtype) * step.filtered.variances)
        valid = is_valid(belief.cov + margin) & jnp.all(belief.variances >= 0)
        return SmoothedEstimate(belief, paths, valid=valid)


def _difference(first: Matrix, second: Matrix) -> Matrix:
    """Subtract two covariances, with zero where the result is just their rounding."""
    std = standard_deviations(first)
    return flushed(first - second, jnp.abs(first - second) <= rounding_error(jnp.outer(std, std)))

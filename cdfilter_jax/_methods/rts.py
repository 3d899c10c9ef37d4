"""The Rauch–Tung–Striebel smoother of every Gaussian filter, in either form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._numerics.backward import regression, regression_factored
from .._numerics.factored import Factored, Normal, any_root, gram, squared
from .._numerics.linalg import (
    Flag,
    Linearised,
    Matrix,
    Moments,
    all_finite,
    dense,
    flushed,
    is_valid,
    matmul,
    slack,
)
from .._numerics.sampling import Seed, draw_normal
from .._problem.status import Cause, Code, first_cause
from .._problem.system import System
from .._problem.time import Interval
from .base import Hindsight, Record, Smoother

Transition = Callable[[Moments, Matrix, Interval], tuple[Linearised, Flag]]

_VANISHED = 100  # rounding errors of the filter's variance


class _Later(NamedTuple):
    """A smoothed row, and drawn paths less its mean."""

    belief: Normal
    offsets: Float[Array, "paths n"] | None


@dataclass(frozen=True)
class RauchTungStriebel(Smoother):
    """mₛ = m + J (mₛ' - m⁻) and Pₛ = P + J (Pₛ' - P⁻) Jᵀ, with J = P Φᵀ (P⁻)⁺.

    Φ is the interval's transition, from the `transition` of a factor of P. The square-root form
    adds the two terms of Pₛ = Cov(x - J x') + J Pₛ' Jᵀ as factors, and subtracts nothing.
    """

    system: System
    paths: int
    transition: Transition

    def _draw(self, seed: Seed, cov: Matrix) -> Float[Array, "paths n"] | None:
        return draw_normal(seed, jnp.zeros_like(cov[0]), cov, self.paths) if self.paths else None

    def last(self, record: Record, seed: Seed) -> _Later:
        return _Later(record.belief, self._draw(seed, record.belief.cov))

    def link(
        self, before: Record, after: Record, interval: Interval, seed: Seed
    ) -> tuple[Callable[[_Later], _Later], Code]:
        belief, predicted = before.belief, after.predicted
        factor = any_root(belief)
        line, accurate = self.transition(Moments(belief.mean, belief.cov), factor, interval)
        if isinstance(belief, Factored):
            assert line.curvature is not None
            gain, loadings, weights = regression_factored(factor, line.slopes, line.curvature)
            left = gram(loadings, weights)
        else:
            cross = matmul(line.slopes, factor.T)
            gain = regression(cross, predicted.cov, belief.cov)
            left = belief.cov - matmul(gain, cross)
        fresh = self._draw(seed, left)

        def back(later: _Later) -> _Later:
            known, offsets = later
            mean = self.system.bounds.clip(belief.mean + matmul(gain, known.mean - predicted.mean))
            smoothed: Normal
            if isinstance(known, Factored):
                rows = jnp.hstack([loadings, matmul(gain, known.loadings)])
                smoothed = squared(mean, rows, block_diag(weights, known.weights))
            else:
                smoothed = _settled(
                    mean, belief.cov + gram(gain, known.cov - predicted.cov), belief
                )
            if offsets is not None and fresh is not None:
                offsets = matmul(offsets, gain.T) + fresh
            found = _Later(smoothed, offsets)
            return jax.tree.map(lambda a, b: jnp.where(interval.duration == 0, a, b), later, found)

        return back, first_cause((accurate, Cause.STEP_SIZE), (all_finite(gain), Cause.DYNAMICS))

    def view(self, record: Record, later: _Later) -> Hindsight:
        belief, offsets = later
        paths = None if offsets is None else self.system.bounds.clip(belief.mean[None] + offsets)
        # Errors come in at the size of the filter's covariance, so they are judged against that.
        margin = dense(slack(belief.mean.dtype) * record.belief.variances)
        valid = is_valid(belief.cov + margin) & jnp.all(belief.variances >= 0)
        return Hindsight(belief, paths, valid=valid)


def _settled(mean: Float[Array, " n"], cov: Matrix, filtered: Normal) -> Moments:
    """A variance that a later, exact sensor has reduced to rounding is zero."""
    rounding = _VANISHED * float(jnp.finfo(cov.dtype).eps) * filtered.variances
    vanished = jnp.abs(Moments(mean, cov).variances) <= rounding
    return Moments(mean, flushed(cov, vanished[:, None] | vanished[None, :]))

"""The Rauch–Tung–Striebel smoother of every Gaussian filter, in either form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._numerics.backward import regression_factored
from .._numerics.factored import Factored, Normal, any_root, gram, squared
from .._numerics.linalg import (
    Flag,
    Linearised,
    Matrix,
    Moments,
    dense,
    diagonal,
    flushed,
    is_valid,
    matmul,
    slack,
    without_vanished,
)
from .._numerics.sampling import Seed, draw_normal
from .._problem.status import Code
from .._problem.system import System
from .._problem.time import Interval
from .base import Hindsight, Record, Smoother
from .time_update import solver_cause

Transition = Callable[[Moments, Matrix, Interval], tuple[Linearised, Flag]]

_VANISHED = 100  # rounding errors of the filter's variance


class _Later(NamedTuple):
    """A smoothed row, and drawn paths less its mean."""

    belief: Normal
    offsets: Float[Array, "paths n"] | None


@dataclass(frozen=True)
class RauchTungStriebel(Smoother):
    """mₛ = m + J (mₛ' - m⁻) and Pₛ = Cov(x - J x') + J Pₛ' Jᵀ, with J = P Φᵀ (P⁻)⁺.

    Φ is the interval's transition, from the `transition` of a factor of P. This equals the usual
    P + J (Pₛ' - P⁻) Jᵀ, whose subtraction would lose a narrow posterior after a wide prior.
    Unless the filter is `consistent`, its P⁻ differs from Φ P Φᵀ + Q by the error of fixed steps,
    which must not be taken for something that later rows have found.
    """

    system: System
    paths: int
    transition: Transition
    consistent: bool

    def _draw(self, seed: Seed, cov: Matrix) -> Float[Array, "paths n"] | None:
        return draw_normal(seed, jnp.zeros_like(cov[0]), cov, self.paths) if self.paths else None

    def last(self, record: Record, seed: Seed) -> _Later:
        return _Later(record.belief, self._draw(seed, record.belief.cov))

    def link(
        self, before: Record, after: Record, interval: Interval, seed: Seed
    ) -> tuple[Callable[[_Later], _Later], Code]:
        belief, predicted = before.belief, after.predicted
        factor = any_root(belief)
        (_, moved, noise), accurate = self.transition(
            Moments(belief.mean, belief.cov), factor, interval
        )
        assert noise is not None

        def back(later: _Later) -> _Later:
            known, offsets = later
            gain, loadings, weights = regression_factored(factor, moved, noise, known.variances)
            mean = self.system.bounds.clip(belief.mean + matmul(gain, known.mean - predicted.mean))
            left = gram(loadings, weights)
            smoothed: Normal
            if isinstance(known, Factored):
                rows = jnp.hstack([loadings, matmul(gain, known.loadings)])
                smoothed = squared(mean, rows, block_diag(weights, known.weights))
            else:
                cov = known.cov
                if not self.consistent:
                    cov += _difference(matmul(moved, moved.T) + noise, predicted.cov)
                rounding = _rounding(belief.variances)
                smoothed = Moments(mean, without_vanished(left + gram(gain, cov), rounding))
            if offsets is not None and (fresh := self._draw(seed, left)) is not None:
                offsets = matmul(offsets, gain.T) + fresh
            found = _Later(smoothed, offsets)
            return jax.tree.map(lambda a, b: jnp.where(interval.duration == 0, a, b), later, found)

        return back, solver_cause(accurate, moved, noise)

    def view(self, record: Record, later: _Later) -> Hindsight:
        belief, offsets = later
        paths = None if offsets is None else self.system.bounds.clip(belief.mean[None] + offsets)
        # Errors come in at the size of the filter's covariance, so they are judged against that.
        margin = dense(slack(belief.mean.dtype) * record.belief.variances)
        valid = is_valid(belief.cov + margin) & jnp.all(belief.variances >= 0)
        return Hindsight(belief, paths, valid=valid)


def _rounding(sizes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _VANISHED * float(jnp.finfo(sizes.dtype).eps) * sizes


def _difference(first: Matrix, second: Matrix) -> Matrix:
    """The difference of two covariances, with zero where it is just their rounding."""
    std = jnp.sqrt(jnp.abs(diagonal(jax.lax.stop_gradient(first))))
    return flushed(first - second, jnp.abs(first - second) <= _rounding(jnp.outer(std, std)))

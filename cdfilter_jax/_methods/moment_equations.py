"""The time update of the extended and the unscented filter, in either form."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import PyTree

from .._numerics.factored import Factored, Normal, as_sum, factorise, factorise_sum
from .._numerics.linalg import (
    Compact,
    Flag,
    Linearised,
    Matrix,
    Moments,
    Scalar,
    Vector,
    diagonal,
    flushed,
    matmul,
    symmetric,
)
from .._numerics.sampling import Seed
from .._problem.checks import as_switch
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.adaptive import Adaptive
from .._solvers.base import MEAN_WEIGHT, Ode
from .base import during
from .gaussian import GaussianMethod

_VANISHED = 100  # rounding errors of a variance's first value
_STRETCH = 3


class _Split(NamedTuple):
    """P = F Fᵀ + Q. `rest` is the mean with Q, which takes the noise, and `root` is F."""

    rest: Moments
    root: Matrix
    least_std: Any  # a Vector since Q was last moved into F, or None if it never is

    @staticmethod
    def of(belief: Normal) -> "_Split":
        """Factors go into F, and a covariance into Q."""
        if isinstance(belief, Factored):
            root, rest = as_sum(belief)
        else:
            root, rest = jnp.zeros_like(belief.cov), belief.cov
        return _Split(Moments(belief.mean, rest), root, _std(belief.cov))

    def whole(self) -> Moments:
        """The mean and P."""
        return Moments(self.rest.mean, symmetric(matmul(self.root, self.root.T) + self.rest.cov))

    def factors(self) -> Factored:
        """The mean and the factors of P."""
        return factorise_sum(self.rest.mean, self.root, symmetric(self.rest.cov))

    def regrouped(self) -> "_Split":
        """Move Q into F when P is being stretched, before Q grows as ill-conditioned as P.

        Not after every step: a fast state's share of Q would have to build up again each time.
        """
        std = _std(self.whole().cov)
        due = jnp.any(std > _STRETCH * self.least_std)
        kept = self._replace(least_std=jnp.minimum(self.least_std, std))
        moved = lax.cond(unvmap_any(due), lambda: _Split.of(self.factors()), lambda: kept)
        return jax.tree.map(partial(jnp.where, due), moved, kept)


def _std(cov: Matrix) -> Vector:
    return jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(cov))))


class MomentEquations(GaussianMethod):
    """A filter that solves dm/dt = f and dP/dt = A P + P Aᵀ + G between rows.

    The square-root form solves dF/dt = A F for the factor, and the equation above for just the
    noise that is added. Unlike an equation for a triangular factor, this holds at a singular P.
    """

    rate_multiple: ClassVar[int] = 2
    square_root: bool = eqx.field(
        default=False, converter=partial(as_switch, "square_root"), static=True, kw_only=True
    )

    @abc.abstractmethod
    def _dynamics(
        self, system: System, t: Scalar, belief: Moments, u: PyTree
    ) -> tuple[Linearised, Matrix]:
        """The drift, linearised to f and A, and the noise's rate G."""

    @property
    def label(self) -> str:
        return type(self).__name__ + "(square_root=True)" * self.square_root

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Normal:
        if self.square_root:
            return factorise(system.bounds.clip(mean), cov)
        return super().start(system, mean, cov, seed)

    def _rates(
        self, system: System, t: Scalar, belief: Moments, u: PyTree, part: Matrix
    ) -> tuple[Moments, Matrix]:
        """The rates of the mean and of the `part` of the covariance that takes the noise, and A."""
        (rate, slopes, _), noise = self._dynamics(system, t, belief, u)
        rate, slopes = system.bounds.stop(belief.mean, rate, slopes, noise)
        spread = self._spread(system, t, belief.mean, u, slopes, part)
        return Moments(rate, spread + spread.T + noise), slopes

    def _spread(
        self, system: System, t: Scalar, mean: Vector, u: PyTree, slopes: Matrix, cov: Matrix
    ) -> Matrix:
        """A P, or its transpose."""
        return matmul(slopes, cov)

    def _move(self, system: System, belief: Normal, interval: Interval) -> tuple[Normal, Flag]:
        # A fast transient stretches P too far for any tolerance on its own entries.
        if self.square_root or (isinstance(self.solver, Adaptive) and self.solver.stiff):
            end, accurate = self._move_split(system, _Split.of(belief), interval, _Split.regrouped)
            return end.factors() if self.square_root else _settled(end.whole(), belief), accurate

        def rates(t: Scalar, belief: Moments, u: PyTree) -> Moments:
            return self._rates(system, t, belief, u, belief.cov)[0]

        ode = Ode(during(interval, rates), lambda *x: _scales(*x)[0], interval.duration)
        (mean, cov), accurate = self.solver.solve(ode, belief, system.scalariser)
        return _settled(Moments(mean, symmetric(cov)), belief), accurate

    def _transition(
        self, system: System, belief: Moments, factor: Matrix, interval: Interval
    ) -> tuple[Linearised, Flag]:
        start = _Split(Moments(belief.mean, jnp.zeros_like(factor)), factor, None)
        ((mean, noise), slopes, _), accurate = self._move_split(system, start, interval, None)
        return Linearised(mean, slopes, symmetric(noise)), accurate

    def _move_split(
        self,
        system: System,
        start: _Split,
        interval: Interval,
        regroup: Callable[[_Split], _Split] | None,
    ) -> tuple[_Split, Flag]:
        def rates(t: Scalar, split: _Split, u: PyTree) -> _Split:
            rest, slopes = self._rates(system, t, split.whole(), u, split.rest.cov)
            return _Split(
                rest, matmul(slopes, split.root), jax.tree.map(jnp.zeros_like, split.least_std)
            )

        def scale(split: _Split, least: float) -> _Split:
            rest, std = _scales(split.whole(), least)
            return _Split(rest, jnp.broadcast_to(std[:, None], rest.cov.shape), regroup and std)

        ode = Ode(during(interval, rates), scale, interval.duration, regroup=regroup)
        return self.solver.solve(ode, start, system.scalariser)


def _scales(belief: Moments, least: float) -> tuple[Moments, Vector]:
    """The sizes against which errors in the moments are judged, and the spread behind them."""
    std = _std(belief.cov) + least
    return Moments(std + MEAN_WEIGHT * jnp.abs(belief.mean), jnp.outer(std, std)), std


def _settled(end: Moments, start: Normal) -> Moments:
    """A variance that has decayed to nothing, on either side of zero, is zero."""
    eps, after, before = float(jnp.finfo(end.cov.dtype).eps), diagonal(end.cov), diagonal(start.cov)
    vanished = (after <= eps**2 * before) & (after > -_VANISHED * eps * before)
    return end._replace(cov=flushed(end.cov, vanished[:, None] | vanished[None, :]))

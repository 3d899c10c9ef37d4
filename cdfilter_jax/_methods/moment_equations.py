"""The time update of the extended and the unscented filter, in either form."""

import abc
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._numerics.factored import Factored, Normal, as_sum, factorise, factorise_sum
from .._numerics.linalg import (
    Compact,
    Flag,
    Linearised,
    Matrix,
    Moments,
    Scalar,
    Vector,
    dense,
    diagonal,
    least_independence,
    matmul,
    reciprocal,
    slack,
    symmetric,
    without_vanished,
)
from .._numerics.once import once
from .._numerics.sampling import Seed
from .._problem.checks import as_switch
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.adaptive import Adaptive
from .._solvers.base import MEAN_WEIGHT, Scale
from .._solvers.fixed import FixedSteps
from .gaussian import GaussianMethod
from .stability import drift_jacobian, fastest_rate
from .time_update import integrate
from .truncation import within_truncation

_VANISHED = 100  # rounding errors of a variance's first value
_STRETCH = 3
_FEW_STEPS = 16  # accurate steps, in which no direction shrinks more than about a hundredfold
_LENIENCE = 10  # a direction less than this much narrower than the states needs no extra care


class _Split(NamedTuple):
    """P = F W Fᵀ + Q. `rest` is the mean with Q, which takes the noise, and `root` is F.

    The weights W are constant, and the identity unless they are given.
    """

    rest: Moments
    root: Matrix
    least_std: Any  # a Vector since Q was last moved into F, or None if it never is

    @staticmethod
    def of(belief: Factored) -> "_Split":
        """The factors go into F."""
        root, rest = as_sum(belief)
        return _Split(Moments(belief.mean, rest), root, _std(belief.cov))

    def whole(self, weights: Matrix | None = None) -> Moments:
        """The mean and P."""
        weighted = self.root if weights is None else matmul(self.root, weights)
        return Moments(self.rest.mean, symmetric(matmul(weighted, self.root.T) + self.rest.cov))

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


def _marked(split: _Split, *, noise: Any, root: Any) -> PyTree:
    """Truth values in the shape of a split, for the entries of Q and of F."""
    leaves, structure = jax.tree.flatten(split)
    shapes = [x.shape for x in leaves]
    return jax.tree.unflatten(structure, map(np.broadcast_to, (False, noise, root), shapes))


def _std(cov: Matrix) -> Vector:
    return jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(cov))))


def _error_scales(start: _Split, weights: Matrix | None) -> Scale:
    """The sizes against which the errors of a split are judged.

    An error in F turns all of P alike, and is judged against the standard deviations. One in the
    mean or in Q can fall in any direction, so it is judged against the narrowest. That is known
    at the start, and after many steps it may have shrunk to what Q holds.
    """
    cov = lax.stop_gradient(start.whole().cov if weights is None else weights)
    sources = jnp.ones_like(cov[0]) if weights is None else _std(weights)
    columns, floor = reciprocal(sources, sources > 0), slack(cov.dtype)
    narrowest = _std(cov) * jnp.minimum(_LENIENCE * jnp.sqrt(least_independence(cov)), 1)

    def scale(split: _Split, least: float, steps: Int[Array, ""]) -> _Split:
        noise = jnp.abs(split.rest.variances)
        std = once(jnp.sqrt(jnp.sum((split.root * sources[None]) ** 2, axis=1) + noise))
        narrow = jnp.where(steps < _FEW_STEPS, narrowest, 0) + jnp.sqrt(noise)
        narrow = once(jnp.clip(narrow, floor * std, std) + least)
        # A variance errs by twice the fraction by which its root does.
        return _Split(
            Moments(narrow + MEAN_WEIGHT * jnp.abs(split.rest.mean), 2 * jnp.outer(narrow, narrow)),
            jnp.outer(std + least, columns),
            None if split.least_std is None else std,
        )

    return scale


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
        spread = self._times_jacobian(system, t, belief.mean, u, slopes, part)
        return Moments(rate, spread + spread.T + noise), slopes

    def _times_jacobian(
        self, system: System, t: Scalar, mean: Vector, u: PyTree, slopes: Matrix, rows: Matrix
    ) -> Matrix:
        """M Aᵀ, for the matrix M of these rows."""
        return matmul(slopes, rows.T).T

    def _keeps_transition(self) -> bool:
        return self.square_root or not isinstance(self.solver, FixedSteps)

    def _move(self, system: System, belief: Normal, interval: Interval) -> tuple[Normal, Flag]:
        # A fast transient stretches P too far for any tolerance on its own entries.
        if self.square_root or (isinstance(self.solver, Adaptive) and self.solver.stiff):
            factors = belief if isinstance(belief, Factored) else factorise(*belief)
            start = _Split.of(factors)
            end, accurate = self._move_split(system, start, interval, regroup=_Split.regrouped)
            return end.factors() if self.square_root else end.whole(), accurate
        if self._keeps_transition():
            return self._move_by_transition(system, Moments(belief.mean, belief.cov), interval)

        def rates(t: Scalar, belief: Moments, u: PyTree) -> Moments:
            return self._rates(system, t, belief, u, belief.cov)[0]

        (mean, cov), accurate = integrate(system, self.solver, rates, None, belief, interval)
        return Moments(mean, _settled(symmetric(cov), belief.variances)), accurate

    def _validated(self, system: System, belief: Normal, interval: Interval) -> tuple[Normal, Flag]:
        if isinstance(belief, Factored) or not isinstance(self.solver, FixedSteps):
            return super()._validated(system, belief, interval)
        cov, valid = within_truncation(system, self.solver, interval, belief)
        return Moments(belief.mean, cov), valid

    def _move_by_transition(
        self, system: System, belief: Moments, interval: Interval
    ) -> tuple[Moments, Flag]:
        """P' = Φ P Φᵀ + Q. An error in Φ turns P a little, but leaves its narrow directions narrow.

        A known state gets no column in Φ, which nothing would keep stable. Its entries of P are
        zero, and go into Q for the sake of their derivatives.
        """
        std = _std(belief.cov)
        unknown = std > 0
        known_part = jnp.where(unknown[:, None] & unknown[None], 0, belief.cov)
        start = _Split(Moments(belief.mean, known_part), dense(unknown.astype(std.dtype)), None)
        zeros = _marked(start, noise=False, root=~np.eye(len(std), dtype=bool))
        end, accurate = self._move_split(system, start, interval, belief.cov, zeros=zeros)
        mean, cov = end.whole(belief.cov)
        return Moments(mean, _settled(cov, matmul(jnp.abs(end.root), std) ** 2)), accurate

    def _transition(
        self, system: System, belief: Moments, factor: Matrix, interval: Interval
    ) -> tuple[Linearised, Flag]:
        start = _Split(Moments(belief.mean, jnp.zeros_like(factor)), factor, None)
        ((mean, noise), slopes, _), accurate = self._move_split(
            system, start, interval, zeros=_marked(start, noise=True, root=False)
        )
        return Linearised(mean, slopes, symmetric(noise)), accurate

    def _move_split(
        self,
        system: System,
        start: _Split,
        interval: Interval,
        weights: Matrix | None = None,
        **options: Any,
    ) -> tuple[_Split, Flag]:
        def rates(t: Scalar, split: _Split, u: PyTree) -> _Split:
            rest, slopes = self._rates(system, t, split.whole(weights), u, split.rest.cov)
            root = self._times_jacobian(system, t, split.rest.mean, u, slopes, split.root.T).T
            return _Split(rest, root, jax.tree.map(jnp.zeros_like, split.least_std))

        def rate() -> Scalar:
            jacobian = drift_jacobian(system, interval, start.rest.mean)
            return self.rate_multiple * fastest_rate(jacobian)

        scale = _error_scales(start, weights)
        return integrate(
            system, self.solver, rates, scale, start, interval, fastest_rate=rate, **options
        )


def _settled(cov: Matrix, sizes: Vector) -> Matrix:
    """A variance that is negative by the rounding of terms of these sizes is zero."""
    return without_vanished(cov, _VANISHED * float(jnp.finfo(cov.dtype).eps) * sizes)

"""A covariance in the form P = F W Fᵀ + Q, and the sizes against which a solver judges its errors.

Over an interval, P becomes Φ P Φᵀ + Q, where Φ is the transition matrix and Q the covariance that
the process noise adds. F is Φ itself, with W = P, or Φ times a square root of P, with W = I. An
error in F turns P a little, but leaves its narrow directions narrow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._compiler import fusion_barrier, if_any, matmul
from .arrays import Matrix, Vector, diagonal, reciprocal, select, symmetric
from .moments import Moments
from .rounding import eigenvalue_tolerance, least_unexplained_fraction
from .space import Space
from .square_root import LDL, as_sum, factorise_sum

_STRETCH = 3
_FEW_STEPS = 16  # accurate steps, in which no direction shrinks more than about a hundredfold
_LENIENCE = 10  # a direction less than this much narrower than the states needs no extra care


class TransitionState(NamedTuple):
    """What a solver carries across an interval.

    Attributes:
        moments: the mean, and Q.
        F: the transition matrix, or its product with a square root of the first covariance.
        least_std: the least standard deviations since Q was last folded into F; None if it never
            is.
    """

    moments: Moments
    F: Matrix
    least_std: Any

    @staticmethod
    def of(belief: LDL) -> "TransitionState":
        """Start with all of the covariance in F."""
        F, Q = as_sum(belief)
        return TransitionState(Moments(belief.mean, Q), F, standard_deviations(belief.cov))

    def combined(self, W: Matrix | None = None) -> Moments:
        """Give the mean and P = F W Fᵀ + Q. W is the identity unless it is given."""
        (mean, Q), FW = self.moments, self.F if W is None else matmul(self.F, W)
        return Moments(mean, symmetric(matmul(FW, self.F.T) + Q))

    def is_certain(self) -> Bool[Array, " n"]:
        """Mark the states that have no variance, neither from the start nor from the noise."""
        return (self.moments.variances == 0) & jnp.all(self.F == 0, axis=1)

    def factors(self) -> LDL:
        """Give the mean and the factors of P = F Fᵀ + Q."""
        return factorise_sum(self.moments.mean, self.F, symmetric(self.moments.cov))

    def refactorised(self) -> "TransitionState":
        """Move Q into F when P is being stretched, before Q grows as ill-conditioned as P.

        This is not done after every step, or a fast state's part of Q would have to build up anew.
        """
        std = standard_deviations(self.combined().cov)
        due = jnp.any(std > _STRETCH * self.least_std)
        same = self._replace(least_std=jnp.minimum(self.least_std, std))
        return select(
            due, if_any(due, lambda: TransitionState.of(self.factors()), lambda: same), same
        )

    def mask(self, *, Q: Any, F: Any) -> PyTree:
        """Broadcast truth values for the entries of Q and F to a pytree of this shape."""
        leaves, structure = jax.tree.flatten(self)
        shapes = [x.shape for x in leaves]
        return jax.tree.unflatten(structure, map(np.broadcast_to, (False, Q, F), shapes))


def standard_deviations(cov: Matrix) -> Vector:
    """Give the standard deviations as a scale, without derivatives."""
    return jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(cov))))


def error_scales(
    start: TransitionState, W: Matrix | None, mean_weight: float, space: Space
) -> Callable[[TransitionState, float, Int[Array, ""]], TransitionState]:
    """Make the function that gives the size against which each entry's error is judged.

    An error in F turns all of P alike, and is judged against the standard deviations. One in the
    mean or in Q can fall in any direction, so it is judged against the narrowest. That is known
    at the start, and after many steps it may have shrunk to what Q holds. The mean's scale adds
    `mean_weight` times its own size.
    """
    cov = lax.stop_gradient(start.combined().cov if W is None else W)
    first_std = jnp.ones_like(cov[0]) if W is None else standard_deviations(W)
    columns, floor = reciprocal(first_std, first_std > 0), eigenvalue_tolerance(cov.dtype)
    narrowest = standard_deviations(cov)
    narrowest *= jnp.minimum(_LENIENCE * jnp.sqrt(least_unexplained_fraction(cov)), 1)

    def scale(state: TransitionState, least: float, steps: Int[Array, ""]) -> TransitionState:
        noise = jnp.abs(state.moments.variances)
        std = fusion_barrier(jnp.sqrt(jnp.sum((state.F * first_std[None]) ** 2, axis=1) + noise))
        narrow = jnp.where(steps < _FEW_STEPS, narrowest, 0) + jnp.sqrt(noise)
        narrow = fusion_barrier(jnp.clip(narrow, floor * std, std) + least)
        of_mean = narrow + mean_weight * space.pooled(jnp.abs(state.moments.mean))
        # A variance errs by twice the fraction by which its root does.
        return TransitionState(
            Moments(of_mean, 2 * jnp.outer(narrow, narrow)),
            jnp.outer(std + least, columns),
            None if state.least_std is None else std,
        )

    return scale

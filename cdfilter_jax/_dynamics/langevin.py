"""The chemical Langevin equation, for reactions with the rates rⱼ(x) and the changes cⱼ.

dx = Σ cⱼ rⱼ dt + Σ cⱼ √rⱼ dwⱼ
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compiler import matmul
from .._model.equation import StateEquation
from .._model.status import Cause
from .._numerics.arrays import Matrix, Scalar, Vector, flushed, safe_sqrt

_OVERSHOOT = 1e-3  # of the state, by which a step may pass the place where a rate reaches zero


@dataclass(frozen=True)
class LangevinEquation(StateEquation):
    """The Langevin equation, with the cⱼ as `changes`. Unless it `is_noisy`, it is an ODE."""

    causes: ClassVar[Mapping[Cause, Cause]] = {
        Cause.DYNAMICS: Cause.RATE,
        Cause.STEP_SIZE: Cause.RATE_OR_STEP_SIZE,
    }

    changes: Float[np.ndarray, "reactions n"]
    is_noisy: bool

    def rates(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, " reactions"]:
        """Evaluate r, with NaN for a rate that is negative by more than a step's overshoot."""

        def rates_at(x: Vector) -> Float[Array, " reactions"]:
            return jnp.atleast_1d(self.evaluate("dynamics.rates", t, x, u))

        rates, change = jax.jvp(rates_at, (x,), (x,))
        if rates.shape != (count := len(self.changes),):
            raise ValueError(
                f"`rates` must return shape ({count},), one for each row of `changes`; "
                f"got shape {rates.shape}."
            )
        allowed = (rates >= 0) | (rates >= -_OVERSHOOT * jnp.abs(lax.stop_gradient(change)))
        return jnp.where(allowed & (rates < jnp.inf), rates, jnp.nan)

    def drift(self, t: Scalar, x: Vector, u: PyTree) -> Vector:
        return matmul(self._changes.T, self.rates(t, x, u))

    def diffusion(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, "n *reactions"]:
        if not self.is_noisy:
            return jnp.zeros_like(x)
        return self._changes.T * safe_sqrt(self.variances(t, x, u))[None]

    def process_cov(self, t: Scalar, x: Vector, u: PyTree) -> Matrix:
        """Compute Σ rⱼ cⱼ cⱼᵀ, whose derivative, unlike a root's, is finite at a rate of zero."""
        if not self.is_noisy:
            return super().process_cov(t, x, u)
        return matmul(self._changes.T * self.variances(t, x, u)[None], self._changes)

    def noise_depends_on_state(self, t: Scalar, x: Vector, u: PyTree) -> bool:
        return self.is_noisy

    def variances(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, " reactions"]:
        """Give the rates without any overshoot below zero."""
        rates = self.rates(t, x, u)
        return flushed(rates, rates < 0)

    @property
    def _changes(self) -> Float[Array, "reactions n"]:
        return jnp.asarray(self.changes)

"""The state equation dx = f dt + g dw, with every result of f and g checked and shaped."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compiler import FastPath, matmul, reads
from .._numerics.arrays import Matrix, Scalar, Vector, dense
from .._numerics.space import Space
from .fields import Evaluate, full_or_diagonal
from .model import Model
from .status import Cause


@dataclass(frozen=True)
class StateEquation:
    """The drift f and the diffusion g, as functions of `(t, x, u)`."""

    causes: ClassVar[Mapping[Cause, Cause]] = {}
    """The causes of failure that it can name more exactly than a solver does."""

    model: Model
    evaluate: Evaluate
    space: Space
    fast_path: FastPath

    def drift(self, t: Scalar, x: Vector, u: PyTree) -> Vector:
        """Evaluate f, of shape `(n,)`."""
        rate = jnp.atleast_1d(self.evaluate("drift", t, x, u))
        if rate.shape != x.shape:
            raise ValueError(
                f"`drift` must return shape {x.shape}, like {self._state}; got shape {rate.shape}."
            )
        return self.space.tangent(x, rate)

    def diffusion(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, "n *m"]:
        """Evaluate g, as a diagonal `(n,)` or a matrix `(n, m)`."""
        g, n = self.evaluate("diffusion", t, x, u), len(x)
        if g.ndim > 2 or g.shape[:1] not in ((), (n,)) or g.size == 0:
            raise ValueError(
                f"`diffusion` must be a scalar or have shape ({n},) or ({n}, m), to match "
                f"{self._state}; got shape {g.shape}."
            )
        return self.space.tangent_diffusion(x, full_or_diagonal(g, n))

    def noise_depends_on_state(self, t: Scalar, x: Vector, u: PyTree) -> bool:
        """Test whether the model's g does."""
        return reads(lambda x: self.evaluate("diffusion", t, x, u), x)

    def noise_count(self, t: Scalar, x: Vector, u: PyTree) -> int:
        """Count the Wiener processes, m."""
        return jax.eval_shape(self.diffusion, t, x, u).shape[-1]

    def noise_increment(self, t: Scalar, x: Vector, u: PyTree, dw: Float[Array, " m"]) -> Vector:
        """Compute g dw."""
        diffusion = self.diffusion(t, x, u)
        return diffusion * dw if diffusion.ndim == 1 else matmul(diffusion, dw)

    def process_cov(self, t: Scalar, x: Vector, u: PyTree) -> Matrix:
        """Compute g gᵀ."""

        def product(x: Vector) -> Matrix:
            g = self.diffusion(t, x, u)
            return dense(g**2) if g.ndim == 1 else matmul(g, g.T)

        return self.fast_path.part("diffusion", product, x)(x)

    @property
    def _state(self) -> str:
        return "the state" + " without its algebraic part" * (self.model.algebraic is not None)

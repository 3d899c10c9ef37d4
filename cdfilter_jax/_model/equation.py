"""The state equation dx = f dt + g dw, with every result of f and g checked and shaped."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compiler import FastPath, matmul
from .._numerics.arrays import Matrix, Scalar, Vector, dense
from .._numerics.space import Space
from .fields import Evaluate, full_or_diagonal
from .model import Model


@dataclass(frozen=True)
class StateEquation:
    """The drift f and the diffusion g, as functions of `(t, x, u)`."""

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

    def fields(self, t: Scalar, x: Vector, u: PyTree) -> list[Array]:
        """Evaluate each of the model's functions that a time update calls."""
        return [self.evaluate(name, t, x, u) for name in ("drift", "diffusion")]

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

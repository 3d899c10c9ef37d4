"""What an embedded Runge–Kutta pair of order 5 is given for one step, explicit or implicit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._compiler import matmul
from .._numerics.arrays import Matrix, Scalar, Vector
from .._numerics.implicit import inverse
from .base import Ode


class StepEquation(NamedTuple):
    """The equation dy/ds = derivative(s, y), where s runs from 0 to 1 over the step.

    Attributes:
        allowed: about the error that will pass, in each entry.
        newton: takes γ, and gives about the map r ↦ (I - γ J)⁻¹ r, where J = ∂derivative/∂y.
        reverse: whether the step must have a reverse mode.
    """

    derivative: Callable[[Scalar, Vector], Vector]
    start: Vector
    allowed: Vector
    newton: Callable[[float], Callable[[Vector], Vector]]
    reverse: bool


def weighted_sum(weights: Float[Array, " count"], rows: Float[Array, "stages size"]) -> Vector:
    """Combine the first rows."""
    terms = [weights[i] * rows[i] for i in range(len(weights))]
    return sum(terms[1:], terms[0])


def newton_solver(ode: Ode, fraction: Scalar, y: PyTree, h: Scalar) -> Callable[[PyTree], PyTree]:
    """Give the map r ↦ (I - h J)⁻¹ r: the equation's own, or from the Jacobian of each item."""
    if ode.newton is not None:
        return ode.newton(fraction, y, h)

    def resolvent(y: PyTree) -> Matrix:
        vector, unravel = ravel_pytree(y)
        J = jax.jacfwd(lambda x: ravel_pytree(ode.rates(fraction, unravel(x)))[0])(vector)
        Z = jax.lax.stop_gradient(h * jnp.where(jnp.isfinite(J), J, 0))
        return inverse(np.eye(len(Z), dtype=Z.dtype) - Z)

    def solve(matrix: Matrix, residual: PyTree) -> PyTree:
        vector, unravel = ravel_pytree(residual)
        return unravel(matmul(matrix, vector))

    lift = jax.vmap if ode.batched else lambda function: function
    matrices = lift(resolvent)(y)
    return lambda residual: lift(solve)(matrices, residual)

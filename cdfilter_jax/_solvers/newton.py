"""The linear system of Newton's method in an implicit step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._compiler import matmul
from .._numerics.arrays import Matrix, Scalar
from .._numerics.implicit import inverse
from .base import Ode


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

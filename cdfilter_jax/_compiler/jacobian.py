"""A Jacobian that multiplies a matrix in whichever way is faster."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jaxtyping import Array, Float

from .arithmetic import fusion_barrier, matmul
from .scalar.program import Program

# Up to here, scalar code gains more from the zeros in the matrix.
MOST_SCALAR_STATES = 8
_MOST_SCALAR_STATES_WITH_ONE_PRODUCT = 14

_Vector = Float[Array, " n"]
_Matrix = Float[Array, "n n"]


@dataclass(frozen=True)
class Jacobian:
    """A matrix A, for use in products `A @ M`.

    If A is known to be the Jacobian of `function` at `point`, and is large, the products are
    directional derivatives. The matrix itself is then dead code, and is never computed.
    `products` says how many of them one evaluation of the caller takes.
    """

    matrix: _Matrix
    function: Callable[[_Vector], _Vector] | None = None
    point: _Vector | None = None
    products: int = 1

    def __matmul__(self, other: _Matrix) -> _Matrix:
        most = _MOST_SCALAR_STATES_WITH_ONE_PRODUCT if self.products == 1 else MOST_SCALAR_STATES
        if self.function is None or len(self.matrix) <= most:
            return matmul(self.matrix, other)
        linear = jax.linearize(self.function, self.point)[1]
        if isinstance(self.function, Program):  # each state's row is then one vector
            return fusion_barrier(jax.vmap(linear, 1, 1)(other))
        return fusion_barrier(jax.vmap(linear)(other.T)).T

"""Ordinary arithmetic, written in the forms that XLA compiles best."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .once import once
from .versions import OLD_COMPILER

_MOST_INLINE_PRODUCTS = 1024
_LANES = 16


def matmul(a: Float[Array, "rows k"], b: Float[Array, "k *cols"]) -> Float[Array, "rows *cols"]:
    """Compute `a @ b` at full precision. A small product is written out, which XLA can fuse."""
    if len(a) * b.size > _MOST_INLINE_PRODUCTS:
        return jnp.matmul(a, b, precision="highest")
    return jnp.sum((a if b.ndim == 1 else a[:, :, None]) * b[None], axis=1)


def matvec(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Compute `matrix @ vector`, for a result that is read many times.

    Under `vmap`, a `dot` takes half the time of the written-out sum.
    """
    return once(
        matmul(matrix, vector) if OLD_COMPILER else jnp.dot(matrix, vector, precision="highest")
    )


def quotient(x: Float[Array, "..."] | float, y: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute x / y for a y that may be tiny. Before jax 0.12, the derivative forms y⁻²."""
    if not OLD_COMPILER:
        return x / y
    scale = 1 / lax.stop_gradient(y)  # XLA would turn a quotient of quotients into tiny products
    return (x * scale) / (y * scale)


def divide(vector: Float[Array, " n"], scalar: Float[Array, ""]) -> Float[Array, " n"]:
    """Compute `vector / scalar`, for a result that is read many times."""
    return once(quotient(vector, scalar))


def largest(values: Float[Array, " count"]) -> Float[Array, ""]:
    """Find the maximum of non-negative values. XLA does not vectorise that of one long axis."""
    lanes = jnp.pad(values, (0, -len(values) % _LANES)).reshape(-1, _LANES)
    return jnp.max(once(jnp.max(once(lanes), axis=0)))


def rounded_sum(x: Float[Array, "..."], y: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute x + y as a float, whose rounding error XLA may not simplify away."""
    return lax.optimization_barrier(x + y)

"""Ordinary arithmetic, written in the forms that XLA compiles best."""

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from .versions import OLD_COMPILER

_BARRIER = Primitive("fusion_barrier")
_BARRIER.def_impl(lambda x: x)
_BARRIER.def_abstract_eval(lambda x: x)
ad.defjvp(_BARRIER, lambda tangent, x: tangent)
batching.defvectorized(_BARRIER)
mlir.register_lowering(_BARRIER, lambda context, x: [x])
mlir.register_lowering(_BARRIER, mlir.lower_fun(lax.optimization_barrier, False), "cpu")


def fusion_barrier(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return x. On CPU it is stored, and its readers are not fused with what computes it."""
    return _BARRIER.bind(x)


def fusion_barrier_on_pair(
    first: Float[Array, "*shape"], second: Float[Array, "*shape"]
) -> tuple[Array, Array]:
    """Return two arrays that have most of their work in common, computed by one kernel.

    A CPU kernel has one result, so each array would otherwise repeat that work.
    """
    if OLD_COMPILER:
        return first, second
    pair = fusion_barrier(lax.complex(first, second))
    return pair.real, pair.imag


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
    return fusion_barrier(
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
    return fusion_barrier(quotient(vector, scalar))


def largest(values: Float[Array, " count"]) -> Float[Array, ""]:
    """Find the maximum of non-negative values. XLA does not vectorise that of one long axis."""
    lanes = jnp.pad(values, (0, -len(values) % _LANES)).reshape(-1, _LANES)
    return jnp.max(fusion_barrier(jnp.max(fusion_barrier(lanes), axis=0)))


def rounded_sum(x: Float[Array, "..."], y: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute x + y as a float, whose rounding error XLA may not simplify away."""
    return lax.optimization_barrier(x + y)

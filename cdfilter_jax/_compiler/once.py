"""Has XLA compute a value once on CPU, where it would otherwise repeat it in every kernel."""

from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from .versions import OLD_COMPILER

_ONCE = Primitive("once")
_ONCE.def_impl(lambda x: x)
_ONCE.def_abstract_eval(lambda x: x)
ad.defjvp(_ONCE, lambda tangent, x: tangent)
batching.defvectorized(_ONCE)
mlir.register_lowering(_ONCE, lambda context, x: [x])
mlir.register_lowering(_ONCE, mlir.lower_fun(lax.optimization_barrier, False), "cpu")


def once(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return x. On CPU it is stored, and its readers are not fused with what computes it."""
    return _ONCE.bind(x)


def once_together(
    first: Float[Array, "*shape"], second: Float[Array, "*shape"]
) -> tuple[Array, Array]:
    """Return two arrays that have most of their work in common, computed by one kernel.

    A CPU kernel has one result, so each array would otherwise repeat that work.
    """
    if OLD_COMPILER:
        return first, second
    pair = once(lax.complex(first, second))
    return pair.real, pair.imag

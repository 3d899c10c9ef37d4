"""The differences between the versions of JAX that the library supports."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.config import check_static_indices  # the option is public, but not its context
from jax._src.core import trace_state_clean
from jax.extend.core import Primitive
from jax.interpreters import batching
from jaxtyping import Array, Float, UInt32

OLD_COMPILER = jax.__version_info__ < (0, 12)
"""jax 0.10 and 0.11 fold a loop only when asked, and not one with a `dot` or complex numbers.

They also share the precautions against a deadlock of LAPACK, which is known from jax 0.10.
"""

MOST_FOLDED_BYTES = 3 * 2**15 if jax.__version_info__ >= (0, 12, 2) else math.inf
"""A loop that fills two arrays of over about this size is not folded, and takes far longer."""

_MOST_INLINE_PIVOTS = 24  # LAPACK factors a larger matrix faster, and its loop is not folded anyway


def prefers_lapack(size: int) -> bool:
    """Whether LAPACK should factor a matrix of this size. Batched, it can deadlock jax 0.10."""
    return size > _MOST_INLINE_PIVOTS and not OLD_COMPILER


def add_data_dependency(
    earlier: Float[Array, "..."], seed: UInt32[Array, " 2"]
) -> UInt32[Array, " 2"]:
    """Return the seed, but only after `earlier` has been computed.

    On jax 0.10, two batched LAPACK calls at once can each wait for the other's thread without end.
    """
    return seed + jnp.isnan(earlier.ravel()[0]).astype(seed.dtype)


def checked_indices() -> AbstractContextManager[None]:
    """Make JAX refuse a constant index that is out of range, which it would otherwise clamp."""
    return check_static_indices(True)


def is_being_traced() -> bool:
    """Test whether a transformation is under way, even if none of its values is at hand."""
    return not trace_state_clean()


def scan_operands(params: dict[str, Any]) -> tuple[int, int]:
    """Count the fixed operands of a `scan`, which come first, and the carried ones after them."""
    if "ft_in" in params:  # from jax 0.11
        fixed, carried, _ = map(len, params["ft_in"].unpack())
        return fixed, carried
    return params["num_consts"], params["num_carry"]


def define_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Give a primitive its `vmap` rule `(arrays, axes, **params)`, for when any array is mapped."""

    def batch(_: Any, arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **params)
        results = primitive.bind(*arrays, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch

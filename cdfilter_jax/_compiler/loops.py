"""Loops and branches that stay cheap under `vmap` and `grad`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, PyTree

Result = TypeVar("Result")

_BATCH = 128  # items whose intermediate results stay in the cache


def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return the flag, or under `vmap` whether it holds for any member of the batch."""
    return unvmap_any(flag)


def if_any(
    flag: Bool[Array, ""], compute: Callable[[], Result], otherwise: Callable[[], Result]
) -> Result:
    """Call `compute` if the flag holds, and `otherwise` if not.

    Under `vmap`, `lax.cond` would run both. Here the whole batch takes `compute` if any member
    needs it, so the caller must still select by its own flag.
    """
    return lax.cond(any_in_batch(flag), compute, otherwise)


def checkpointed(step: Callable[..., Result]) -> Callable[..., Result]:
    """Make a gradient keep only the arguments of a scan's step, and compute the rest again."""
    return jax.checkpoint(step, prevent_cse=False)


def map_in_batches(function: Callable[[PyTree], Array], items: PyTree) -> Array:
    """Map a function over the first axis of some matrices, one batch of rows at a time.

    The batches are equal, since a remainder would run beside them and could deadlock LAPACK on
    jax 0.10.
    """
    count = len(jax.tree.leaves(items)[0])
    batches = -(-count // _BATCH)
    size = -(-count // batches)
    padded = jax.tree.map(lambda x: jnp.pad(x, ((0, batches * size - count), (0, 0))), items)
    return lax.map(function, padded, batch_size=size)[:count]

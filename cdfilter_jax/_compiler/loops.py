"""Loops and branches that stay cheap under `vmap` and `grad`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .derivatives import as_pytree, with_surrogate_derivative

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


def bounded_while(
    goes_on: Callable[[Int[Array, ""], PyTree], Bool[Array, ""]],
    step: Callable[[Int[Array, ""], PyTree], PyTree],
    start: PyTree,
    most: int,
    *,
    reverse: bool = True,
) -> PyTree:
    """Apply `step(index, state)` while `goes_on(index, state)`, and at most `most` times.

    Unlike `lax.while_loop` it has a `reverse` mode, which scans over all the rounds and skips some.
    """
    zero = np.int32(0)

    def advance(index: Int[Array, ""], state: PyTree) -> PyTree:
        active = goes_on(index, state)  # under `vmap`, some members have finished
        return jax.tree.map(lambda x, y: jnp.where(active, x, y), step(index, state), state)

    def loop(arguments: PyTree) -> PyTree:
        goes_on, advance, start = arguments
        return lax.while_loop(
            lambda carry: any_in_batch(goes_on(*carry)) & (carry[0] < most),
            lambda carry: (carry[0] + 1, advance(*carry)),
            (zero, start),
        )[1]

    def scan(arguments: PyTree) -> PyTree:
        goes_on, advance, start = arguments

        @checkpointed
        def one_round(state: PyTree, index: Int[Array, ""]) -> tuple[PyTree, None]:
            return if_any(goes_on(index, state), lambda: advance(index, state), lambda: state), None

        return lax.scan(one_round, start, lax.iota(np.int32, most))[0]

    if not reverse:
        return loop((goes_on, advance, start))
    arguments = as_pytree(goes_on, zero, start), as_pytree(advance, zero, start), start
    return with_surrogate_derivative(lambda x: (loop(x), ()), lambda _: (scan, ()), arguments)[0]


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

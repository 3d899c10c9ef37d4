"""Loops and branches that stay cheap under `vmap` and `grad`."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .adjoint import KEPT_FOR_GRADIENT
from .derivatives import as_pytree, with_derivative_if, with_surrogate_derivative
from .versions import MOST_FOLDED_BYTES

Result = TypeVar("Result")

_KEEP_RESULTS = jax.checkpoint_policies.save_only_these_names(KEPT_FOR_GRADIENT)
_LEAST_SKIPPED = 10
_LEAST_CHUNK = 96  # rows; those of a larger state are too large to be folded anyway
_MOST_IN_ONE_BLOCK = 32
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


def skipped_unless(
    needed: Bool[Array, ""], compute: Callable[[], Result], idle: Result, *, size: int
) -> Result:
    """Call `compute`, whose result is `idle` unless it is `needed`.

    It is then skipped, if its matrices are of such a `size` that a branch costs less than they do.
    """
    return if_any(needed, compute, lambda: idle) if size >= _LEAST_SKIPPED else compute()


def checkpointed(step: Callable[..., Result]) -> Callable[..., Result]:
    """Make a gradient keep the arguments of a scan's step, and compute most of the rest again.

    It also keeps whatever is marked by `kept_for_gradient`.
    """
    return jax.checkpoint(step, prevent_cse=False, policy=_KEEP_RESULTS)


def long_scan(
    step: Callable[..., PyTree], start: PyTree, inputs: PyTree, *, reverse: bool
) -> tuple[PyTree, PyTree]:
    """Compute `lax.scan` of a `checkpointed` step, in chunks that are short enough to be folded."""
    count, leaves = len(jax.tree.leaves(inputs)[0]), jax.tree.leaves(start)
    sizes = [x.nbytes for x in leaves] + [x.nbytes / max(count, 1) for x in jax.tree.leaves(inputs)]
    if not _LEAST_CHUNK <= (most := MOST_FOLDED_BYTES / max(sizes)) < count:
        return lax.scan(checkpointed(step), start, inputs, reverse=reverse)

    @checkpointed
    def unless_spare(carry: PyTree, row: tuple[Bool[Array, ""], PyTree]) -> tuple[PyTree, PyTree]:
        after, results = with_derivative_if(row[0], lambda: step(carry, row[1]))
        return jax.tree.map(partial(jnp.where, row[0]), after, carry), results

    size = equal_share(count, int(most / 3))  # a result may be larger than the state
    spare = -count % size
    padded = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], spare, 0)]), inputs)
    rows = np.arange(count + spare) < count, padded
    chunks = jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), rows)
    over_chunk = partial(lax.scan, unless_spare, reverse=reverse)
    end, results = lax.scan(over_chunk, start, chunks, reverse=reverse)
    return end, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], results)


def bounded_while(
    goes_on: Callable[[Int[Array, ""], PyTree], Bool[Array, ""]],
    step: Callable[[Int[Array, ""], PyTree], PyTree],
    start: PyTree,
    most: int,
    *,
    reverse: bool = True,
    idles: bool = False,
) -> PyTree:
    """Apply `step(index, state)` while `goes_on(index, state)`, and at most `most` times.

    Unlike `lax.while_loop` it has a `reverse` mode, which scans over all the rounds and skips some.
    A step that `idles` changes nothing once the loop is over, which spares a copy of the state.
    """
    zero = np.int32(0)

    def advance(index: Int[Array, ""], state: PyTree) -> PyTree:
        if idles:
            return step(index, state)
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
        def take(state: PyTree, indices: Int[Array, "..."]) -> tuple[PyTree, None]:
            """Take one round, or a block of them, which is skipped whole once the loop is over."""
            first = indices.ravel()[0]

            def proceed() -> PyTree:
                return lax.scan(take, state, indices)[0] if indices.ndim else advance(first, state)

            return if_any(goes_on(first, state) & (first < most), proceed, lambda: state), None

        block = math.isqrt(most - 1) + 1
        shape = (block, block) if most > _MOST_IN_ONE_BLOCK else (most,)
        return lax.scan(take, start, lax.iota(np.int32, math.prod(shape)).reshape(shape))[0]

    if not reverse:
        return loop((goes_on, advance, start))
    arguments = as_pytree(goes_on, zero, start), as_pytree(advance, zero, start), start
    return with_surrogate_derivative(lambda x: (loop(x), ()), lambda *_: (scan, ()), arguments)[0]


def on_padded(function: Callable[[PyTree], PyTree], items: PyTree, multiple: int) -> PyTree:
    """Call a function of a batch, with the last item repeated up to a multiple of some length."""
    count = len(jax.tree.leaves(items)[0])
    if not (spare := -count % multiple):
        return function(items)
    padded = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], spare, 0)]), items)
    return jax.tree.map(lambda x: x[:count], function(padded))


def map_in_batches(
    function: Callable[[PyTree], PyTree], items: PyTree, most: int = _BATCH
) -> PyTree:
    """Map a function over the first axis, by `vmap` over at `most` so many items at a time.

    The batches are equal, since a remainder would be compiled again. It would also run beside them,
    and could deadlock LAPACK on jax 0.10.
    """
    if most == 1:
        return lax.map(function, items)
    size = equal_share(len(jax.tree.leaves(items)[0]), most)
    return map_over_chunks(jax.vmap(function), items, size)


def equal_share(count: int, most: int) -> int:
    """Give the size of the fewest equal batches of at `most` so many that hold `count` items."""
    return math.ceil(count / math.ceil(count / most))


def map_over_chunks(function: Callable[[PyTree], PyTree], items: PyTree, size: int) -> PyTree:
    """Apply a function of a batch to so many items at a time. The GPU form takes them together."""
    if len(jax.tree.leaves(items)[0]) <= size:
        return function(items)

    def in_turn(items: PyTree) -> PyTree:
        chunks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), items)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), lax.map(function, chunks))

    return on_padded(in_turn, items, size)

"""The running products of an associative operation, in few sequential steps.

`lax.associative_scan` compiles the operation twice for each doubling of the length. Here it is
compiled three times in all, for about twice the arithmetic.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._compiler import checkpointed
from .arrays import select

Element = TypeVar("Element", bound=PyTree)

_BLOCK = 8


def prefixes(
    combine: Callable[[Element, Element], Element], identity: Element, elements: Element
) -> Element:
    """Combine the elements 0 to k in order, for each k along their first axis."""
    count = len(jax.tree.leaves(elements)[0])
    blocks, each = -(-count // _BLOCK), jax.vmap(combine)

    def in_blocks(x: Array, filler: Array) -> Array:
        padded = jnp.concatenate([x, lax.broadcast(filler, (blocks * _BLOCK - count,))])
        return jnp.swapaxes(padded.reshape(blocks, _BLOCK, *filler.shape), 0, 1)

    def extend(totals: Element, element: Element) -> tuple[Element, Element]:
        return (totals := each(totals, element)), totals

    def shifted(totals: Element, distance: Int[Array, ""] | int) -> Element:
        rolled = jax.tree.map(lambda x: jnp.roll(x, distance, axis=0), totals)
        exists = lax.iota(np.int32, blocks) >= distance
        return jax.vmap(select, (0, 0, None))(exists, rolled, identity)

    def double(totals: Element, distance: Int[Array, ""]) -> tuple[Element, None]:
        return each(shifted(totals, distance), totals), None

    empty = jax.tree.map(lambda x: lax.broadcast(x, (blocks,)), identity)
    totals, within = lax.scan(
        checkpointed(extend), empty, jax.tree.map(in_blocks, elements, identity)
    )
    distances = 2 ** np.arange((blocks - 1).bit_length(), dtype=np.int32)
    before = shifted(lax.scan(checkpointed(double), totals, distances)[0], 1)
    whole = jax.vmap(each, (None, 0), 1)(before, within)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], whole)

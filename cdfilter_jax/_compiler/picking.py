"""Picks entries of a vector by known indices, in one kernel.

XLA gives each part of a long concatenation a kernel of its own, and a gather just one. But the
derivative of a gather scatters, which keeps a loop from being folded. This one's gathers too.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Float, Int

from .once import once
from .versions import define_batching

_Rows = tuple[tuple[int, ...], ...]


def picked(vector: Float[Array, " size"], indices: Int[np.ndarray, "*shape"]) -> Array:
    """Compute `vector[indices]`, with zero where an index is -1."""
    rows = (tuple(indices.ravel().tolist()),)
    return _PICKED.bind(vector, rows=rows, size=len(vector)).reshape(indices.shape)


def _sum_of_rows(x: Float[Array, "*batch size"], *, rows: _Rows, size: int) -> Array:
    """Add up x[..., row] over the rows."""

    def gathered(row: Int[np.ndarray, " count"]) -> Array:
        found = x.at[..., np.maximum(row, 0)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return (
            found
            if (row >= 0).all()
            else jnp.where(np.broadcast_to(row >= 0, found.shape), found, 0)
        )

    return reduce(jnp.add, (gathered(np.array(row, np.int32)) for row in rows))


def _alone(x: Float[Array, "*batch size"], **params: Any) -> Array:
    """Keep the gather out of its neighbours' kernels, which it would stop from being vectorised."""
    return once(_sum_of_rows(once(x), **params))


def _transpose(cotangent: Array, _: Any, *, rows: _Rows, size: int) -> list[Array]:
    """Each entry collects from the places that have picked it."""
    places: list[list[int]] = [[] for _ in range(size)]
    for row in rows:
        for place, index in enumerate(row):
            if index >= 0:
                places[index].append(place)
    depth = max(1, *map(len, places))
    back = tuple(zip(*(x + [-1] * (depth - len(x)) for x in places), strict=True))
    return [_PICKED.bind(cotangent, rows=back, size=len(rows[0]))]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Array, int]:
    return _PICKED.bind(jnp.moveaxis(arrays[0], axes[0], 0), **params), 0


_PICKED = Primitive("picked")
_PICKED.def_impl(_sum_of_rows)
_PICKED.def_abstract_eval(
    lambda x, *, rows, size: jax.core.ShapedArray((*x.shape[:-1], len(rows[0])), x.dtype)
)
ad.deflinear2(_PICKED, _transpose)
define_batching(_PICKED, _batch)
mlir.register_lowering(_PICKED, mlir.lower_fun(_alone, multiple_results=False))

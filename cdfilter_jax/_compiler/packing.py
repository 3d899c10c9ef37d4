"""Writes the state of a differential equation as one vector, and takes it apart again.

XLA gives each part of a long concatenation a kernel of its own, and a gather just one. But the
derivative of a gather scatters, which keeps a loop from being folded. That of `gather_entries`
gathers too.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, mlir
from jaxtyping import Array, Float, Int, PyTree

from .arithmetic import fusion_barrier
from .scalar.layout import entries
from .scalar.program import Program
from .tracing import replace_by_mask, select_by_mask
from .versions import define_batching

_Vector = Float[Array, " size"]
_Rates = Callable[[Float[Array, ""], PyTree], PyTree]


class Packed(NamedTuple):
    """The rates of the vector, with the maps from the state to that vector and back.

    `unpack_change` is for a difference of states, whose entries are zero where they are left out.
    """

    rates: Callable[[Float[Array, ""], _Vector], _Vector]
    pack: Callable[[PyTree], _Vector]
    unpack: Callable[[_Vector], PyTree]
    unpack_change: Callable[[_Vector], PyTree]


def _flattened(state: PyTree) -> _Vector:
    return ravel_pytree(state)[0]


def whole_state(rates: _Rates, start: PyTree) -> Packed:
    """Keep every entry."""
    unravel = ravel_pytree(start)[1]
    return Packed(lambda t, y: _flattened(rates(t, unravel(y))), _flattened, unravel, unravel)


def distinct_entries(program: Program, start: PyTree, *, with_constants: bool) -> Packed:
    """Keep half of a symmetric matrix and, unless `with_constants`, no entry whose rate is zero."""
    layout, kept = program.result, program.nonzero()
    kept = [True] * len(kept) if with_constants or not any(kept) else kept
    places = np.where(kept, np.cumsum(kept) - 1, -1)
    constants, (leaves, structure) = layout.split(start), jax.tree.flatten(start)

    def rates(t: Float[Array, ""], vector: _Vector) -> _Vector:
        scalars = replace_by_mask(constants, kept, entries(vector))
        return jnp.stack(select_by_mask(program.on_scalars([t, *scalars]), kept))

    def unpack_change(vector: _Vector) -> PyTree:
        return jax.tree.unflatten(
            structure, [gather_entries(vector, places[x]) for x in layout.slots]
        )

    def unpack(vector: _Vector) -> PyTree:
        pairs = zip(layout.slots, leaves, strict=True)
        found = [
            jnp.where(places[x] >= 0, gather_entries(vector, places[x]), constant)
            for x, constant in pairs
        ]
        return jax.tree.unflatten(structure, found)

    positions = layout.positions()[kept]
    return Packed(
        rates, lambda state: gather_entries(_flattened(state), positions), unpack, unpack_change
    )


_Rows = tuple[tuple[int, ...], ...]


def gather_entries(vector: Float[Array, " size"], indices: Int[np.ndarray, "*shape"]) -> Array:
    """Compute `vector[indices]`, with zero where an index is -1."""
    rows = (tuple(indices.ravel().tolist()),)
    return _GATHER.bind(vector, rows=rows, size=len(vector)).reshape(indices.shape)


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
    return fusion_barrier(_sum_of_rows(fusion_barrier(x), **params))


def _transpose(cotangent: Array, _: Any, *, rows: _Rows, size: int) -> list[Array]:
    """Each entry collects from the places that have picked it."""
    places: list[list[int]] = [[] for _ in range(size)]
    for row in rows:
        for place, index in enumerate(row):
            if index >= 0:
                places[index].append(place)
    depth = max(1, *map(len, places))
    back = tuple(zip(*(x + [-1] * (depth - len(x)) for x in places), strict=True))
    return [_GATHER.bind(cotangent, rows=back, size=len(rows[0]))]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Array, int]:
    return _GATHER.bind(jnp.moveaxis(arrays[0], axes[0], 0), **params), 0


_GATHER = Primitive("gather_entries")
_GATHER.def_impl(_sum_of_rows)
_GATHER.def_abstract_eval(
    lambda x, *, rows, size: jax.core.ShapedArray((*x.shape[:-1], len(rows[0])), x.dtype)
)
ad.deflinear2(_GATHER, _transpose)
define_batching(_GATHER, _batch)
mlir.register_lowering(_GATHER, mlir.lower_fun(_alone, multiple_results=False))

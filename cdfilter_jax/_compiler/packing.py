"""Writes the state of a differential equation as one vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .picking import picked
from .scalar.layout import entries
from .scalar.program import Program
from .tracing import chosen, merged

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
        scalars = merged(constants, kept, entries(vector))
        return jnp.stack(chosen(program.on_scalars([t, *scalars]), kept))

    def unpack_change(vector: _Vector) -> PyTree:
        return jax.tree.unflatten(structure, [picked(vector, places[x]) for x in layout.slots])

    def unpack(vector: _Vector) -> PyTree:
        pairs = zip(layout.slots, leaves, strict=True)
        found = [
            jnp.where(places[x] >= 0, picked(vector, places[x]), constant) for x, constant in pairs
        ]
        return jax.tree.unflatten(structure, found)

    positions = layout.positions()[kept]
    return Packed(rates, lambda state: picked(_flattened(state), positions), unpack, unpack_change)

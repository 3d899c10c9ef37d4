"""The scalar forms of reading and writing at an index, which may be known only at run time."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..arithmetic import fusion_barrier
from .elements import (
    Operand,
    Table,
    cast,
    combiner,
    equals,
    objects,
    result_dtype,
    select,
)
from .graph import Element, Graph, Node, NotScalarisable
from .movement import Elements, Positions, gather_positions, matching_gather

_POSITION = np.dtype(np.int32)
_MOST_SELECTED = 3  # among more values that never change, reading from memory is faster


class _Shift(NamedTuple):
    """How far an index moves a window, in flat positions: at run time, and at all.

    `inside` is false where the window had to be moved back into the array.
    """

    offset: Element
    possible: Callable[[], list[int]]
    inside: Element


def _shift(
    graph: Graph, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Element]
) -> _Shift:
    """Follow a window of these sizes to its start on each of some axes."""
    offset, inside, choices = Element(_POSITION.type(0)), Element(np.True_), []
    for axis, start in starts.items():
        dtype, last = start.value.dtype, shape[axis] - sizes[axis]
        stride = math.prod(shape[axis + 1 :])
        clipped = combiner(graph, "max", dtype)(start, Element(dtype.type(0)))
        clipped = combiner(graph, "min", dtype)(clipped, Element(dtype.type(last)))
        inside = combiner(graph, "and", np.dtype(bool))(inside, equals(graph, clipped, start))
        moved = combiner(graph, "mul", _POSITION)(
            cast(graph, clipped, _POSITION), Element(_POSITION.type(stride))
        )
        offset = combiner(graph, "add", _POSITION)(offset, moved)
        value, every = moved.value, range(0, (last + 1) * stride, stride)
        choices.append(every if isinstance(value, Node) else [int(value)])
    return _Shift(offset, lambda: [sum(x) for x in itertools.product(*choices)], inside)


def _look_up(table: jax.Array, position: jax.Array) -> jax.Array:
    found = lax.dynamic_index_in_dim(table, position, keepdims=False, allow_negative_indices=False)
    return fusion_barrier(found)  # or XLA would repeat the search for the position in every result


def _read(graph: Graph, source: Operand, dtype: np.dtype, base: int, shift: _Shift) -> Element:
    """Read the entry at a shift from the flat position `base`."""
    if isinstance(source, Table):
        if not source.is_traced and not isinstance(known := shift.offset.value, Node):
            return Element(np.asarray(source.array, dtype).flat[base + int(known)])
        whole = graph.apply("table", partial(jnp.ravel, source.array), dtype, settings=source)
    else:
        flat, offsets = source.ravel(), shift.possible()
        changing = (x.hidden or getattr(x.value, "varies", False) for x in flat)
        if len(offsets) <= _MOST_SELECTED or any(changing):
            result = flat[base + offsets[0]]
            for offset in offsets[1:]:
                chosen = equals(graph, shift.offset, offset)
                result = select(graph, chosen, result, flat[base + offset])
            return result
        whole = graph.apply("table", lambda *entries: jnp.array(entries), dtype, *flat)
    position = combiner(graph, "add", _POSITION)(shift.offset, Element(_POSITION.type(base)))
    return graph.apply("look_up", _look_up, dtype, whole, position)


def _write(
    graph: Graph, flat: Elements, base: int, shift: _Shift, change: Callable[[Element], Element]
) -> None:
    """Change the entry at a shift from the flat position `base`."""
    for offset in shift.possible():
        chosen, old = equals(graph, shift.offset, offset), flat[base + offset]
        flat[base + offset] = select(graph, chosen, old, change(old))


def _window(
    graph: Graph, shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Elements]
) -> tuple[Positions, _Shift]:
    bases = np.ravel_multi_index(tuple(np.indices(sizes)), shape) if shape else np.zeros((), int)
    return np.ravel(bases), _shift(graph, shape, sizes, dict(enumerate(x.item() for x in starts)))


def _windows(
    graph: Graph, shape: Sequence[int], indices: Elements, gather: Any
) -> list[tuple[int, _Shift]]:
    """Give each entry of a gather its position if all indices were zero, and its shift."""
    numbers, sizes = gather["dimension_numbers"], gather["slice_sizes"]
    bases = gather_positions(shape, np.zeros(indices.shape, _POSITION), gather)
    shifts = [
        _shift(graph, shape, sizes, dict(zip(numbers.start_index_map, row, strict=True)))
        for row in indices.reshape(math.prod(indices.shape[:-1]), indices.shape[-1])
    ]
    rows = np.expand_dims(np.arange(len(shifts)).reshape(indices.shape[:-1]), numbers.offset_dims)
    rows = np.broadcast_to(rows, bases.shape)
    return [(base, shifts[row]) for base, row in zip(bases.flat, rows.flat, strict=True)]


def _dynamic_slice(graph: Graph, eqn: JaxprEqn, x: Operand, *starts: Elements) -> Elements:
    bases, shift = _window(graph, x.shape, eqn.params["slice_sizes"], starts)
    return objects([_read(graph, x, result_dtype(eqn), base, shift) for base in bases])


def _gather(graph: Graph, eqn: JaxprEqn, x: Operand, indices: Elements) -> Elements:
    dtype, results = result_dtype(eqn), []
    for base, shift in _windows(graph, x.shape, indices, eqn.params):
        result = _read(graph, x, dtype, base, shift)
        if eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            fill = Element(dtype.type(eqn.params["fill_value"]))
            result = select(graph, shift.inside, fill, result)
        results.append(result)
    return objects(results)


def _replace(old: Element, new: Element) -> Element:
    return new


def _dynamic_update(
    graph: Graph, eqn: JaxprEqn, x: Elements, update: Elements, *starts: Elements
) -> Elements:
    (bases, shift), result = _window(graph, x.shape, update.shape, starts), x.flatten()
    for base, new in zip(bases, update.flat, strict=True):
        _write(graph, result, base, shift, partial(_replace, new=new))
    return result


def _scatter(
    graph: Graph, eqn: JaxprEqn, x: Elements, indices: Elements, updates: Elements
) -> Elements:
    name = eqn.primitive.name[len("scatter-") :]
    places = _windows(graph, x.shape, indices, matching_gather(x.shape, updates.shape, eqn.params))
    if not name and (eqn.params["update_jaxpr"] or _may_collide(eqn, places)):
        raise NotScalarisable("it writes twice to one entry, or through `.at[].apply`")
    combine = combiner(graph, name, result_dtype(eqn)) if name else _replace
    clips, result = eqn.params["mode"] == lax.GatherScatterMode.CLIP, x.flatten()

    def changed(old: Element, new: Element, inside: Element) -> Element:
        return combine(old, new) if clips else select(graph, inside, old, combine(old, new))

    for (base, shift), new in zip(places, updates.flat, strict=True):
        _write(graph, result, base, shift, partial(changed, new=new, inside=shift.inside))
    return result


def _may_collide(eqn: JaxprEqn, places: list[tuple[int, _Shift]]) -> bool:
    if len({id(shift) for _, shift in places}) == 1 or eqn.params["unique_indices"]:
        return False
    targets = [base + offset for base, shift in places for offset in shift.possible()]
    return len(set(targets)) < len(targets)


READS: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
}
"""The rules whose first operand may be a `Table`."""

WRITES: dict[str, Callable[..., Any]] = {
    "dynamic_update_slice": _dynamic_update,
    **{f"scatter{name}": _scatter for name in ("", "-add", "-mul")},
}

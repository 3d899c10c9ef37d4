"""Events: known interventions, such as doses and resets, at which the state jumps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .checks import as_floats, as_numbers, is_table, is_traced, refuse


class Event(NamedTuple):
    """One row's event, or that of each row.

    Attributes:
        value: what the model's `jump` gets. It is finite even where nothing happens.
        happens: whether any entry was given.
        valid: whether all the entries were finite, or none was given.
    """

    value: PyTree[Float[Array, "..."]]
    happens: Bool[Array, "*rows"]
    valid: Bool[Array, "*rows"]


def as_events(name: str, events: PyTree, rows: int | None = None) -> PyTree[Array]:
    """Check and convert the events of `rows` rows, or a single event if that is None."""

    def convert(path: tuple[Any, ...], leaf: Any) -> Array:
        label = name + jax.tree_util.keystr(path)
        array = as_numbers(label, leaf)
        if (rows is not None and array.shape[:1] != (rows,)) or array.size == 0:
            need = "an entry" if rows is None else f"one row for each of the {rows} times"
            raise ValueError(f"`{label}` must have {need}; got shape {array.shape}.")
        if isinstance(array, np.ndarray):
            refuse(label, array, np.isinf(array), "finite, or NaN where there is no event")
        return as_floats(label, array)

    events = jax.tree_util.tree_map_with_path(convert, events, is_leaf=is_table)
    if not jax.tree.leaves(events):
        return None
    if not is_traced(events):
        missing = np.isnan(_entries(events, rows or 1))
        if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
            place = "" if rows is None else f" in row {np.argmax(partial)}"
            raise ValueError(
                f"`{name}` is partly missing{place}. Give every entry of an event, or make them "
                "all NaN where there is none."
            )
    return events


def _entries(events: PyTree, rows: int) -> Float[Any, "rows entries"]:
    numpy: Any = jnp if is_traced(events) else np
    return numpy.hstack([numpy.asarray(x).reshape(rows, -1) for x in jax.tree.leaves(events)])


def rows_with_events(events: PyTree, rows: int) -> Bool[np.ndarray, " rows"]:
    """Mark the rows that have one of these known events."""
    return np.zeros(rows, bool) if events is None else ~np.isnan(_entries(events, rows)).all(axis=1)


def events_by_row(events: PyTree, rows: int) -> Event | None:
    """Prepare a record's events for traced code, or give None if it has none.

    A row without an event gets the record's first as a stand-in. A batch evaluates the jump there
    too, and a NaN in it would reach the gradient.
    """
    if events is None:
        return None
    entries = jnp.asarray(_entries(events, rows))
    happens = ~jnp.isnan(entries).all(axis=1)

    def filled(leaf: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        first = jax.lax.stop_gradient(leaf[jnp.argmax(happens)])
        return jnp.where(jnp.isfinite(leaf), leaf, jnp.where(jnp.isfinite(first), first, 1)[None])

    valid = ~happens | jnp.isfinite(entries).all(axis=1)
    return Event(jax.tree.map(filled, events), happens, valid)

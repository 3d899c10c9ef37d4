"""Pads records to one length, so that one compiled program runs them all."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, Shaped

from .checks import is_traced
from .events import rows_with_events

Record = TypeVar("Record", bound=Any)
"""A `Data`, whose own module needs this one."""


def replaced(record: Record, **fields: PyTree) -> Record:
    """Copy a record with other values in some fields, which are not checked."""
    result = copy.copy(record)
    vars(result).update(fields)
    return result


def outline(record: Record) -> tuple[Any, ...]:
    """Describe all that must be the same in two records of one batch."""
    leaves, structure = jax.tree.flatten(replaced(record, covariates=None))
    covariates, names = jax.tree.flatten(record.covariates)
    return structure, names, *(x.shape[1:] for x in leaves), *(x.shape for x in covariates)


def stacked(records: Sequence[Record], labels: Sequence[str]) -> Record:
    """Pad the records and stack them. An error calls them by their `labels`."""
    numpy: Any = jnp if is_traced(records) else np  # JAX would compile for each length
    records = with_events_in_all(records)
    outlines = [outline(record) for record in records]
    if others := [x for x, found in zip(labels, outlines, strict=True) if found != outlines[0]]:
        raise ValueError(
            "The records must have the same channels, inputs, events, covariates, hold and kind of "
            f"times; {others[0]} differs from {labels[0]}."
        )
    lengths = np.array([len(record.ys) for record in records])
    rows = np.arange(lengths.max())

    def padded(*leaves: Array) -> Array:
        return numpy.stack([numpy.asarray(x)[np.minimum(rows, len(x) - 1)] for x in leaves])

    def blanked(leaf: Array) -> Array:
        padding = (rows >= lengths[:, None]).reshape(*leaf.shape[:2], *[1] * (leaf.ndim - 2))
        return numpy.where(padding, np.nan, leaf)

    batch = jax.tree.map(padded, *(replaced(record, covariates=None) for record in records))
    covariates = jax.tree.map(lambda *x: numpy.stack(x), *(x.covariates for x in records))
    ys, events = jax.tree.map(blanked, (batch.ys, batch.events))
    return jax.device_put(replaced(batch, ys=ys, events=events, covariates=covariates))


def with_events_in_all(records: Sequence[Record]) -> Sequence[Record]:
    """Give events of NaN to a record that has none, if another has some."""
    events = next((x.events for x in records if x.events is not None), None)

    def filled(record: Record) -> Record:
        rows = len(record.ys)
        blank = jax.tree.map(lambda x: np.full((rows, *x.shape[1:]), np.nan, x.dtype), events)
        return replaced(record, events=blank)

    return [filled(x) if x.events is None and events is not None else x for x in records]


def _changes(leaf: Shaped[np.ndarray, "count N ..."]) -> Bool[np.ndarray, "count N-1"]:
    return (leaf[:, 1:] != leaf[:, :-1]).any(axis=tuple(range(2, leaf.ndim)))


def unstacked(batch: Record) -> list[Record]:
    """Split a batch into its records. If it is known, they are NumPy views without the padding."""
    count, rows = batch.ys.shape[:2]
    lengths = [rows] * count
    if not is_traced(batch):
        batch = jax.tree.map(np.asarray, batch)
        events = jax.tree.map(lambda x: x.reshape(count * rows, *x.shape[2:]), batch.events)
        matters = np.ones((count, rows), bool)
        matters[:, 1:] = np.any([_changes(x) for x in jax.tree.leaves((batch._times, batch.us))], 0)
        matters |= ~np.isnan(batch.ys).all(axis=2)
        matters |= np.asarray(rows_with_events(events, count * rows)).reshape(count, rows)
        lengths = (rows - np.argmax(matters[:, ::-1], axis=1)).tolist()
    leaves, structure = jax.tree.flatten(replaced(batch, covariates=None))

    def record(index: int, length: int) -> Record:
        cut = jax.tree.unflatten(structure, [x[index, :length] for x in leaves])
        if batch.covariates is None:
            return cut
        return replaced(cut, covariates=jax.tree.map(lambda x: x[index], batch.covariates))

    return [record(index, length) for index, length in enumerate(lengths)]

"""Puts streams that were sampled on their own clocks onto one set of rows."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from .clock import Clock, elapsed
from .events import rows_with_events

Rows = Int[np.ndarray, " N"]


class Stream(NamedTuple):
    """The known contents of a `Data`."""

    ts: Float[np.ndarray, " N"]
    clock: Clock
    holds: PyTree
    ys: Float[np.ndarray, "N ny"]
    us: PyTree
    events: PyTree
    covariates: PyTree


def merge(streams: Sequence[Stream]) -> Stream:
    """One row for each time in any stream, or more where one stream repeats that time."""
    moments = _moments(streams)
    ts, owned, input_rows = _rows(streams, moments)
    clock = streams[0].clock
    if clock.unit is not None:
        earliest = streams[int(np.argmin([x[0] for x in moments]))]
        clock = clock.with_stamps(ts, clock.unit, clock.zone)
        ts = earliest.ts[0] + elapsed(ts, ts[0], earliest.clock.unit or "")

    blocks, inputs, holds = [], [], []
    for index, (stream, rows) in enumerate(zip(streams, input_rows, strict=True)):
        blocks.append(np.full((len(ts), stream.ys.shape[1]), np.nan))
        blocks[-1][owned[index]] = stream.ys
        if jax.tree.leaves(stream.us):
            if rows[0] > 0:
                raise ValueError(
                    f"The inputs of stream {index} begin at t = {ts[rows[0]]:.12g}, so they are "
                    f"unknown at the first row, t = {ts[0]:.12g}. Drop the earlier rows, or add "
                    "the inputs' first value."
                )
            inputs.append(jax.tree.map(partial(_held, rows, ts), stream.us, stream.holds))
            holds.append(stream.holds)
    covariates = _joined("covariate", [x.covariates for x in streams if x.covariates is not None])
    events = _events(streams, owned, ts)
    us, hold = _joined("input", inputs), _joined("input", holds)
    return Stream(ts, clock, hold, np.hstack(blocks), us, events, covariates)


def _rows(
    streams: Sequence[Stream], moments: list[Shaped[np.ndarray, " N"]]
) -> tuple[Shaped[np.ndarray, " M"], list[Rows], list[Rows]]:
    """Give the merged times, each stream's rows, and the rows from which its inputs hold.

    At one time, the streams' rows are paired off in their order. But a row after which something
    changes waits for the last of the other streams' samples, so that they all see the same state.
    """
    distinct, places = np.unique(np.concatenate(moments), return_inverse=True)
    times = np.split(places, np.cumsum([len(x) for x in moments])[:-1])
    repeats = [np.arange(len(x)) - np.searchsorted(x, x) for x in times]

    def first_change(stream: Stream, time_index: Rows, repeat: Rows) -> Rows:
        """For each time, count the stream's rows before the first change, or before its last."""
        first = np.bincount(time_index, minlength=len(distinct)) - 1
        changes = _changes(stream)
        np.minimum.at(first, time_index[changes], repeat[changes])
        return first

    firsts = list(map(first_change, streams, times, repeats))
    last_sample = np.max(firsts, axis=0)
    offsets, input_offsets, counts = [], [], np.zeros(len(distinct), int)
    for stream, time_index, repeat, first in zip(streams, times, repeats, firsts, strict=True):
        delay = np.where(
            np.isin(time_index, time_index[_changes(stream)]), (last_sample - first)[time_index], 0
        )
        offsets.append(repeat + delay * (repeat >= first[time_index]))
        input_offsets.append(repeat + delay * (repeat > first[time_index]))
        np.maximum.at(counts, time_index, offsets[-1] + 1)
    starts = np.cumsum(counts) - counts
    owned, input_rows = (
        [starts[time_index] + x for time_index, x in zip(times, each, strict=True)]
        for each in (offsets, input_offsets)
    )
    return np.repeat(distinct, counts), owned, input_rows


def _changes(stream: Stream) -> Bool[np.ndarray, " N"]:
    """Mark the rows that have an event, or after which an input steps with no time passing.

    The inputs of a stream of samples belong to those samples, as error bars do, and are no steps.
    """
    count = len(stream.ts)
    steps = np.zeros(count, bool)
    for values in [] if stream.ys.size else jax.tree.leaves(stream.us):
        steps[:-1] |= (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    steps[:-1] &= stream.ts[1:] == stream.ts[:-1]
    return steps | rows_with_events(stream.events, count)


def _events(streams: Sequence[Stream], owned: list[Rows], ts: Float[np.ndarray, " M"]) -> PyTree:
    """Put each stream's events on its own rows, with NaN on the others."""
    merged, taken = None, np.zeros(len(ts), bool)
    for index, (stream, rows) in enumerate(zip(streams, owned, strict=True)):
        if stream.events is None:
            continue
        blank = jax.tree.map(lambda x: np.full((len(ts), *x.shape[1:]), np.nan), stream.events)
        merged = blank if merged is None else merged
        if (shapes := jax.tree.map(np.shape, blank)) != (first := jax.tree.map(np.shape, merged)):
            raise ValueError(
                f"The streams' events must be shaped alike; stream {index} would give {shapes}, "
                f"and an earlier one {first}."
            )
        happens = rows_with_events(stream.events, len(rows))
        if (clashes := rows[happens & taken[rows]]).size:
            raise ValueError(
                f"Stream {index} and an earlier one both have an event at t = "
                f"{ts[clashes[0]]:.12g}. Put them in one stream, as two rows in their order."
            )
        taken[rows[happens]] = True
        for target, source in zip(*map(jax.tree.leaves, (merged, stream.events)), strict=True):
            target[rows[happens]] = source[happens]
    return merged


def _moments(streams: Sequence[Stream]) -> list[Shaped[np.ndarray, " N"]]:
    """Each stream's times, in a form that can be compared across the streams."""

    def outline(clock: Clock) -> str:
        if (stamps := clock.stamps()) is None:
            return "numbers"
        zoned = "zoned" if clock.zone else "naive"
        return (
            f"{'durations' if stamps.dtype.kind == 'm' else zoned + ' datetimes'} in {clock.unit}"
        )

    kinds = [outline(stream.clock) for stream in streams]
    if len(set(kinds)) > 1:
        raise ValueError(f"The streams must keep time in the same way; got {kinds}.")
    moments = [x.ts if (stamps := x.clock.stamps()) is None else stamps for x in streams]
    finest = np.result_type(*moments)
    for index, moment in enumerate(moments):
        if not _fits(moment, finest):
            raise ValueError(
                f"The times of stream {index} lie outside the range of another's {finest}. Give "
                "all the time columns a coarser resolution."
            )
    return moments


def _fits(moments: Shaped[np.ndarray, " N"], dtype: np.dtype) -> bool:
    try:
        return bool((moments.astype(dtype).astype(moments.dtype) == moments).all())
    except OverflowError:  # older versions of NumPy wrap around instead
        return False


def _held(
    rows: Rows, ts: Float[np.ndarray, " M"], values: Shaped[np.ndarray, "N ..."], hold: str
) -> Shaped[np.ndarray, "M ..."]:
    """An input that is known at `rows`, at every row. It keeps its last value."""
    last = np.searchsorted(rows, np.arange(len(ts)), side="right") - 1
    if hold == "zero":
        return values[last]
    following = np.minimum(last + 1, len(rows) - 1)
    passed, gap = ts - ts[rows[last]], ts[rows[following]] - ts[rows[last]]
    fractions = np.divide(passed, gap, out=np.zeros(len(gap)), where=gap > 0)
    first, second = values[last].astype(float), values[following].astype(float)
    return first + fractions.reshape(-1, *[1] * (values.ndim - 1)) * (second - first)


def _joined(kind: str, inputs: list[PyTree]) -> PyTree:
    if len(inputs) < 2:
        return inputs[0] if inputs else None
    if not all(isinstance(part, dict) for part in inputs):
        return tuple(inputs)
    keys = [key for part in inputs for key in part]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"The {kind} {repeated[0]!r} must come from one stream; got it from more.")
    return {key: value for part in inputs for key, value in part.items()}

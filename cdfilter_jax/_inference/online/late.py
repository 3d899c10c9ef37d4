"""Takes in a measurement from the past, by filtering the rows since then again. For traced code."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..._compiler import bounded_while
from ..._data.events import Event
from ..._data.rows import Row
from ..._data.time import SAME_TIME, Interval, Time
from ..._methods.arguments import Arguments, KeptArgument, value_of
from ..._methods.base import Method
from ..._methods.features import filter_for
from ..._methods.past_rows import PastRow
from ..._model.status import Cause, first_cause, with_cause
from ..._model.system import System
from ..._numerics.arrays import Flag, Scalar, select
from ..jumps import jump_update
from ..rows import measurement_update, next_row, time_update
from ..state import State, UpdateInfo
from .history import Checkpoint, History, HistoryRow, Index

_PART_OF_STEP = 1e-3
_Lead = Callable[[Time], Scalar]


class _Replay(NamedTuple):
    """What the loop hands on. `queue` has the next two rows, whose places are written first."""

    state: State
    queue: tuple[HistoryRow, HistoryRow]
    after_event: Flag
    info: UpdateInfo
    gain: Scalar


def _lead_of(time: Time, history: History) -> _Lead:
    """Make the function that says how much later `time` is than another, or 0 within rounding."""
    mean_step = (
        history.row(0).time.since(history.row(history.length - 1).start.time) / history.length
    )
    size, eps = jnp.abs(time.rounded), float(jnp.finfo(time.rounded.dtype).eps)
    # A sum of durations errs by ε of itself, but ε of a Unix time would be many steps in float32.
    slack = jnp.maximum(SAME_TIME * size, jnp.minimum(2 * eps * size, _PART_OF_STEP * mean_step))

    def lead(other: Time) -> Scalar:
        was_rounded = (time.rounded == other.rounded) & (time.remainder == 0)
        return jnp.where(was_rounded | (jnp.abs(time.since(other)) <= slack), 0, time.since(other))

    return lead


def _age_of(history: History, time: Time) -> tuple[Index, Flag]:
    """Find the row within which a measurement belongs, and whether the history reaches so far."""
    lead = _lead_of(time, history)

    def precedes(age: Index) -> Flag:
        start = history.row(age).start
        return (lead(start.time) < 0) | ((lead(start.time) == 0) & start.after_event)

    newest, oldest = jnp.zeros((), np.int32), history.length - 1
    age = lax.while_loop(lambda age: (age < oldest) & precedes(age), lambda age: age + 1, newest)
    return age, ~precedes(age) & (lead(history.row(0).time) <= 0)


def _split(
    row: HistoryRow, time: Time, lead: _Lead, new: Arguments
) -> tuple[HistoryRow, HistoryRow, Flag]:
    """Make two rows of a row and a measurement within it. Say if the second has the measurement."""

    def changed(row: HistoryRow, **arguments: KeptArgument) -> HistoryRow:
        return row._replace(
            past=row.past._replace(arguments=row.past.arguments._replace(**arguments))
        )

    on_row, no = lead(row.time) == 0, jnp.array(False)
    time = select(on_row, row.time, select(lead(row.start.time) == 0, row.start.time, time))
    arguments, zero = row.past.merged(new), jnp.zeros_like(row.log_likelihood)
    late = HistoryRow(row.start, row.time, PastRow(arguments, ~no, row.past.has_event), zero)
    first, second = select(on_row, (row, late), (late, row))
    if (u_end := arguments.u_end) is not None:
        interval = Interval.between(row.start.time, row.time, arguments.u, u_end)
        duration = jnp.where(interval.duration > 0, interval.duration, 1)
        between: KeptArgument = interval.at(time.since(row.start.time) / duration)[1]
        first, second = changed(first, u_end=between), changed(second, u=between)
    return first._replace(time=time, past=first.past._replace(has_event=no)), second, on_row


def late_update(
    system: System, method: Method, state: State, time: Time, new: Arguments, full_cov: bool
) -> tuple[State, UpdateInfo]:
    """Update the state with a measurement from that time. Its history gains a row."""
    history, filter = state._history, filter_for(system, method)
    assert history is not None
    age, within = _age_of(*lax.stop_gradient((history, time)))
    first, second, on_row = _split(history.row(age), time, _lead_of(time, history), new)

    def measured(state: State, row: PastRow) -> tuple[State, UpdateInfo]:
        y = jnp.where(row.measured, value_of(row.arguments.y), jnp.nan)
        u = value_of(row.arguments.u_measured)
        updated, info, _ = measurement_update(system, filter, state, y, u, full_cov)
        return dataclasses.replace(select(row.measured, updated, state), _row=state._row), info

    def goes_on(index: Index, _: PyTree) -> Flag:
        return within & (index < age + 2)

    def step(index: Index, carry: tuple[_Replay, History]) -> tuple[_Replay, History]:
        last, history = carry
        row, now = last.queue[0], last.state
        u, u_end, _, _, event, u_event = map(value_of, row.past.arguments)
        row = row._replace(start=Checkpoint(now._time, now._belief, now._seed, last.after_event))
        if row.past.arguments.u is not None:  # otherwise no time has passed yet
            end = Row.after(now._time, row.time, u, u_end)
            now = time_update(filter, method._dynamics(system, end.interval), now, end)
        now, info = measured(now, row.past)
        if event is not None:
            row_event = Event(event, row.past.has_event, jnp.array(True))
            now, _ = jump_update(system, filter, now, u_event, row_event)

        active, own_age = goes_on(index, last), age - index
        done = row._replace(log_likelihood=info.log_likelihood)
        history = history.with_row(own_age, select(active, done, history.row(own_age)))
        is_late = index == on_row.astype(np.int32)
        following = _Replay(
            now,
            (last.queue[1], history.row(own_age - 1)),
            row.ends_after_event(),
            select(is_late, info, last.info),
            last.gain + info.log_likelihood - row.log_likelihood,
        )
        return select(active, following, last), history

    then = first.start
    past = dataclasses.replace(
        state, _time=then.time, _belief=then.belief, _seed=then.seed, _history=None
    )
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(measured, past, first.past)[1])
    start = _Replay(past, (first, second), then.after_event, blank, blank.log_likelihood)
    end, history = bounded_while(goes_on, step, (start, history), history.length + 1, idles=True)
    status = with_cause(state.status, first_cause((within, Cause.OUTSIDE_HISTORY)), state._row)
    updated = dataclasses.replace(
        end.state,
        _time=state._time,
        _row=next_row(state._row),
        status=with_cause(status, end.state.status._code, state._row),
        _history=history.advanced(within),
    )
    return updated, dataclasses.replace(end.info, log_likelihood=end.gain)

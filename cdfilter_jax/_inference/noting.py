"""Notes each step in a state that keeps a history or a window. Others pass through untouched."""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._methods.mhe.window import Window, WindowBelief, in_windows
from .._numerics.arrays import Channels, Flag, Scalar
from .._problem.events import Event
from .._problem.given import Arguments, for_event, for_interval, for_measurement, merged
from .._problem.system import System
from .calls import Row
from .history import Checkpoint, History
from .state import State


def with_room_in_window(state: State, *calls: Callable[[], Arguments]) -> State:
    """Make a belief that keeps a window able to hold what these calls are given."""

    def widened(belief: WindowBelief) -> Window:
        return reduce(Window.with_room_for, (call() for call in calls), belief.window)

    return dataclasses.replace(state, _belief=in_windows(state._belief, widened))


def ready_for(system: System, state: State, row: Row) -> State:
    """Make the same room for a loop over rows like this one."""
    where = system, state.t, state.mean
    calls = [
        partial(for_interval, *where, row.u_before, row.u_end),
        partial(for_measurement, *where, row.u),
    ]
    events = [] if row.event is None else [partial(for_event, *where, row.u, row.event.value)]
    return with_room_in_window(state, *calls, *events)


def with_history(system: System, state: State, count: int, u: PyTree) -> State:
    """Give a first state room for `count` steps, with inputs like u."""
    if not count:
        return state
    where = system, state.t, state.mean
    arguments = merged(for_interval(*where, u, None), for_measurement(*where, u))
    start = Checkpoint(state._time, state._belief, state._seed, jnp.array(False))
    return dataclasses.replace(state, _history=History.of(start, count, arguments))


def noting_interval(system: System, before: State, after: State, u: PyTree, u_end: PyTree) -> State:
    """Note a time update."""
    if before._history is None:
        return after
    new = for_interval(system, before.t, before.mean, u, u_end)
    return _noting(before, after, new, after._time.since(before._time) != 0)


def noting_measurement(
    system: System, before: State, after: State, y: Channels, u: PyTree, log_likelihood: Scalar
) -> State:
    """Note a measurement update."""
    if before._history is None:
        return after
    new, measured = for_measurement(system, before.t, before.mean, u, y), ~jnp.isnan(y).all()
    return _noting(before, after, new, measured, measured=measured, log_likelihood=log_likelihood)


def noting_event(
    system: System, before: State, after: State, event: Event | None, u: PyTree
) -> State:
    """Note a jump."""
    if before._history is None or event is None:
        return after
    new = for_event(system, before.t, before.mean, u, event.value)
    return _noting(before, after, new, event.happens, has_event=event.happens)


def _noting(before: State, after: State, new: Arguments, happens: Flag, **found: Array) -> State:
    assert before._history is not None
    start = before._time, before._belief, before._seed
    history = before._history.noted(start, after._time, new, happens, **found)
    return dataclasses.replace(after, _history=history)

"""Notes each online step in the state's history. A state without one passes through untouched."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.arrays import Channels, Flag, Scalar
from .._problem.events import Event
from .._problem.given import Arguments, for_event, for_interval, for_measurement, merged
from .._problem.system import System
from .history import Checkpoint, History
from .state import State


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

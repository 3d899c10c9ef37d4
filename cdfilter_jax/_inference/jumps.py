"""The jump that follows a row's measurement update, if the row has an event. For traced code."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._compiler import if_any
from .._data.events import Event
from .._methods.filter import Filter, Jump
from .._methods.smoothers.base import JumpStep
from .._model.status import Cause, finite_inputs, first_cause, with_cause
from .._model.system import System
from .._numerics.arrays import Scalar, select
from .._numerics.moments import is_valid_belief
from .state import State


def jumped(
    system: System, filter: Filter, belief: Any, t: Scalar, u: PyTree, event: Event
) -> JumpStep:
    """Carry a belief through the event's jump. If nothing happens, it stays exactly as it is."""
    of_row = Jump(t, u, event.value, lambda x: system.jump(t, x, u, event.value))
    jump = partial(filter.jump, system, belief, of_row)
    after, linearisation = if_any(
        event.happens, jump, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(jump))
    )
    return JumpStep(event.happens, select(event.happens, after, belief), linearisation)


def jump_update(
    system: System, filter: Filter, state: State, u: PyTree, event: Event | None
) -> tuple[State, JumpStep | None]:
    """Apply the event of the row that the state has just taken in."""
    if event is None:
        return state, None
    step = jumped(system, filter, state._belief, state.t, u, event)
    after = step.belief
    valid = is_valid_belief(after)
    code = first_cause(finite_inputs(u), (event.valid, Cause.EVENT), (valid, Cause.JUMP))
    status = with_cause(
        state.status, jnp.where(event.happens, code, 0), jnp.maximum(state._row - 1, 0)
    )
    return dataclasses.replace(state, _belief=after, status=status), step

"""The jump that follows a row's measurement update, if the row has an event. For traced code."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._compiler import if_any
from .._methods.base import Method
from .._methods.local import adapted, solved_at
from .._methods.mhe.window import Window, WindowBelief, in_windows
from .._methods.smoothers.base import JumpStep
from .._numerics.arrays import Scalar, Vector, all_finite, select
from .._numerics.rounding import is_valid
from .._problem.algebraic import consistent
from .._problem.events import Event
from .._problem.gaussian import Gaussian
from .._problem.given import for_event
from .._problem.status import Cause, Code, first_cause, with_cause
from .._problem.system import System
from .outputs import Outputs
from .state import State
from .steps import finite_inputs


def jumped(
    system: System, method: Method, belief: Any, t: Scalar, u: PyTree, event: Event
) -> JumpStep:
    """Carry a belief through the event's jump. If nothing happens, it stays exactly as it is."""

    def function(x: Vector) -> Vector:
        return system.jump(t, consistent(system, t, x, u), u, event.value)

    def with_event(own: WindowBelief) -> Window:
        return own.window.with_event(
            t, own.moments, for_event(system, t, belief.mean, u, event.value)
        )

    def jump() -> PyTree:
        noted = in_windows(belief, with_event)
        after, linearisation = adapted(system, method).jump(system, noted, function)
        return solved_at(system, method, after, t, u)[0], linearisation

    after, linearisation = if_any(
        event.happens, jump, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(jump))
    )
    return JumpStep(event.happens, select(event.happens, after, belief), linearisation)


def jump_update(
    system: System, method: Method, state: State, u: PyTree, event: Event | None
) -> tuple[State, JumpStep | None]:
    """Apply the event of the row that the state has just taken in."""
    if event is None:
        return state, None
    step = jumped(system, method, state._belief, state.t, u, event)
    after = step.belief
    valid = all_finite(after.mean) & is_valid(after.variances if method.draws else after.cov)
    code = first_cause(finite_inputs(u), (event.valid, Cause.EVENT), (valid, Cause.JUMP))
    status = with_cause(
        state.status, jnp.where(event.happens, code, 0), jnp.maximum(state._row - 1, 0)
    )
    return dataclasses.replace(state, _belief=after, status=status), step


def moments_after(step: JumpStep | None, outputs: Outputs) -> Gaussian | None:
    """Take what a result keeps of the belief after a jump."""
    return None if step is None else Gaussian(step.belief.mean, outputs.cov(step.belief))


def jumped_state(
    system: System, x: Vector, t: Scalar, u: PyTree, event: Event | None
) -> tuple[Vector, Code]:
    """Apply the event to a simulated state, and give the cause of any failure."""
    if event is None:
        return x, first_cause()
    after = if_any(event.happens, lambda: system.jump(t, x, u, event.value), lambda: x)
    after = jnp.where(event.happens, consistent(system, t, system.bounds.clip(after), u), x)
    return after, first_cause((event.valid, Cause.EVENT), (all_finite(after), Cause.JUMP))

"""Filtering one step at a time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._numerics.kalman import Channels
from .._problem.checks import as_numbers, check_type, is_traced
from .._problem.data import as_inputs, as_measurements
from .._problem.model import Model
from .._problem.status import void_unless
from .._problem.system import System, verify
from .._problem.time import Time, as_time
from .calls import check_filter, checked, in_working_type, key_for
from .results import State, UpdateInfo
from .steps import advance, assimilate, begin


def init(model: Model, method: Method, t: Any, *, key: Any = None) -> State:
    """The state that holds the model's prior at the time `t`.

    A method that draws needs a `key`, which the state then carries.
    """
    check_filter(model, method)
    state = _init(model, method, _as_instant(t), key_for(method, key), verify(model))
    return checked(state, state.status, lambda row: _span(state, state))


def predict(
    model: Model, method: Method, state: State, t: Any, u: PyTree = None, *, u_end: PyTree = None
) -> State:
    """The time update: carry `state` forward to the time `t`.

    The input `u` holds over the whole interval, or runs straight to `u_end` if that is given.
    A plain call that fails raises `FilterError`, and `state` is still good.
    """
    _check(model, method, state)
    time, u, u_end = _as_instant(t), as_inputs("u", u), as_inputs("u_end", u_end)
    if not is_traced((time, state._time)) and time.precise() < state._time.precise():
        raise ValueError(
            f"`t` must not be before the state's time, {state._time.precise():.12g}; "
            f"got {time.precise():.12g}."
        )
    shapes, end_shapes = jax.tree.map(jnp.shape, (u, u_end))
    if u_end is not None and shapes != end_shapes:
        raise ValueError(f"`u_end` must be shaped like `u`, {shapes}; got {end_shapes}.")
    predicted = _predict(model, method, state, time, u, u_end)
    return checked(predicted, predicted.status, lambda row: _span(state, predicted))


def update(
    model: Model, method: Method, state: State, y: Any, u: PyTree = None
) -> tuple[State, UpdateInfo]:
    """The measurement update: take in `y`, measured at the state's time under the input `u`.

    `y` is `(ny,)`, or a scalar for one channel, with NaN where nothing was measured.
    A plain call that fails raises `FilterError`, and `state` is still good.
    """
    _check(model, method, state)
    y = as_numbers("y", y)
    if y.ndim > 1:
        raise ValueError(f"`y` must be a scalar or have shape (ny,); got shape {y.shape}.")
    y = as_measurements("y", y.reshape(-1))
    updated, info = _update(model, method, state, y, as_inputs("u", u))
    return checked((updated, info), updated.status, lambda row: _span(state, state))


def void_if_failed(state: State) -> State:
    """The state, with NaN for its estimate if its status is bad."""
    return eqx.tree_at(lambda x: x._belief, state, void_unless(state.status.ok, state._belief))


def _check(model: Any, method: Any, state: Any) -> None:
    check_filter(model, method)
    check_type("state", state, State, "a State from `init`, `predict` or `update`")


def _check_belief(system: System, method: Method, state: State) -> None:
    def outline(belief: PyTree) -> str:
        return f"{type(belief).__name__}{[x.shape for x in jax.tree.leaves(belief)]}"

    seed = jnp.zeros(2, jnp.uint32)
    needed = outline(jax.eval_shape(lambda: method.start(*system.prior()[:2], seed)))
    if outline(state._belief) != needed:
        raise ValueError(
            f"`state` comes from another model or method: it holds {outline(state._belief)}, "
            f"and this {type(method).__name__} needs {needed}."
        )


def _as_instant(t: Any) -> Time:
    t = as_numbers("t", t)
    if t.ndim:
        raise ValueError(f"`t` must be a scalar; got shape {t.shape}.")
    return as_time("t", t)


def _span(before: State, after: State) -> tuple[float, float]:
    return float(before._time.precise()), float(after._time.precise())


@eqx.filter_jit
def _init(
    model: Model, method: Method, time: Time, key: PRNGKeyArray | None, verified: bool
) -> State:
    return void_if_failed(begin(System(model, verified), method, time, key))


@eqx.filter_jit
def _predict(
    model: Model, method: Method, state: State, time: Time, u: PyTree, u_end: PyTree
) -> State:
    system, state = System(model), in_working_type(state)
    _check_belief(system, method, state)
    return system.scalariser.fold(
        lambda: void_if_failed(advance(system, method, state, time, u, u_end))
    )


@eqx.filter_jit
def _update(
    model: Model, method: Method, state: State, y: Channels, u: PyTree
) -> tuple[State, UpdateInfo]:
    system, state = System(model), in_working_type(state)
    _check_belief(system, method, state)

    def step() -> tuple[State, UpdateInfo]:
        updated, info = assimilate(system, method, state, y, u)
        return void_if_failed(updated), void_unless(updated.status.ok, info)

    return system.scalariser.fold(step)

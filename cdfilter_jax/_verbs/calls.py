"""What every verb does around its compiled core."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._problem.checks import as_key, check_type, working_dtype
from .._problem.data import Data
from .._problem.model import Model
from .._problem.time import Time
from .results import State


def check_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    check_type("model", model, Model, "a Model")


def check_filter(model: Any, method: Any) -> None:
    """Refuse anything but a model and a method."""
    check_model(model)
    check_type("method", method, Method, "a method such as `EKF()`")


def check_state(state: Any) -> None:
    """Refuse anything but a `State`."""
    check_type("state", state, State, "a State from `init`, `predict` or `update`")


def key_for(method: Method, key: Any) -> PRNGKeyArray | None:
    """The key, if the method draws."""
    return as_key(key, type(method).__name__) if method.draws else None


def in_working_type(tree: PyTree) -> PyTree:
    """Cast floats that were made before `jax_enable_x64` was changed."""
    dtype = working_dtype()
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def row_span(data: Data, row: int) -> tuple[float, float]:
    """The known times before and at a row."""
    return tuple(data._times.precise()[[max(row - 1, 0), row]].tolist())


class Row(NamedTuple):
    """A row's time and input, with the input's ends on the way there."""

    time: Time
    u: PyTree
    u_before: PyTree
    u_end: PyTree


def rows_of(data: Data) -> Row:
    """The rows, stacked. Row 0 is reached from itself, in no time."""
    before = jax.tree.map(lambda u: jnp.concatenate([u[:1], u[:-1]]), data.us)
    return Row(data._times, data.us, before, data.us if data.hold == "linear" else None)


def first_row(data: Data) -> Row:
    """Row 0."""
    return jax.tree.map(lambda x: x[0], rows_of(data))

"""What every public function does around its compiled core."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._methods.linear import Solved, nothing_solved
from .._problem.checks import as_key, check_type, working_dtype
from .._problem.data import Data
from .._problem.events import Event, events_by_row
from .._problem.model import Model
from .._problem.population import Population
from .._problem.status import raise_on_failure
from .._problem.system import System
from .._problem.time import Interval, Time
from .._solvers.base import Solver
from . import reports
from .results import Estimate
from .state import State


def check_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    if isinstance(model, Population):
        raise TypeError(
            "`model` must be one subject's Model here; got a Population. Take it from "
            "`fit.models`, or make it with `population.subject(effects, covariates)`."
        )
    check_type("model", model, Model, "a Model")


def check_filter(model: Any, method: Any) -> None:
    """Refuse anything but a model and a method."""
    check_model(model)
    check_type("method", method, Method, "a method such as `EKF()`")
    if model.measurement_log_density is not None and not method.takes_density:
        raise ValueError(
            f"{method.label} cannot use the model's `measurement_log_density`. Use "
            "another filter, or leave the density out to take the noise as Gaussian."
        )
    if model.constraints is not None and not method.keeps_constraints:
        raise ValueError(
            f"{method.label} cannot keep the model's `constraints`. Use `MHE`, or leave them out."
        )
    if model.quaternions and method.keeps_constraints:
        raise ValueError(
            f"{method.label} cannot take `quaternions`: its search moves the states of a whole "
            "window as ordinary vectors. Use `EKF` with `iterations`."
        )


def check_filter_call(model: Any, method: Any, data: Any) -> None:
    """Refuse anything but a model, a method and one record that fits them."""
    check_filter(model, method)
    check_type("data", data, Data, "a Data, as in `Data(ts, ys)`")
    if data.ys.ndim != 2:
        raise ValueError(f"`data` must hold one record; got `ys` of shape {data.ys.shape}.")
    ours, theirs = model.channel_names, data.channel_names
    if ours and theirs and any(a != b and b in ours for a, b in zip(ours, theirs, strict=False)):
        raise ValueError(
            f"`data` must have its channels in the model's order {ours}; got {theirs}."
        )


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


def raise_on_row(estimate: Estimate, data: Data, record: str | None = None) -> None:
    """Raise if a known estimate has failed, with what stood at the row."""

    def context(row: int) -> tuple[float, float, str]:
        details = reports.stamped(data._clock, row)
        if row and jnp.isfinite(estimate.mean[row - 1]).all():
            last = estimate.mean[row - 1], estimate.std[row - 1]
            details += reports.last_estimate(estimate.state_names, *last)
        return *row_span(data, row), details + reports.measured(
            estimate.channel_names, data.ys[row]
        )

    raise_on_failure(estimate.status, context, record)


class Row(NamedTuple):
    """A row's time, input and event, with the input's ends on the way there."""

    time: Time
    u: PyTree
    u_before: PyTree
    u_end: PyTree
    event: Event | None

    @staticmethod
    def at_end_of(time: Time, u: PyTree, u_end: PyTree) -> "Row":
        """Make the row at which an interval ends, with the input that it ends on."""
        return Row(time, u if u_end is None else u_end, u, u_end, None)

    def interval_from(self, earlier: Time) -> Interval:
        """Give the interval that leads to this row."""
        return Interval.between(earlier, self.time, self.u_before, self.u_end)


def unsolved(system: System, solver: Solver, row: Row, *, sampled: bool) -> Solved | None:
    """Start a loop over rows like this one, which keeps a linear model's last discretisation."""
    return nothing_solved(system, solver, row.interval_from(row.time), sampled=sampled)


def rows_of(data: Data) -> Row:
    """The rows, stacked. Row 0 is reached from itself, in no time."""
    before = jax.tree.map(lambda u: jnp.concatenate([u[:1], u[:-1]]), data.us)
    u_end, events = (
        data.us if data.hold == "linear" else None,
        events_by_row(data.events, len(data.ys)),
    )
    return Row(data._times, data.us, before, u_end, events)


def first_row(data: Data) -> Row:
    """Row 0."""
    return jax.tree.map(lambda x: x[0], rows_of(data))

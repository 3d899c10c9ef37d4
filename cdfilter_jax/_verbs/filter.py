"""The loop over the rows of a record."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._numerics.kalman import Channels
from .._problem.checks import check_type
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.model import Model
from .._problem.status import void_rows
from .._problem.system import System, verify
from .._solvers.base import TIME_UPDATE
from .calls import (
    Row,
    check_filter,
    checked,
    first_row,
    in_working_type,
    key_for,
    row_span,
    rows_of,
)
from .online import void_if_failed
from .results import Estimate, State
from .steps import advance, assimilate, begin


def filter(model: Model, method: Method, data: Data, *, key: Any = None) -> Estimate:
    """Estimate the state at each row from the measurements up to that row.

    Args:
        model: the system.
        method: the filter, such as `EKF()` or `ParticleFilter(1000)`.
        data: the record, of `N` rows. The prior holds at its first time.
        key: a random key, for a method that draws. Other methods ignore it.

    Returns:
        An `Estimate` of `N` rows.

    Raises:
        FilterError: on a numerical failure in a plain call. Under a JAX transformation,
            `status.ok` is false instead and the results are NaN from `status.row` on.
    """
    _check(model, method, data)
    estimate = _compiled(model, method, data, key_for(method, key), verify(model))
    return checked(estimate, estimate.status, row_span(data))


def _check(model: Any, method: Any, data: Any) -> None:
    check_filter(model, method)
    check_type("data", data, Data, "a Data, as in `Data(ts, ys)`")
    if data.ys.ndim != 2:
        raise ValueError(
            f"`data` must hold one record; got `ys` of shape {data.ys.shape}. "
            "Run a batch of records with `jax.vmap`."
        )


def _run(system: System, method: Method, data: Data, key: PRNGKeyArray | None) -> Estimate:
    data = in_working_type(data)

    def step(state: State, inputs: tuple[Row, Channels]) -> tuple[State, PyTree]:
        row, y = inputs
        predicted = advance(system, method, state, row.time, row.u_before, row.u_end)
        state, info = assimilate(system, method, predicted, y, row.u)
        return state, (Gaussian(predicted.mean, predicted.cov), state.mean, state.cov, info)

    start, rows = begin(system, method, first_row(data).time, key), rows_of(data)
    state, results = system.scalariser.fold(lambda: lax.scan(step, start, (rows, data.ys)))
    predicted, mean, cov, info = void_rows(state.status, results)
    return Estimate(
        ts=data.ts,
        mean=mean,
        cov=cov,
        predicted=predicted,
        innovation=info.innovation,
        innovation_cov=info.innovation_cov,
        log_likelihood=jnp.sum(info.log_likelihood),
        state=void_if_failed(state),
    )


@eqx.filter_jit
def _compiled(
    model: Model, method: Method, data: Data, key: PRNGKeyArray | None, verified: bool
) -> Estimate:
    return _run(System(model, verified), method, data, key)


@dataclass(frozen=True)
class Explanation:
    """Which code a filter runs. `fast` is about the time update, where the time goes."""

    fast: bool
    reason: str

    def __str__(self) -> str:
        return self.reason


def explain(model: Model, method: Method, data: Data) -> Explanation:
    """Say whether `filter` runs these arguments as scalar or as array code, and why.

    Nothing is compiled or run. The two paths give the same results, up to rounding.
    """
    _check(model, method, data)
    arrays, rest = eqx.partition((model, data, key_for(method, jax.random.key(0))), eqx.is_array)
    systems = []

    def run(arrays: PyTree) -> Estimate:
        model, data, key = eqx.combine(arrays, rest)
        systems.append(System(model))
        return _run(systems[0], method, data, key)

    jax.eval_shape(run, arrays)
    operations, refusals = systems[0].scalariser.operations, systems[0].scalariser.refusals
    lines = [f"The {part} runs as {count} scalar operations." for part, count in operations.items()]
    lines += [f"The {part} runs as array code, because {why}." for part, why in refusals.items()]
    return Explanation(TIME_UPDATE in operations, "\n".join(sorted(lines, reverse=True)))

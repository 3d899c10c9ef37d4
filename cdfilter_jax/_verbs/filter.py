"""The loop over the rows of a record."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._numerics.kalman import Channels
from .._numerics.linalg import Compact, Matrix, diagonal
from .._problem.checks import check_choice, check_type, is_traced
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.model import Model
from .._problem.status import raise_on_failure, void_rows
from .._problem.system import System, verify
from .._solvers.base import TIME_UPDATE
from . import reports
from .calls import Row, check_filter, first_row, in_working_type, key_for, row_span, rows_of
from .limits import MAX_BYTES, as_limit, check_memory
from .results import Estimate, State
from .steps import advance, assimilate, begin, void_if_failed

Keep = Literal["cov", "std"]


def filter(
    model: Model,
    method: Method,
    data: Data,
    *,
    key: Any = None,
    keep: Keep = "cov",
    max_bytes: float = MAX_BYTES,
) -> Estimate:
    """Estimate the state at each row from the measurements up to that row.

    Args:
        model: the system.
        method: the filter, such as `EKF()` or `ParticleFilter(1000)`.
        data: the record, of `N` rows. The prior holds at its first time.
        key: a random key, for a method that draws. Other methods ignore it.
        keep: `"std"` keeps just the diagonal of each row's covariances.
        max_bytes: a request that needs more memory than this is refused.

    Returns:
        An `Estimate` of `N` rows.

    Raises:
        FilterError: on a numerical failure in a plain call. Under a JAX transformation,
            `status.ok` is false instead and the results are NaN from `status.row` on.
    """
    check_filter_call(model, method, data)
    check_choice("keep", keep, "cov", "std")
    key, limit = key_for(method, key), as_limit(max_bytes)
    estimate = _compiled(model, method, data, key, keep, limit, verify(model))
    if not is_traced(estimate):
        raise_on_failure(estimate.status, lambda row: _scene(estimate, data, row))
        reports.warn_of_collapse(estimate.effective_size, data.ys, estimate.channel_names)
    return estimate


def _scene(estimate: Estimate, data: Data, row: int) -> tuple[float, float, str]:
    details = reports.stamped(data._clock, row)
    if row:
        last = estimate.mean[row - 1], estimate.std[row - 1]
        details += reports.last_estimate(estimate.state_names, *last)
    return *row_span(data, row), details + reports.measured(estimate.channel_names, data.ys[row])


def check_filter_call(model: Any, method: Any, data: Any) -> None:
    """Refuse anything but a model, a method and one record that fits them."""
    check_filter(model, method)
    check_type("data", data, Data, "a Data, as in `Data(ts, ys)`")
    if data.ys.ndim != 2:
        raise ValueError(
            f"`data` must hold one record; got `ys` of shape {data.ys.shape}. "
            "Run a batch of records with `jax.vmap`."
        )
    ours, theirs = model.channel_names, data.channel_names
    if ours and theirs and any(a != b and b in ours for a, b in zip(ours, theirs, strict=False)):
        raise ValueError(
            f"`data` must have its channels in the model's order {ours}; got {theirs}."
        )


def _check_memory(system: System, method: Method, data: Data, keep: Keep, limit: float) -> None:
    n, (rows, ny) = system.state_count(), data.ys.shape
    per_row = 2 * (n + n * n) + ny + ny * ny if keep == "cov" else 4 * n + 2 * ny
    way_out = 'Pass `keep="std"`. ' if keep == "cov" else ""
    check_memory(limit, n, method.sample_size(), rows, per_row, way_out)


def run_filter(
    system: System, method: Method, data: Data, key: PRNGKeyArray | None, keep: Keep
) -> Estimate:
    """`filter`, for traced code."""
    data = in_working_type(data)

    def kept(cov: Matrix) -> Compact:
        return cov if keep == "cov" else diagonal(cov)

    # A gradient keeps one state for each row, and takes the row's solver steps again.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, inputs: tuple[Row, Channels]) -> tuple[State, PyTree]:
        row, y = inputs
        predicted = advance(system, method, state, row.time, row.u_before, row.u_end)
        state, info = assimilate(system, method, predicted, y, row.u)
        info = eqx.tree_at(lambda x: x.innovation_cov, info, replace_fn=kept)
        before = Gaussian(predicted.mean, kept(predicted.cov))
        return state, (before, state.mean, kept(state.cov), info)

    start, rows = begin(system, method, first_row(data).time, key), rows_of(data)
    state, results = system.scalariser.fold(lambda: lax.scan(step, start, (rows, data.ys)))
    predicted, mean, cov, info = void_rows(state.status, results)
    return Estimate(
        mean=mean,
        _cov=cov,
        predicted=predicted,
        innovation=info.innovation,
        innovation_cov=info.innovation_cov,
        gated=info.gated,
        effective_size=info.effective_size,
        log_likelihood=jnp.sum(info.log_likelihood),
        state=void_if_failed(state),
        _times=data._times,
        _clock=data._clock,
        _state_names=system.state_names,
        _channel_names=data.channel_names or system.channel_names,
    )


@eqx.filter_jit
def _compiled(
    model: Model,
    method: Method,
    data: Data,
    key: PRNGKeyArray | None,
    keep: Keep,
    limit: float,
    verified: bool,
) -> Estimate:
    system = System(model, verified)
    _check_memory(system, method, data, keep, limit)
    return run_filter(system, method, data, key, keep)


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
    check_filter_call(model, method, data)
    arrays, rest = eqx.partition((model, data, key_for(method, jax.random.key(0))), eqx.is_array)
    systems = []

    def run(arrays: PyTree) -> Estimate:
        model, data, key = eqx.combine(arrays, rest)
        systems.append(System(model))
        return run_filter(systems[0], method, data, key, "cov")

    jax.eval_shape(run, arrays)
    operations, refusals = systems[0].scalariser.operations, systems[0].scalariser.refusals
    lines = [f"The {part} runs as {count} scalar operations." for part, count in operations.items()]
    lines += [f"The {part} runs as array code, because {why}." for part, why in refusals.items()]
    return Explanation(TIME_UPDATE in operations, "\n".join(sorted(lines, reverse=True)))

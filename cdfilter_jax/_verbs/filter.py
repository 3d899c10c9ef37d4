"""Filtering a whole record."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._problem.checks import is_traced
from .._problem.data import Data
from .._problem.model import Model
from .._problem.system import System, verify
from .._solvers.base import TIME_UPDATE
from . import reports
from .calls import check_filter_call, key_for, raise_on_row
from .compiled import compiled
from .limits import MAX_BYTES
from .results import Estimate
from .rows import Keep, Kept, as_kept, run_filter


def filter(
    model: Model,
    method: Method,
    data: Data,
    *,
    key: Any = None,
    keep: Keep = "cov",
    keep_particles: bool = False,
    max_bytes: float = MAX_BYTES,
) -> Estimate:
    """Estimate the state at each row from the measurements up to that row.

    Args:
        model: the system.
        method: the filter, such as `EKF()` or `ParticleFilter(1000)`.
        data: the record, of `N` rows. The prior holds at its first time.
        key: a random key, for a method that draws. Other methods ignore it.
        keep: `"std"` keeps just the diagonal of each row's covariances.
        keep_particles: also keep each row's particles or members, and their weights.
        max_bytes: a request that needs more memory than this is refused.

    Returns:
        An `Estimate` of `N` rows.

    Raises:
        FilterError: on a numerical failure in a plain call. Under a JAX transformation,
            `status.ok` is false instead and the results are NaN from `status.row` on.
    """
    check_filter_call(model, method, data)
    kept = as_kept(method, keep, keep_particles, max_bytes)
    estimate = _filter(model, method, data, key_for(method, key), kept, verify(model))
    if not is_traced(estimate):
        raise_on_row(estimate, data)
        reports.warn_of_collapse(estimate.effective_size, data.ys, estimate.channel_names)
    return estimate


def filter_quietly(model: Model, method: Method, data: Data, key: PRNGKeyArray | None) -> Estimate:
    """`filter` with `keep="std"`, for checked arguments. It neither raises nor warns."""
    return _filter(model, method, data, key, Kept(whole=False), False)


@compiled
def _filter(
    model: Model,
    method: Method,
    data: Data,
    key: PRNGKeyArray | None,
    kept: Kept,
    verified: bool,
) -> Estimate:
    system = System(model, verified)
    kept.check(system, method, *data.ys.shape)
    return run_filter(system, method, data, key, kept)[0]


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
        return run_filter(systems[0], method, data, key, Kept(False))[0]

    jax.eval_shape(run, arrays)
    operations, refusals = systems[0].scalariser.operations, systems[0].scalariser.refusals
    lines = [f"The {part} runs as {count} scalar operations." for part, count in operations.items()]
    lines += [f"The {part} runs as array code, because {why}." for part, why in refusals.items()]
    return Explanation(TIME_UPDATE in operations, "\n".join(sorted(lines, reverse=True)))

"""Filtering a whole record."""

from typing import Any

from jaxtyping import PRNGKeyArray

from .._methods.base import Method
from .._problem.checks import is_traced
from .._problem.data import Data
from .._problem.model import Model
from .._problem.system import System, check_known_values
from . import reports
from .calls import check_filter_call, key_for, raise_on_row
from .compiled import compiled
from .limits import MAX_BYTES
from .outputs import Keep, Outputs, as_outputs
from .results import Estimate
from .rows import run_filter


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
        max_bytes: a request that needs more memory than this is refused before it compiles.

    Returns:
        An `Estimate` of `N` rows.

    Raises:
        FilterError: on a numerical failure in a call outside `jit`. Under a JAX transformation,
            `status.ok` is false instead and the results are NaN from `status.row` on.

    Warns:
        CollapseWarning: if a measurement leaves too few effective particles.

    Examples:
        >>> estimate = cdf.filter(model, cdf.EKF(), data)
        >>> print(estimate.mean[:, 0], f"{estimate.log_likelihood:.3f}")
        [0.5 1.4 1.4] -3.343
    """
    check_filter_call(model, method, data)
    outputs = as_outputs(method, keep, keep_particles, max_bytes)
    estimate = _filter(
        model, method, data, key_for(method, key), outputs, check_known_values(model)
    )
    if not is_traced(estimate):
        raise_on_row(estimate, data)
        reports.warn_of_collapse(estimate.effective_size, data.ys, estimate.channel_names)
    return estimate


def filter_quietly(model: Model, method: Method, data: Data, key: PRNGKeyArray | None) -> Estimate:
    """Run `filter` with `keep="std"` on checked arguments. It neither raises nor warns."""
    return _filter(model, method, data, key, Outputs(full_cov=False), False)


@compiled
def _filter(
    model: Model,
    method: Method,
    data: Data,
    key: PRNGKeyArray | None,
    outputs: Outputs,
    verified: bool,
) -> Estimate:
    system = System(model, verified)
    outputs.check(system, method, *data.ys.shape)
    return run_filter(system, method, data, key, outputs)[0]

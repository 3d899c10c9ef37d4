"""Tells whether a filter takes the fast path."""

from dataclasses import dataclass

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._methods.base import Method
from .._problem.data import Data
from .._problem.model import Model
from .._problem.system import System
from .._solvers.base import TIME_UPDATE
from .calls import check_filter_call, key_for
from .outputs import Outputs
from .results import Estimate
from .rows import run_filter


@dataclass(frozen=True)
class Explanation:
    """Which code a filter runs. `fast` is about the time update, where the time goes."""

    fast: bool
    reason: str

    def __str__(self) -> str:
        return self.reason


def explain(model: Model, method: Method, data: Data) -> Explanation:
    """Say whether `filter` would take the fast path, which is scalar code, and if not, why.

    Nothing is compiled or run. The two paths give the same results, up to rounding.

    Args:
        model: as in `filter`. So are `method` and `data`.

    Returns:
        An object whose `fast` is true if the time update is scalar code, and whose `reason` is a
        sentence for each part of the filter.

    Examples:
        >>> cdf.explain(model, cdf.EKF(), data).fast
        True
    """
    check_filter_call(model, method, data)
    arrays, rest = eqx.partition((model, data, key_for(method, jax.random.key(0))), eqx.is_array)
    systems = []

    def run(arrays: PyTree) -> Estimate:
        model, data, key = eqx.combine(arrays, rest)
        systems.append(System(model))
        return run_filter(systems[0], method, data, key, Outputs(False))[0]

    jax.eval_shape(run, arrays)
    operations, refusals = systems[0].fast_path.operations, systems[0].fast_path.refusals
    lines = [f"The {part} runs as {count} scalar operations." for part, count in operations.items()]
    lines += [f"The {part} runs as array code, because {why}." for part, why in refusals.items()]
    return Explanation(TIME_UPDATE in operations, "\n".join(sorted(lines, reverse=True)))

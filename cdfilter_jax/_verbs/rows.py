"""The one forward loop over the rows of a record."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Belief, Method, Record
from .._numerics.kalman import Channels
from .._numerics.linalg import Compact, Moments
from .._problem.checks import as_switch, check_choice
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.status import void_rows
from .._problem.system import System
from .calls import Row, first_row, in_working_type, rows_of
from .limits import as_limit, check_memory
from .results import Estimate, State
from .steps import advance, assimilate, begin, void_if_failed

Keep = Literal["cov", "std"]

Guides = tuple[Moments, Moments]
"""The states about which to linearise: for each row, those of the row before it and its own."""


class Kept(NamedTuple):
    """What to keep of each row, and the bytes that all of it may take."""

    whole: bool
    sample: bool = False
    limit: float = float("inf")

    def cov(self, belief: Belief) -> Compact:
        """The covariance, or just its diagonal."""
        return belief.cov if self.whole else belief.variances

    def of(self, belief: Any) -> tuple[Any, ...]:
        """A row's mean, covariance, particles and weights."""
        return belief.mean, self.cov(belief), *(belief.sample if self.sample else (None, None))

    def check(self, system: System, method: Method, rows: int, ny: int, more: int = 0) -> None:
        """Refuse results that do not fit, if each row also takes `more` floats."""
        n, count = system.state_count(), method.sample_size()
        more += 2 * (n + n * n) + ny + ny * ny if self.whole else 4 * n + 2 * ny
        more += self.sample * count * (n + 1)
        way_out = 'Pass `keep="std"`. ' if self.whole else ""
        check_memory(self.limit, n, count, method.matrix_size(n), rows, more, way_out)


def as_kept(method: Method, keep: Any, keep_particles: Any, max_bytes: Any) -> Kept:
    """The three arguments that say what a verb keeps."""
    check_choice("keep", keep, "cov", "std")
    if (sample := as_switch("keep_particles", keep_particles)) and not method.sample_size():
        raise ValueError(f"`keep_particles` needs EnKF or ParticleFilter; got {method.label}.")
    return Kept(keep == "cov", sample, as_limit(max_bytes))


def run_filter(
    system: System,
    method: Method,
    data: Data,
    key: PRNGKeyArray | None,
    kept: Kept,
    *,
    recorded: bool = False,
    guides: Guides | None = None,
) -> tuple[Estimate, Any]:
    """`filter`, for traced code; and if they are to be `recorded`, the rows' records."""
    data = in_working_type(data)

    # A gradient keeps one state for each row, and takes the row's solver steps again.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, inputs: tuple[Row, Channels, Guides | None]) -> tuple[State, PyTree]:
        row, y, guide = inputs
        local = method if guide is None else method.about(*guide)
        predicted = advance(system, local, state, row.time, row.u_before, row.u_end)
        state, info, record = assimilate(system, local, predicted, y, row.u, kept.whole)
        before = Gaussian(predicted.mean, kept.cov(record.predicted))
        records: Record | None = record if recorded else None
        return state, ((before, kept.of(record.weighed), info), records)

    start = begin(system, method, first_row(data).time, key)
    inputs = rows_of(data), data.ys, guides
    state, (results, records) = system.scalariser.fold(lambda: lax.scan(step, start, inputs))
    predicted, (mean, cov, particles, weights), info = void_rows(state.status, results)
    estimate = Estimate(
        mean=mean,
        _cov=cov,
        particles=particles,
        weights=weights,
        paths=None,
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
    return estimate, records

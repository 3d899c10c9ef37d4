"""The one forward loop over the rows of a record."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Method
from .._methods.local import adapted
from .._methods.smoothers.relinearised import Nominal
from .._numerics.arrays import Channels
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.status import nan_from_failure
from .._problem.system import System
from .calls import Row, first_row, in_working_type, rows_of, unsolved
from .jumps import jump_update, moments_after
from .noting import ready_for
from .outputs import Outputs
from .results import Estimate
from .steps import Carry, initial_state, measurement_update, nan_if_failed, time_update


def run_filter(
    system: System,
    method: Method,
    data: Data,
    key: PRNGKeyArray | None,
    outputs: Outputs,
    *,
    for_smoothing: bool = False,
    nominals: Nominal | None = None,
) -> tuple[Estimate, Any]:
    """Filter a record in traced code.

    With `for_smoothing`, each row's `FilterStep` is returned too. With `nominals`, each row is
    linearised about those states, as in the later passes of an iterated smoother.
    """
    data = in_working_type(data)

    def step(carry: Carry, inputs: tuple[Row, Channels, Nominal | None]) -> tuple[Carry, PyTree]:
        (state, solved), (row, y, nominal) = carry, inputs
        local = adapted(system, method, nominal)
        state, solved = time_update(system, local, state, row, solved)
        state, info, done = measurement_update(system, local, state, y, row.u, outputs.full_cov)
        state, jump = jump_update(system, local, state, row.u, row.event)
        predicted = Gaussian(done.predicted.mean, outputs.cov(done.predicted))
        results = predicted, outputs.of(done.before_resampling), moments_after(jump, outputs), info
        return (state, solved), (results, done._replace(jump=jump) if for_smoothing else None)

    first = first_row(data)
    solved = unsolved(system, method.solver, first, sampled=method.draws)
    start = (
        ready_for(system, initial_state(system, method, first.time, first.u, key), first),
        solved,
    )
    inputs = rows_of(data), data.ys, nominals
    (state, _), (results, steps) = system.fast_path.scan(step, start, inputs)
    predicted, filtered, after_jump, info = nan_from_failure(state.status, results)
    mean, cov, particles, weights = filtered
    estimate = Estimate(
        mean=mean,
        _cov=cov,
        particles=particles,
        weights=weights,
        paths=None,
        after_jump=after_jump,
        predicted=predicted,
        innovation=info.innovation,
        innovation_cov=info.innovation_cov,
        gated=info.gated,
        effective_size=info.effective_size,
        log_likelihood=jnp.sum(info.log_likelihood),
        state=nan_if_failed(state),
        _times=data._times,
        _clock=data._clock,
        _state_names=system.state_names,
        _channel_names=data.channel_names or system.channel_names,
        _has_density=system.has_density,
        _space=system.space,
    )
    return estimate, steps

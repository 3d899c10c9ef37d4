"""The future, from a filter's state and planned inputs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._methods.base import Method
from .._methods.local import adapted
from .._methods.measurement import Measurement
from .._numerics.arrays import all_finite, diagonal
from .._numerics.rounding import is_valid
from .._problem.checks import is_traced
from .._problem.data import Data, Hold
from .._problem.gaussian import Gaussian
from .._problem.model import Model
from .._problem.status import Cause, first_cause, nan_from_failure, raise_on_failure, with_cause
from . import reports
from .calls import Row, check_filter, check_state, first_row, rows_of, unsolved
from .compiled import compiled
from .jumps import jump_update, moments_after
from .limits import MAX_BYTES
from .noting import ready_for
from .outputs import Keep, Outputs, as_outputs
from .results import Forecast
from .state import State
from .steps import Carry, finite_inputs, nan_if_failed, resumed, time_update


def forecast(
    model: Model,
    method: Method,
    state: State,
    ts: Any,
    us: PyTree = None,
    *,
    hold: Hold = "zero",
    events: PyTree = None,
    keep: Keep = "cov",
    max_bytes: float = MAX_BYTES,
) -> Forecast:
    """Predict the states and the measurements at future times, with nothing more measured.

    Args:
        model: as in `filter`. So are `method`, `keep` and `max_bytes`.
        state: where to start: an `Estimate`'s `state`, or one from `init`, `predict` or `update`. A
            sampled method draws from the state's own key, so the result is repeatable.
        ts: the times `(N,)`, from the state's time on.
        us: the planned inputs, as in `Data`. If `ts[0]` is later than the state, `us[0]` holds
            until then as well.
        hold: as in `Data`.
        events: the planned events, as in `Data`. Each row's forecast is from before its jump.

    Returns:
        A `Forecast` of `N` rows. It can be differentiated with respect to `us` and `events`.

    Raises:
        FilterError: as in `filter`. Its row counts the forecast's rows.

    Examples:
        >>> state = cdf.filter(model, cdf.EKF(), data).state
        >>> print(cdf.forecast(model, cdf.EKF(), state, ts=[3, 5]).cov[:, 0, 0])
        [2.6 4.6]
    """
    check_filter(model, method)
    check_state(state)
    plan = Data(ts, None, us, hold=hold, events=events)
    outputs = as_outputs(method, keep, method.draws, max_bytes)
    if not is_traced((plan._times, state._time)):
        times = np.append(state._time.precise(), plan._times.precise())
        if times[1] < times[0]:
            now, first = times[:2]
            raise ValueError(
                f"`ts` must start at or after the state's {now:.12g}; got {first:.12g}."
            )
    result = _forecast(model, method, state, plan, outputs)

    def context(row: int) -> tuple[float, float, str]:
        last = (result.mean[row - 1], result.std[row - 1]) if row else (state.mean, state.std)
        return times[row], times[row + 1], reports.last_estimate(model.state_names, *last)

    if not is_traced(result):
        raise_on_failure(result.status, context)
    return result


@compiled
def _forecast(model: Model, method: Method, start: State, plan: Data, outputs: Outputs) -> Forecast:
    system, start = resumed(model, method, start)
    rows = rows_of(plan)
    ny = system.channel_count(start.t, start.mean, jax.tree.map(lambda u: u[0], plan.us))
    outputs.check(system, method, plan, ny)

    def step(carry: Carry, row: Row) -> tuple[Carry, PyTree]:
        state, solved = time_update(system, method, carry[0], row, carry[1])
        # Only the update's first half is read, and the compiler drops the rest.
        blank = Measurement(
            state.t, row.u, jnp.zeros(ny, system.dtype), jnp.ones(ny, bool), outputs.full_cov
        )
        seed: Any = state._seed
        found = adapted(system, method).update(system, state._belief, blank, seed)[1].statistics
        cov = found.cov if outputs.full_cov else diagonal(found.cov)
        noise_code = system.measurement_cov(state.t, state.mean, row.u, blank.observed)[1]
        code = first_cause(
            finite_inputs(row.u),
            (all_finite(found.predicted), Cause.MEASUREMENT),
            (noise_code == 0, Cause.MEASUREMENT_COV),
            (is_valid(diagonal(cov)), Cause.MEASUREMENT),
        )
        status = with_cause(state.status, code, state._row)
        state = dataclasses.replace(state, status=status, _row=state._row + 1)
        after, jump = jump_update(system, method, state, row.u, row.event)
        measurement = Gaussian(found.predicted, cov)
        results = outputs.of(state._belief), measurement, moments_after(jump, outputs)
        return (after, solved), results

    # Rows count from the forecast's first, and a state that has failed fails there.
    status = dataclasses.replace(start.status, row=jnp.minimum(start.status.row, 0))
    first = dataclasses.replace(
        start, status=status, _row=jnp.zeros_like(start._row), _history=None
    )
    first = ready_for(system, first, first_row(plan))
    solved = unsolved(system, method.solver, first_row(plan), sampled=method.draws)
    (state, _), results = system.fast_path.scan(step, (first, solved), rows)
    (mean, cov, particles, weights), measurement, after_jump = nan_from_failure(
        state.status, results
    )
    return Forecast(
        mean=mean,
        _cov=cov,
        particles=particles,
        weights=weights,
        measurement=measurement,
        after_jump=after_jump,
        state=nan_if_failed(dataclasses.replace(state, _row=start._row)),
        _times=plan._times,
    )

"""The future, from a filter's state and planned inputs."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._methods.base import Method, Reading
from .._numerics.linalg import all_finite, diagonal, is_valid
from .._problem.checks import is_traced
from .._problem.data import Data, Hold
from .._problem.gaussian import Gaussian
from .._problem.model import Model
from .._problem.status import Cause, first_cause, raise_on_failure, record, void_rows
from . import reports
from .calls import Row, check_filter, check_state, rows_of
from .compiled import compiled
from .limits import MAX_BYTES
from .results import Forecast, State
from .rows import Keep, Kept, as_kept
from .steps import advance, finite_inputs, prepared, void_if_failed


def forecast(
    model: Model,
    method: Method,
    state: State,
    ts: Any,
    us: PyTree = None,
    *,
    hold: Hold = "zero",
    keep: Keep = "cov",
    max_bytes: float = MAX_BYTES,
) -> Forecast:
    """Predict the states and the measurements at the times `ts`, with nothing more measured.

    Args:
        model, method, keep, max_bytes: as in `filter`.
        state: where to start, from an `Estimate` or an online verb. It carries its own key.
        ts, us, hold: the `N` times and the planned inputs, as in `Data`. `ts[0]` may be the
            state's time or later, and `us[0]` holds until then as well.

    Returns:
        A `Forecast` of `N` rows. It can be differentiated with respect to `us`.

    Raises:
        FilterError: as in `filter`. Its row counts the forecast's rows.
    """
    check_filter(model, method)
    check_state(state)
    plan, kept = Data(ts, None, us, hold=hold), as_kept(method, keep, method.draws, max_bytes)
    if not is_traced((plan._times, state._time)):
        times = np.append(state._time.precise(), plan._times.precise())
        if times[1] < times[0]:
            now, first = times[:2]
            raise ValueError(
                f"`ts` must start at or after the state's {now:.12g}; got {first:.12g}."
            )
    result = _forecast(model, method, state, plan, kept)

    def scene(row: int) -> tuple[float, float, str]:
        last = (result.mean[row - 1], result.std[row - 1]) if row else (state.mean, state.std)
        return times[row], times[row + 1], reports.last_estimate(model.state_names, *last)

    if not is_traced(result):
        raise_on_failure(result.status, scene)
    return result


@compiled
def _forecast(model: Model, method: Method, start: State, plan: Data, kept: Kept) -> Forecast:
    system, start = prepared(model, method, start)
    rows = rows_of(plan)
    ny = system.channel_count(start.t, start.mean, jax.tree.map(lambda u: u[0], plan.us))
    kept.check(system, method, len(plan.ts), ny)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, row: Row) -> tuple[State, PyTree]:
        state = advance(system, method, state, row.time, row.u_before, row.u_end)
        # Only the update's first half is read, and the compiler drops the rest.
        blank = Reading(state.t, row.u, jnp.zeros(ny, system.dtype), jnp.ones(ny, bool), kept.whole)
        seed: Any = state._seed
        found = method.update(system, state._belief, blank, seed)[1].comparison
        cov = found.cov if kept.whole else diagonal(found.cov)
        noise_code = system.measurement_cov(state.t, state.mean, row.u, blank.observed)[1]
        code = first_cause(
            finite_inputs(row.u),
            (all_finite(found.expected), Cause.MEASUREMENT),
            (noise_code == 0, Cause.MEASUREMENT_COV),
            (is_valid(diagonal(cov)), Cause.MEASUREMENT),
        )
        status = record(state.status, code, state._row)
        state = dataclasses.replace(state, status=status, _row=state._row + 1)
        return state, (kept.of(state._belief), Gaussian(found.expected, cov))

    # Rows count from the forecast's first, and a state that has failed fails there.
    status = dataclasses.replace(start.status, row=jnp.minimum(start.status.row, 0))
    first = dataclasses.replace(start, status=status, _row=jnp.zeros_like(start._row))
    state, results = system.scalariser.fold(lambda: lax.scan(step, first, rows))
    (mean, cov, particles, weights), measurement = void_rows(state.status, results)
    return Forecast(
        mean=mean,
        _cov=cov,
        particles=particles,
        weights=weights,
        measurement=measurement,
        state=void_if_failed(dataclasses.replace(state, _row=start._row)),
        _times=plan._times,
    )

"""The loops over a linear model's rows, with all the rows side by side. For traced code.

An associative scan finds every row's belief. Then each row takes its ordinary step from its
neighbour's belief. That step gives the results and the cause of any failure, and it must arrive
where the scan did.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._compiler import is_affine, matmul
from .._data.checks import working_dtype
from .._data.rows import Row
from .._dynamics.affine import AffineDynamics
from .._dynamics.base import Dynamics, RowStep
from .._dynamics.choice import why_not_exact
from .._methods.base import Method
from .._methods.filter import Filter
from .._methods.smoothers.base import FilterStep, Smoother
from .._model.status import Cause, first_cause, with_cause
from .._model.system import System
from .._numerics.arrays import Channels, select, take
from .._numerics.linearisation import value_and_jacobian
from .._numerics.moments import Moments
from .._numerics.parallel_kalman import Span, informed, joined, prefixes, span_of_row
from .._numerics.rounding import eigenvalue_tolerance, nearly_vanished, rounding_error
from .jumps import jumped
from .outputs import Outputs, check_memory
from .settling import FilterRow
from .state import State

_MATRICES = 40  # that each row holds at one time


def check_parallel(system: System, method: Method, rows: Row, outputs: Outputs) -> None:
    """Refuse a model that is not linear and Gaussian, or a record whose rows do not fit at once."""
    if reason := _why_not_linear(system, method, take(rows, 0)):
        raise ValueError(
            f"`parallel=True` needs a linear model with Gaussian noise, which is solved exactly, "
            f"but {reason}. Leave `parallel` out."
        )
    n, count = system.size, len(rows.time.rounded)
    check_memory(outputs.limit, n, 0, n * n, count, _MATRICES * n * n, "Leave `parallel` out. ")


def _why_not_linear(system: System, method: Method, row: Row) -> str | None:
    (t, u), x = (row.time.rounded, row.u), jnp.zeros(system.size, working_dtype())
    if system.model.quaternions or system.model.angles:
        return "the model has quaternions or angles"
    if system.sensors.has_density:
        return "the model has a `measurement_log_density`"
    if reason := why_not_exact(system, method.solver, row.interval, sampled=False):
        return reason
    if not is_affine(lambda x: system.sensors.measurement(t, x, u), x):
        return "the measurement is not affine in the state"
    if system.depends_on_state("measurement_cov", t, x, u):
        return "`measurement_cov` depends on the state"
    if row.event and not is_affine(partial(system.jump, t, u=u, event=row.event.value), x):
        return "the jump is not affine in the state"
    return None


def filter_in_parallel(
    filter: Filter,
    dynamics: Dynamics,
    step: FilterRow,
    start: State,
    rows: Row,
    ys: Float[Array, "N ny"],
) -> tuple[State, PyTree]:
    """Give what `dynamics.scan` would, for `step(filter, state, dynamics, (row, y))`."""
    system, numbers = dynamics.system, lax.iota(np.int32, len(ys))
    prior: Any = start._belief
    spans, solutions = _spans(dynamics, rows, ys, prior)
    found = prefixes(joined, Span.empty(system.size, ys.dtype), spans)

    def after_jump(belief: Moments, row: Row) -> Moments:
        t, u, event = row.time.rounded, row.u, row.event
        return belief if event is None else jumped(system, filter, belief, t, u, event).belief

    def take_row(belief: Moments, number: Array, solution: Any, row: Row, y: Channels) -> PyTree:
        state = replace(start, _belief=belief, _row=number)
        return step(filter, state, _over(dynamics, row, solution), (row, y))

    expected = jax.vmap(after_jump)(Moments(found.b, found.C), rows)
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), prior, expected)
    states, results = jax.vmap(take_row)(before, numbers, solutions, rows, ys)
    codes = first_cause((_agree(states._belief, expected), Cause.PARALLEL))
    statuses = with_cause(states.status, codes, numbers)
    return replace(take(states, -1), status=take(statuses, jnp.argmax(~statuses.ok))), results


def smooth_in_parallel(
    smoother: Smoother,
    dynamics: Dynamics,
    step: RowStep,
    rows: Row,
    steps: FilterStep,
    inputs: PyTree,
) -> PyTree:
    """Give the results and causes of `step(later, dynamics, inputs)` at all rows but the last."""
    ys = jnp.where(steps.measurement.observed, steps.measurement.y, jnp.nan)
    spans, solutions = _spans(dynamics, rows, ys, take(steps.predicted, 0))
    empty = Span.empty(dynamics.system.size, ys.dtype)
    backwards = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:0:-1]]), empty, spans)
    later = take(prefixes(lambda x, y: joined(y, x), empty, backwards), np.s_[::-1])
    smoothed = jax.vmap(informed)(steps.filtered, later)

    def take_row(last: FilterStep, solution: Any, row: Row, row_inputs: PyTree) -> PyTree:
        no_seed: Any = None
        carried, results = step(
            smoother.start(last, no_seed), _over(dynamics, row, solution), row_inputs
        )
        return smoother.estimate(row_inputs[0], carried).belief, results

    last, solutions, rows = take((steps._replace(filtered=smoothed), solutions, rows), np.s_[1:])
    beliefs, (results, codes) = jax.vmap(take_row)(last, solutions, rows, inputs)
    agree = _agree(beliefs, take(smoothed, np.s_[:-1]))
    return results, jnp.where(codes == 0, first_cause((agree, Cause.PARALLEL)), codes)


def _over(dynamics: Any, row: Row, discretisation: Any = None) -> AffineDynamics:
    return replace(dynamics, interval=row.interval, discretisation=discretisation)


def _spans(dynamics: Dynamics, rows: Row, ys: Float[Array, "N ny"], prior: Moments) -> PyTree:
    """Make each row's span, which opens with the jump of the row before, and its discretisation."""
    system = dynamics.system
    sensors, origin = system.sensors, jnp.zeros(system.size, ys.dtype)
    unmoved = origin, jnp.eye(system.size, dtype=ys.dtype)

    def span(is_first: Array, previous: Row, row: Row, y: Channels) -> PyTree:
        x, jacobian = unmoved
        if event := previous.event:
            jump = partial(system.jump, previous.time.rounded, u=previous.u, event=event.value)
            x, jacobian = select(event.happens, value_and_jacobian(jump, origin)[:2], unmoved)
        solution = _over(dynamics, row).solution()
        mean, transition, Q = solution.linearisation(x)
        assert Q is not None
        moved = matmul(transition, jacobian), Moments(mean, Q)
        F, noise = select(is_first, (jnp.zeros_like(Q), prior), moved)
        t, u, observed = row.time.rounded, row.u, ~jnp.isnan(y)

        def measured() -> Span:
            offset, H, _ = sensors.measurement_and_jacobian(t, origin, u)
            R, _ = sensors.measurement_cov(t, origin, u, observed)
            H, rest = jnp.where(observed[:, None], H, 0), jnp.where(observed, y - offset, 0)
            return span_of_row(F, noise, H, rest, R, observed)

        return system.with_nan_safe_gradient(t, u, measured), solution.discretisation

    previous = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), rows)
    return jax.vmap(span)(lax.iota(np.int32, len(ys)) == 0, previous, rows, ys)


def _agree(stepped: Moments, scanned: Moments) -> Bool[Array, " N"]:
    """Test each row's two beliefs for a difference that is small beside the standard deviations."""
    (mean, cov), (other_mean, other_cov) = lax.stop_gradient((stepped, scanned))
    tolerance, variances = eigenvalue_tolerance(mean.dtype), jnp.diagonal(cov, axis1=1, axis2=2)

    def largest(x: Float[Array, "N n"]) -> Float[Array, "1 n"]:
        return jnp.max(jnp.where(jnp.isfinite(x), jnp.abs(x), 0), 0, keepdims=True, initial=0)

    std = jnp.sqrt(jnp.abs(variances) + nearly_vanished(mean.dtype) / tolerance**2)
    close = jnp.abs(mean - other_mean) <= tolerance * std + rounding_error(largest(mean))
    alike = jnp.abs(cov - other_cov) <= tolerance * std[:, :, None] * std[:, None]
    return jnp.all(close, axis=1) & jnp.all(alike, axis=(1, 2))

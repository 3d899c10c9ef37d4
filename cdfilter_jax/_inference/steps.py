"""One step of any filter, for traced code. The public functions check the arguments, and raise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._compiler import Seed
from .._methods.base import Method
from .._methods.belief import Belief
from .._methods.linear import Solved, with_exact_solution
from .._methods.local import adapted, first_belief, solved_at
from .._methods.measurement import Measurement
from .._methods.smoothers.base import FilterStep
from .._numerics.arrays import Channels, Flag, all_finite, diagonal, select
from .._numerics.random import as_seed, next_seed
from .._problem.given import Given
from .._problem.model import Model
from .._problem.status import Cause, Code, first_cause, nan_unless, passed, success, with_cause
from .._problem.system import System
from .._problem.time import Interval, Time
from .calls import Row, in_working_type
from .state import State, UpdateInfo

Carry = tuple[State, Solved | None]
"""What a loop over rows hands on: the state, and a linear model's last discretisation."""

_LAST_ROW = np.iinfo(np.int32).max  # the count stops there, which 1 kHz reaches in 25 days


def _draw(seed: Seed | None) -> tuple[Any, Any]:
    """Give the seed to keep, and the one to use now."""
    return None if seed is None else next_seed(seed), seed


def next_row(row: Int[Array, ""]) -> Int[Array, ""]:
    """Count one more update."""
    return jnp.minimum(row, _LAST_ROW - 1) + 1


def finite_inputs(*inputs: PyTree) -> tuple[Flag, Cause]:
    """Make the check that the inputs are finite."""
    leaves = jax.tree.leaves(inputs)
    return all_finite(*leaves) if leaves else jnp.array(True), Cause.INPUT


def interval_cause(system: System, interval: Interval, code: Code) -> Code:
    """Find why a time update failed: a bad interval, or else the `code` that it ended with."""
    duration, breakpoints = interval.duration, system.breakpoints(interval.u)
    exact = [] if interval.exact is None else [(interval.exact.accurate, Cause.EXPONENTIAL)]
    timed = [] if breakpoints is None else [(~jnp.isnan(breakpoints).any(), Cause.BREAKPOINTS)]
    return first_cause(
        (jnp.isfinite(duration) & (duration >= 0), Cause.TIME),
        finite_inputs(interval.u, interval.u_end),
        *timed,
        *exact,
        ((duration == 0) | (code == 0), code),
    )


def belief_shapes(model: Model, method: Method, roots: int) -> Any:
    """Find the shapes of the method's belief about the model's state, of which some are `roots`."""

    def start(model: Model) -> Belief:
        system = System(model, verified=True)  # values do not matter here
        return first_belief(system, method, *system.prior()[:2], jnp.zeros(2, np.uint32), roots)

    return eqx.filter_eval_shape(start, model)


def resumed(model: Model, method: Method, state: State) -> tuple[System, State]:
    """Give the system and the state to go on with, if the state fits this model and method."""

    def outline(belief: PyTree) -> str:
        leaves = jax.tree.leaves(belief, lambda x: isinstance(x, Given))
        return f"{type(belief).__name__}{[x.shape for x in leaves if not isinstance(x, Given)]}"

    shapes = belief_shapes(model, method, len(getattr(state._belief, "reference", [0])))
    if (held := outline(state._belief)) != (needed := outline(shapes)):
        raise ValueError(
            f"`state` comes from another model or method: it holds {held}, "
            f"and this {method.label} needs {needed}."
        )
    return System(model), in_working_type(state)


def nan_if_failed(state: State) -> State:
    """Make the state's estimate NaN if its status is bad."""
    return eqx.tree_at(lambda x: x._belief, state, nan_unless(state.status.ok, state._belief))


def initial_state(
    system: System, method: Method, time: Time, u: PyTree, key: PRNGKeyArray | None
) -> State:
    """Make the state that stands for the prior."""
    seed, draw = _draw(None if key is None else as_seed(key))
    mean, cov, code = system.prior()
    row = jnp.zeros((), np.int32)
    roots = system.algebraic_count(time.rounded, mean, u)
    belief = first_belief(system, method, mean, cov, draw, roots)
    belief, root_code = solved_at(system, method, belief, time.rounded, u)
    code = first_cause(passed(code), passed(root_code))
    return State(time, belief, row, seed, with_cause(success(), code, row), method.label)


def time_update(
    system: System, method: Method, state: State, row: Row, solved: Solved | None
) -> Carry:
    """Carry the state to a row's time. If no time passes, nothing changes, not even the seed."""
    interval, solved = with_exact_solution(system, row.interval_from(state._time), solved)
    seed, draw = _draw(state._seed)
    belief, code = adapted(system, method).checked_predict(system, state._belief, interval, draw)
    belief, seed = select(interval.duration == 0, (state._belief, state._seed), (belief, seed))
    belief, root_code = solved_at(system, method, belief, row.time.rounded, row.u)
    code = first_cause(passed(interval_cause(system, interval, code)), passed(root_code))
    status = with_cause(state.status, code, state._row)
    return State(row.time, belief, state._row, seed, status, method.label), solved


def check_channels(system: System, state: State, y: Channels, u: PyTree) -> None:
    """Refuse a measurement that does not fit the model."""
    channels = system.channel_count(state.t, state.mean, u)
    if len(y) != channels:
        raise ValueError(
            f"`measurement` returns {channels} channel(s), but the measurements `ys` have "
            f"{len(y)} in a row. Give NaN for a channel that was not measured."
        )


def measurement_update(
    system: System, method: Method, state: State, y: Channels, u: PyTree, full_cov: bool
) -> tuple[State, UpdateInfo, FilterStep]:
    """Update the state with y. If nothing was measured, only constraints can change the belief.

    Without `full_cov`, the innovation covariance is just its diagonal.
    """
    check_channels(system, state, y, u)
    observed = ~jnp.isnan(y)
    measurement = Measurement(state.t, u, jnp.where(observed, y, 0), observed, full_cov)
    seed, draw = _draw(state._seed)
    belief, result = adapted(system, method).update(system, state._belief, measurement, draw)
    _, innovation, innovation_cov, used = result.statistics
    measured = jnp.any(used)
    belief = select(measured | method.keeps_constraints, belief, state._belief)
    belief, root_code = solved_at(system, method, belief, state.t, u)
    before_resampling = belief
    if (ancestors := result.ancestors) is not None:
        unmoved = state._belief, jnp.arange(len(ancestors), dtype=ancestors.dtype)
        before_resampling, ancestors = select(
            measured, (result.before_resampling, ancestors), unmoved
        )
        before_resampling = solved_at(system, method, before_resampling, state.t, u)[0]
    code = first_cause(
        finite_inputs(u),
        (all_finite(measurement.y), Cause.INFINITE_Y),
        passed(result.code),
        passed(root_code),
    )
    info = UpdateInfo(
        innovation=jnp.where(observed, innovation, jnp.nan),
        innovation_cov=innovation_cov if full_cov else diagonal(innovation_cov),
        log_likelihood=jnp.where(measured, result.log_likelihood, 0),
        gated=observed & ~used if method.has_gate else None,
        effective_size=result.effective_size,
    )
    status = with_cause(state.status, code, state._row)
    row = next_row(state._row)
    step = FilterStep(
        state._belief, measurement, draw, measured, before_resampling, ancestors, belief
    )
    return State(state._time, belief, row, seed, status, method.label), info, step

"""The three steps of any filter, for traced code. The verbs check the arguments and raise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._methods.base import Belief, Method, Reading, Record
from .._methods.stability import Spread, blame_jacobian, is_stable
from .._numerics.kalman import Channels
from .._numerics.linalg import Flag, all_finite, diagonal
from .._numerics.sampling import Seed, as_seed, next_seed
from .._problem.model import Model
from .._problem.status import Cause, Code, first_cause, passed, record, success, void_unless
from .._problem.system import System
from .._problem.time import Interval, Time
from .calls import in_working_type
from .results import State, UpdateInfo

_LAST_ROW = np.iinfo(np.int32).max  # the count stops there, which 1 kHz reaches in 25 days


def _either(first: Flag, a: PyTree, b: PyTree) -> PyTree:
    """`a` if `first`, else `b`."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


def _draw(seed: Seed | None) -> tuple[Any, Any]:
    """The seed to keep, and the one to use now."""
    return None if seed is None else next_seed(seed), seed


def finite_inputs(*inputs: PyTree) -> tuple[Flag, Cause]:
    """The check that the inputs are finite."""
    leaves = jax.tree.leaves(inputs)
    return all_finite(*leaves) if leaves else jnp.array(True), Cause.INPUT


def interval_cause(system: System, interval: Interval, code: Code) -> Code:
    """Why a time update failed: a bad interval, or else the `code` that it ended with."""
    duration, breakpoints = interval.duration, system.breakpoints(interval.u)
    timed = [] if breakpoints is None else [(~jnp.isnan(breakpoints).any(), Cause.BREAKPOINTS)]
    return first_cause(
        (jnp.isfinite(duration) & (duration >= 0), Cause.TIME),
        finite_inputs(interval.u, interval.u_end),
        *timed,
        ((duration == 0) | (code == 0), code),
    )


def _spread(belief: Belief) -> Spread:
    return belief.mean, jnp.sqrt(belief.variances)


def belief_shapes(model: Model, method: Method) -> Any:
    """The shapes of the method's belief about the model's state."""

    def start(model: Model) -> Belief:
        system = System(model, verified=True)  # values do not matter here
        return method.start(system, *system.prior()[:2], jnp.zeros(2, np.uint32))

    return eqx.filter_eval_shape(start, model)


def prepared(model: Model, method: Method, state: State) -> tuple[System, State]:
    """The system and the state to go on with, if the state belongs to this model and method."""

    def outline(belief: PyTree) -> str:
        return f"{type(belief).__name__}{[x.shape for x in jax.tree.leaves(belief)]}"

    if (held := outline(state._belief)) != (needed := outline(belief_shapes(model, method))):
        raise ValueError(
            f"`state` comes from another model or method: it holds {held}, "
            f"and this {method.label} needs {needed}."
        )
    return System(model), in_working_type(state)


def void_if_failed(state: State) -> State:
    """The state, with NaN for its estimate if its status is bad."""
    return eqx.tree_at(lambda x: x._belief, state, void_unless(state.status.ok, state._belief))


def begin(system: System, method: Method, time: Time, key: PRNGKeyArray | None) -> State:
    """The state that stands for the prior."""
    seed, draw = _draw(None if key is None else as_seed(key))
    mean, cov, code = system.prior()
    row = jnp.zeros((), np.int32)
    belief = method.start(system, mean, cov, draw)
    return State(time, belief, row, seed, record(success(), code, row), method.label)


def advance(
    system: System, method: Method, state: State, time: Time, u: PyTree, u_end: PyTree
) -> State:
    """The time update. If no time passes, nothing changes, not even the seed."""
    interval = Interval.between(state._time, time, u, u_end)
    seed, draw = _draw(state._seed)
    belief, code = method.predict(system, state._belief, interval, draw)
    if method.needs_jacobian:
        code = blame_jacobian(system, interval, state.mean, code)
    ends = _spread(state._belief), _spread(belief)
    stable = is_stable(system, method.solver, method.rate_multiple, interval, *ends)
    code = first_cause(passed(code), (stable, Cause.UNSTABLE))
    belief, seed = _either(interval.duration == 0, (state._belief, state._seed), (belief, seed))
    status = record(state.status, interval_cause(system, interval, code), state._row)
    return State(time, belief, state._row, seed, status, method.label)


def assimilate(
    system: System, method: Method, state: State, y: Channels, u: PyTree, whole: bool
) -> tuple[State, UpdateInfo, Record]:
    """The measurement update. If nothing was measured, the belief stays exactly as it is.

    Unless it is wanted `whole`, the innovation's covariance is just its diagonal.
    """
    channels = system.channel_count(state.t, state.mean, u)
    if len(y) != channels:
        raise ValueError(
            f"`measurement` returns {channels} channel(s), but the measurements `ys` have "
            f"{len(y)} in a row. Give NaN for a channel that was not measured."
        )
    observed = ~jnp.isnan(y)
    reading = Reading(state.t, u, jnp.where(observed, y, 0), observed, whole)
    seed, draw = _draw(state._seed)
    belief, outcome = method.update(system, state._belief, reading, draw)
    _, innovation, innovation_cov, used = outcome.comparison
    measured = jnp.any(used)
    belief = weighed = _either(measured, belief, state._belief)
    if (parents := outcome.parents) is not None:
        unmoved = state._belief, jnp.arange(len(parents), dtype=parents.dtype)
        weighed, parents = _either(measured, (outcome.weighed, parents), unmoved)
    code = first_cause(
        finite_inputs(u), (all_finite(reading.y), Cause.READING), passed(outcome.code)
    )
    info = UpdateInfo(
        innovation=jnp.where(observed, innovation, jnp.nan),
        innovation_cov=innovation_cov if whole else diagonal(innovation_cov),
        log_likelihood=jnp.where(measured, outcome.log_likelihood, 0),
        gated=observed & ~used if method.has_gate else None,
        effective_size=outcome.effective_size,
    )
    status = record(state.status, code, state._row)
    row = jnp.minimum(state._row, _LAST_ROW - 1) + 1
    kept = Record(state._belief, reading, draw, measured, weighed, parents, belief)
    return State(state._time, belief, row, seed, status, method.label), info, kept

"""The one-sided derivative of a log-density in a parameter that is exactly 0 or 1.

Those are the limits of a rate and of a probability, where many formulas have the right value but
the wrong slope. They test for zero, clip, or pass through infinity as exp(log w) does. Or they give
a state no density that the smallest change would give one. No rule of differentiation can repair
that, so the slope is compared with those just inside the limit, and taken there if it jumps.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .absorbing import is_finite_derivative
from .loops import if_any
from .tracing import (
    contains,
    mapped_with,
    perturbed,
    replace_by_mask,
    restricted,
    select_by_mask,
    trace,
)

_Scalar = Float[Array, ""]
_Arrays = Sequence[Array]
LogDensity = Callable[[Float[Array, " n"]], _Scalar]
Probes = tuple[Float[Array, "count n"], Float[Array, " count"]]
"""Some states that stand for the belief, and the logarithms of their weights."""

_MOST_ENTRIES = 1024  # under `vmap`, each run gets a copy of the parameters that are checked
_LEAST_JUMP = 100  # times the slope's change over a second step of the same length


def with_one_sided_derivatives(log_density: LogDensity, probes: Callable[[], Probes]) -> LogDensity:
    """Give the same function of the state, with those derivatives in what it closes over."""
    find_probes, of_probes = trace(probes)
    states = find_probes.result[0]
    traced, closure = trace(log_density, jnp.zeros(states.shape[1], states.dtype))
    if contains(traced.jaxpr, lambda eqn: eqn.primitive.name == "custom_vjp_call"):
        return partial(traced, closure)  # it has no tangents to compare
    checked = [eqx.is_inexact_array(x) and x.size <= _MOST_ENTRIES for x in closure]

    @jax.custom_jvp
    def parameters(closure: _Arrays, of_probes: _Arrays) -> _Arrays:
        return mapped_with([*closure, *of_probes], select_by_mask(closure, checked))

    @partial(parameters.defjvp, symbolic_zeros=True)
    def differentiate(primals: Any, tangents: Any) -> tuple[_Arrays, _Arrays]:
        closure, of_probes = lax.stop_gradient(primals)
        moving = [a and b for a, b in zip(checked, perturbed(tangents[0]), strict=True)]
        inwards = [_inwards(x) for x in select_by_mask(closure, moving)]

        def step() -> _Scalar:
            points, log_weights = find_probes(of_probes)
            at_probes = restricted(lambda x: jax.vmap(partial(traced, x))(points), closure, moving)
            return _step(at_probes, select_by_mask(closure, moving), inwards, log_weights)

        on_limit = jnp.any(jnp.array([jnp.any(x != 0) for x in inwards]))
        length = if_any(on_limit, step, lambda: jnp.zeros((), states.dtype)) if inwards else 0
        moved = _moved(select_by_mask(primals[0], moving), inwards, length)
        found = select_by_mask(replace_by_mask(primals[0], moving, moved), checked)
        return mapped_with([*closure, *of_probes], found), select_by_mask(tangents[0], checked)

    return partial(traced, replace_by_mask(closure, checked, parameters(closure, of_probes)))


def _inwards(x: Array) -> Array:
    return (x == 0).astype(x.dtype) - (x == 1).astype(x.dtype)


def _moved(parameters: _Arrays, directions: _Arrays, length: Any) -> list[Array]:
    return [x + (length * y).astype(x.dtype) for x, y in zip(parameters, directions, strict=True)]


def _step(
    log_densities: Callable[..., Float[Array, " count"]],
    parameters: _Arrays,
    inwards: _Arrays,
    log_weights: Float[Array, " count"],
) -> _Scalar:
    """Find how far inside to differentiate. That is 0 unless the slope jumps and the value not."""
    eps = float(jnp.finfo(log_weights.dtype).eps)
    longest, rounding = eps**0.75, 100 * eps**0.5
    generator = np.random.default_rng(0)  # for unequal weights, so that two slopes do not cancel
    direction = [x * generator.uniform(1, 2, x.shape).astype(x.dtype) for x in inwards]

    def at(length: _Scalar) -> tuple[Array, Array]:
        return jax.jvp(log_densities, _moved(parameters, inwards, length), direction)

    logs, log_slopes = jax.vmap(at)(longest * jnp.arange(3, dtype=log_weights.dtype))
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs + log_weights[None])
    values = jnp.exp(logs - jnp.max(logs))
    slopes = values * jnp.where(is_finite_derivative(log_slopes, logs.dtype), log_slopes, 0)
    mass, rate = jnp.sum(values[0]), jnp.sum(jnp.abs(slopes[1]))
    first, second = jnp.sum(jnp.abs(jnp.diff(slopes, axis=0)), axis=1)
    slope_jumps = first > _LEAST_JUMP * second + rounding * rate
    value_holds = jnp.sum(jnp.abs(values[1] - values[0])) <= 2 * longest * rate + rounding * mass
    # The step may change the log-likelihood by at most √eps.
    return jnp.where(slope_jumps & value_holds, jnp.minimum(longest, eps**0.5 * mass / rate), 0)

"""The one-sided derivative of a log-density in a parameter that is exactly 0 or 1.

Those are the limits of a rate and of a probability, where many formulas have the right value but
the wrong slope. They test for zero, clip, or pass through infinity as exp(log w) does. Or they give
a state no density that the smallest change would give one. No rule of differentiation can repair
that, so the slope is compared with those just inside the limit, and taken there if it jumps.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .absorbing import huge, is_finite_derivative
from .loops import if_any
from .tracing import (
    has_operation,
    mapped_with,
    perturbed,
    replace_by_mask,
    select_by_mask,
    trace,
)

_Scalar = Float[Array, ""]
_Vector = Float[Array, " size"]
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
    if has_operation(traced.jaxpr, {"while"}):
        return partial(traced, closure)  # it has no reverse mode
    checked = [x.dtype == states.dtype and x.size <= _MOST_ENTRIES for x in closure]

    @jax.custom_jvp
    def parameters(closure: _Arrays, of_probes: _Arrays) -> _Arrays:
        return mapped_with([*closure, *of_probes], select_by_mask(closure, checked))

    @partial(parameters.defjvp, symbolic_zeros=True)
    def differentiate(primals: Any, tangents: Any) -> tuple[_Arrays, _Arrays]:
        closure, of_probes = lax.stop_gradient(primals)
        values, changes = list(primals[0]), list(tangents[0])
        moving = [a and b for a, b in zip(checked, perturbed(changes), strict=True)]
        if any(moving):
            flat, unravel = ravel_pytree(select_by_mask(closure, moving))

            def at(flat: _Vector, x: _Vector) -> _Scalar:
                return traced(replace_by_mask(closure, moving, unravel(flat)), x)

            steps, factors = if_any(
                jnp.any((flat == 0) | (flat == 1)),
                lambda: _steps(at, flat, find_probes(of_probes)),
                lambda: (jnp.zeros_like(flat), jnp.ones_like(flat)),
            )
            places = np.flatnonzero(moving)
            for i, step, factor in zip(places, unravel(steps), unravel(factors), strict=True):
                values[i], changes[i] = values[i] + step, changes[i] * factor
        found = mapped_with([*closure, *of_probes], select_by_mask(values, checked))
        return found, select_by_mask(changes, checked)

    return partial(traced, replace_by_mask(closure, checked, parameters(closure, of_probes)))


def _steps(
    log_density: Callable[[_Vector, _Vector], _Scalar], parameters: _Vector, probes: Probes
) -> tuple[_Vector, _Vector]:
    """Find each parameter's step inside, and a factor on its derivative that is 1 or infinite.

    The two limits are tried apart, since a step in a gain of 1 moves the density with the whole
    state. For the same reason, that trial step is as short as possible.
    """
    dtype = parameters.dtype
    eps = float(jnp.finfo(dtype).eps)
    # The steps are unequal, so that they do not cancel.
    lengths = np.random.default_rng(0).uniform(1, 2, len(parameters)).astype(dtype)
    inwards = jnp.stack(
        [jnp.where(parameters == 0, lengths, 0), jnp.where(parameters == 1, -lengths, 0)]
    )
    trials = inwards * np.array([[eps**0.75], [4 * eps]], dtype)
    needed, rates = jax.vmap(partial(_try_step, log_density, parameters, probes))(trials)
    # The steps may change the log-likelihood by at most about √eps.
    length = jnp.minimum(eps**0.75, eps**0.5 / jnp.sum(jnp.where(needed, rates, 0)))
    steps = jnp.sum(jnp.where(needed, length * inwards, 0), axis=0)
    is_lost = jnp.any(needed, axis=0) & (parameters + steps == parameters)
    return steps, jnp.where(is_lost, huge(dtype), 1).astype(dtype)


def _try_step(
    log_density: Callable[[_Vector, _Vector], _Scalar],
    parameters: _Vector,
    probes: Probes,
    step: _Vector,
) -> tuple[Bool[Array, " size"], _Vector]:
    """Say which parameters need a step, and estimate the size of the log-likelihood's slopes."""
    (points, log_weights), dtype = probes, parameters.dtype
    tried = parameters[None] + jnp.outer(jnp.arange(3, dtype=dtype), step)
    at_points = jax.vmap(jax.value_and_grad(log_density), (None, 0))
    logs, log_slopes = jax.vmap(at_points, (0, None))(tried, points)

    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs + log_weights[None])
    log_slopes = jnp.where(is_finite_derivative(log_slopes, dtype), log_slopes, 0)
    values = jnp.exp(logs - jnp.max(logs))
    slopes = values[..., None] * log_slopes
    mass, rates = jnp.sum(values[0]), jnp.sum(jnp.abs(slopes[1]), axis=0)
    first, second = jnp.sum(jnp.abs(jnp.diff(slopes, axis=0)), axis=1)

    rounding = 100 * float(jnp.finfo(dtype).eps) ** 0.5
    jumps = first > _LEAST_JUMP * second + rounding * rates
    # Where the step gives a state most of its density, the second derivative needs it too.
    creates = jnp.any(log_slopes[1] * step[None] > 0.5, axis=0) & (_LEAST_JUMP * second < rates)
    explained = 2 * jnp.sum(jnp.abs(step) * rates) + rounding * mass
    is_continuous = jnp.sum(jnp.abs(values[1] - values[0])) <= explained
    return (step != 0) & (jumps | creates) & is_continuous, rates / mass

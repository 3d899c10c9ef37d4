"""Error control for derivatives, by a probe: one sensitivity in an arbitrary direction.

A solution at rest shows no error in a step of any length, though its derivatives do. CVODES
controls the error of every sensitivity (Serban and Hindmarsh 2005). One is enough to choose the
steps, if its direction (v(0), w) has a part in every state and in every parameter θ:

    dx/dt = f(x, θ)            dv/dt = (∂f/∂x) v + (∂f/∂θ) w

The probe covers the states that are certain. The errors of the others show in their covariance, or
in the spread of their sample. But a forcing term whose coefficient is zero shows in neither, so the
probe covers all the states of a drift that changes within the interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._compiler import FastPath, as_pytree, if_any, largest
from .._numerics.arrays import Scalar, Vector
from .._numerics.rounding import underflow
from .step_size import Position, Probe, Values

Pair = Float[Array, " 2*n"]
"""The state x, followed by its sensitivity v."""

Drift = Callable[[Scalar, Vector], Vector]

_DECAYED = 1e-3  # of a sensitivity's peak, below which its error counts as an absolute one


class ProbedStates(NamedTuple):
    """The states within a solver's values.

    Attributes:
        mean: gives x from the values.
        certain: says from the values which states have no variance.
        speed: how many times faster than v the derivatives may change. A variance's take 2.
        least: the size below which a state, and so its sensitivity, is judged absolutely.
    """

    mean: Callable[[PyTree], Vector]
    certain: Callable[[PyTree], Bool[Array, " n"]]
    speed: int = 1
    least: Vector | float = 0


def make_probe(
    drift: Drift,
    states: ProbedStates,
    start: Values,
    step: Callable[[Callable[[Scalar, Pair], Pair], Scalar, Scalar, Pair], tuple[Pair, Pair]],
    fast_path: FastPath,
    *,
    covers_all: bool = False,
) -> Probe:
    """Make the probe for a solver whose `step(rates, fraction, size, pair)` gives end and error."""
    x = states.mean(lax.stop_gradient(start))
    fraction, certain = jnp.zeros((), x.dtype), jnp.ones(len(x), bool)
    arrays, structure = jax.tree.flatten(as_pytree(drift, fraction, x))
    varied = [i for i, array in enumerate(arrays) if _can_be_differentiated(array)]
    parameters = [lax.stop_gradient(arrays[i]) for i in varied]
    directions = [_direction(array, 1 + i) for i, array in enumerate(parameters)]

    def rates(fraction: Scalar, pair: Pair, certain: Bool[Array, " n"]) -> Pair:
        def f_of(x: Vector, parameters: list[Array]) -> Vector:
            given = dict(zip(varied, parameters, strict=True))
            leaves = [given.get(i, array) for i, array in enumerate(arrays)]
            return jax.tree.unflatten(structure, leaves)(fraction, x)

        x, v = jnp.split(pair, 2)
        v = jnp.where(certain, states.speed * v, v if covers_all else 0)
        f, change = jax.jvp(f_of, (x, parameters), (v, directions))
        # An infinite slope is for the true derivative to report, since it may not be in its way.
        counts = (certain | covers_all) & jnp.isfinite(change)
        return jnp.concatenate([f, jnp.where(counts, change, 0)])

    compiled = fast_path.unlisted().function("probe", rates, fraction, jnp.tile(x, 2), certain)

    def attempt(
        position: Position, size: Scalar, end: Values, memory: Float[Array, "2 n"]
    ) -> tuple[Float[Array, "2 n"], Scalar]:
        certain = states.certain(end)

        def advance() -> tuple[Float[Array, "2 n"], Scalar]:
            (v, peak), x = memory, states.mean(position.y)
            pair, errors = step(
                lambda fraction, pair: compiled(fraction, pair, certain),
                position.fraction,
                size,
                jnp.concatenate([x, v]),
            )
            after = jnp.where(jnp.isfinite(pair[len(v) :]), pair[len(v) :], v)
            scale = jnp.maximum(jnp.maximum(jnp.abs(v), jnp.abs(after)), _DECAYED * peak)
            error = jnp.abs(errors[len(v) :]) / (scale + states.least)
            error = largest(jnp.where(jnp.isfinite(error), error, 1))
            return jnp.stack([after, jnp.maximum(peak, jnp.abs(after))]), error

        if covers_all:
            return advance()
        return if_any(jnp.any(certain), advance, lambda: (memory, jnp.zeros_like(size)))

    return Probe(jnp.stack([_direction(x, 0)] * 2), attempt)


def _can_be_differentiated(array: Array) -> bool:
    return isinstance(array, jax.core.Tracer) and jnp.issubdtype(array.dtype, jnp.floating)


def _direction(array: Float[Array, "*shape"], number: int) -> Float[Array, "*shape"]:
    """Give each entry a change of about its own size, or about 1 if it is zero or near underflow.

    The weights all differ, so that no symmetry of a model hides a mode from the probe.
    """
    weights = np.random.default_rng(number).uniform(0.5, 1.5, array.shape).astype(array.dtype)
    has_size = (jnp.abs(array) > underflow(array.dtype)) & jnp.isfinite(array)
    return weights * jnp.where(has_size, jnp.abs(array), 1)

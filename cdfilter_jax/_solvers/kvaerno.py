"""Kværnø's (2004) implicit Runge–Kutta pair of orders 5 and 4, for stiff equations.

The first stage is explicit. Each of the other six solves Zᵢ = Σ aᵢⱼ kⱼ + γ kᵢ for its increment Zᵢ,
where kᵢ is the derivative at y + Zᵢ, by Newton's method with one matrix for the whole step. The
last two stages are the two solutions, and both damp a fast mode at any step size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import bounded_while, largest
from .._numerics.arrays import Flag, Scalar, Vector
from .._numerics.rounding import underflow
from .runge_kutta import StepEquation, weighted_sum

_GAMMA = 0.26
_STAGE_WEIGHTS = (
    [0.26],
    [0.13, 0.84033320996790809],
    [0.22371961478320505, 0.47675532319799699, -0.06470895363112615],
    [0.16648564323248321, 0.10450018841591720, 0.03631482272098715, -0.13090704451073998],
    [0.13855640231268224, 0, -0.04245337201752043, 0.02446657898003141, 0.61943039072480676],
    [
        0.13659751177640291,
        0,
        -0.05496908796538376,
        -0.04118626728321046,
        0.62993304899016403,
        0.06962479448202728,
    ],
)
_STAGES = np.array([row + [0.0] * (6 - len(row)) for row in _STAGE_WEIGHTS])
_NODES = np.array([0, *(_STAGES[:4].sum(axis=1) + _GAMMA), 1, 1])

# A derivative has no test of its own, and needs a few rounds even where the state is at rest.
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 10
_SETTLED = 0.03  # of the error that is allowed


def _interpolation(stage: int) -> Float[np.ndarray, " 6"]:
    """Weigh the earlier stages' increments to guess this one's, by the three nearest in time."""
    nearest = np.argsort(np.abs(_NODES[:stage] - _NODES[stage]))[:3]
    powers = (_NODES[nearest] - _NODES[stage]) ** np.arange(len(nearest))[:, None]
    weights = np.zeros(6)
    weights[nearest] = np.linalg.inv(powers)[:, 0]
    return weights


_GUESSES = np.array([_interpolation(stage) for stage in range(1, 7)])


class _Newton(NamedTuple):
    """An increment, the error left in it, and the sizes of the last correction and that error."""

    increment: Vector
    left: Vector
    correction_size: Scalar
    left_size: Scalar


def kvaerno(step: StepEquation) -> tuple[Vector, Vector]:
    """Take the step, and estimate its error. What Newton's method leaves counts as error too."""
    start, dtype, solve = step.start, step.start.dtype, step.newton(_GAMMA)

    def stage(carry: tuple[Array, Array, Vector], row: PyTree) -> PyTree:
        (k, increments, left), (index, node, weights, guess) = carry, row
        known = weighted_sum(weights, k)

        def correction(increment: Vector) -> Vector:
            return solve(known + _GAMMA * step.derivative(node, start + increment) - increment)

        found = _iterate(step, correction, weighted_sum(guess, increments))
        # In a stiff equation, the derivative itself would magnify the increment's error.
        k = lax.dynamic_update_index_in_dim(k, (found.increment - known) / _GAMMA, index, 0)
        increments = lax.dynamic_update_index_in_dim(increments, found.increment, index, 0)
        return (k, increments, jnp.maximum(left, found.left)), None

    zeros = jnp.zeros((7, start.size), dtype)
    first = lax.dynamic_update_index_in_dim(zeros, step.derivative(zeros[0, 0], start), 0, 0)
    tableau = (
        np.arange(1, 7, dtype=np.uint32),
        *(x.astype(dtype) for x in (_NODES[1:], _STAGES, _GUESSES)),
    )
    (_, increments, left), _ = lax.scan(stage, (first, zeros, zeros[0]), tableau)
    return start + increments[6], jnp.abs(increments[6] - increments[5]) + left


def _iterate(step: StepEquation, correction: Callable[[Vector], Vector], guess: Vector) -> _Newton:
    """Add corrections until they are small, or no longer shrink."""
    eps = float(jnp.finfo(guess.dtype).eps)

    def improve(index: Int[Array, ""], state: _Newton) -> _Newton:
        change = correction(state.increment)
        increment = state.increment + change
        size, change = lax.stop_gradient((jnp.abs(step.start) + jnp.abs(increment), change))
        change = jnp.maximum(jnp.abs(change) - 4 * eps * size - underflow(guess.dtype), 0)
        # An entry that starts without a scale is judged against itself.
        allowed = jnp.where(step.allowed > 0, step.allowed, eps**0.5 * size)
        correction_size = largest(jnp.where(change == 0, 0, change / allowed))
        # Corrections that shrink by θ leave θ / (1 - θ) times the last. The first has no θ.
        theta = jnp.where(correction_size == 0, 0, correction_size / state.correction_size)
        theta = jnp.where(theta < 0.99, theta, 0.99)
        factor = jnp.maximum(theta / (1 - theta), 0.1)
        return _Newton(increment, factor * change, correction_size, factor * correction_size)

    def goes_on(index: Int[Array, ""], state: _Newton) -> Flag:
        return (index < _LEAST_ROUNDS) | (state.left_size > _SETTLED)

    zero = jnp.zeros((), guess.dtype)
    start = _Newton(guess, jnp.zeros_like(guess), zero, zero)
    return bounded_while(goes_on, improve, start, _MOST_ROUNDS, reverse=step.reverse)

"""Step lengths for a fixed-point iteration, from the secant through its last two steps."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arrays import Flag, Scalar, reciprocal

_Step = Float[Array, "*shape"]

_MOST_STEPS = 500


def remaining(direction: _Step, step: _Step) -> Scalar:
    """Find the part of a new step along the last direction, which is negative past the end."""
    size = jnp.sum(direction**2)
    return jnp.sum(direction * step) * reciprocal(size, size > 0)


def secant_length(length: Scalar, remains: Scalar) -> Scalar:
    """Give the secant step min(1, α / (1 - r)), if a step of α has left the share r."""
    return jnp.where(remains < 1 - length, length / (1 - remains), 1)


def solve_by_relaxation(matvec: Callable[[_Step], _Step], b: _Step, weights: _Step) -> _Step:
    """Solve A x = b, for an A whose eigenvalues have positive real parts; or else give NaN."""
    goal = float(jnp.finfo(b.dtype).eps) ** (4 / 3) * jnp.sum((weights * b) ** 2)

    def unsolved(residual: _Step) -> Flag:
        return jnp.sum((weights * residual) ** 2) > goal

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, length = carry
        left = residual - length * matvec(residual)
        remains = remaining(weights * residual, weights * left)
        return count + 1, x + length * residual, left, secant_length(length, remains)

    start: tuple[Array, ...] = jnp.zeros((), np.int32), jnp.zeros_like(b), b, jnp.ones((), b.dtype)
    _, x, residual, _ = lax.while_loop(lambda x: unsolved(x[2]) & (x[0] < _MOST_STEPS), step, start)
    return jnp.where(unsolved(residual), jnp.nan, x + residual)

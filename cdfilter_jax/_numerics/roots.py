"""The root of a few equations by Newton's method, damped by Deuflhard's monotonicity test."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compiler import fusion_barrier, matmul, with_implicit_derivative, without_derivative
from .arrays import Flag, Scalar, all_finite, select
from .implicit import inverse
from .linearisation import value_and_jacobian

Roots = Float[Array, " k"]
_Square = Float[Array, "k k"]

_MOST_STEPS = 100
_SHORTEST = 1e-6  # of Newton's step
_SAME_SLOPE = 0.01
_STALLED = 10  # trials, in which the step falls from Newton's to the shortest


class _Search(NamedTuple):
    """`linear` counts the latest trials that have all had z's own Jacobian."""

    z: Roots
    step: Roots
    jacobian: _Square
    inverse: _Square
    length: Scalar
    linear: Int[Array, ""]
    attempts: Int[Array, ""]


def _inverse(jacobian: _Square) -> _Square:
    return 1 / jacobian if len(jacobian) == 1 else inverse(jacobian)


def root(residual: Callable[[Roots], Roots], guess: Roots, clip: Callable[[Roots], Roots]) -> Roots:
    """Find a z near the guess with residual(z) = 0 that `clip` leaves alone, or else give NaN.

    A point is accepted by its residual, however the search has ended.
    """

    def solve(residual: Callable[[Roots], Roots], z: Roots, b: Roots) -> Roots:
        return matmul(_inverse(jax.jacfwd(residual)(z)), b)

    found = without_derivative(partial(_newton, residual, clip), guess)
    return with_implicit_derivative(residual, found, solve)


def is_singular(residual: Callable[[Roots], Roots], z: Roots) -> Flag:
    """Test whether the equations are finite at z, but their Jacobian has no inverse."""
    value, jacobian, _ = value_and_jacobian(residual, z)
    return all_finite(value, jacobian) & ~all_finite(_inverse(jacobian))


def _newton(
    residual: Callable[[Roots], Roots], clip: Callable[[Roots], Roots], guess: Roots
) -> Roots:
    info = jnp.finfo(guess.dtype)
    eps, least = float(info.eps), 8 * float(info.tiny) ** 0.5
    tolerance = eps ** (2 / 3)

    def start_at(z: Roots, count: Int[Array, ""]) -> tuple[_Search, Roots]:
        value, jacobian, _ = value_and_jacobian(residual, z)
        value = fusion_barrier(value)  # two kernels would round it differently, and see false gains
        inverse = _inverse(jacobian)
        one, none = jnp.ones((), z.dtype), jnp.zeros((), np.int32)
        return _Search(z, -matmul(inverse, value), jacobian, inverse, one, none, count), value

    def goes_on(search: _Search) -> Flag:
        hopeful = all_finite(search.step) & (search.length >= _SHORTEST)
        small = jnp.all(jnp.abs(search.step) <= tolerance * jnp.abs(search.z) + least)
        return hopeful & ~small & (search.attempts < _MOST_STEPS)

    def attempt(last: _Search) -> _Search:
        aim = last.z + last.length * last.step
        trial, value = start_at(clip(aim), last.attempts + 1)
        sizes = jnp.abs(last.z) + jnp.abs(last.step) + least
        before, after = (
            jnp.sum((x / sizes) ** 2) for x in (last.step, matmul(last.inverse, value))
        )
        gains = all_finite(trial.step) & (after <= (1 - last.length / 4) * before)
        same = jnp.abs(trial.jacobian - last.jacobian) <= eps**0.5 * jnp.abs(last.jacobian)
        linear = jnp.where(jnp.all(same) & jnp.all(trial.z == aim), last.linear + 1, 0)
        shorter = last._replace(length=last.length / 4, attempts=trial.attempts)
        return select(gains, trial, shorter)._replace(linear=linear)

    end = lax.while_loop(goes_on, attempt, start_at(clip(guess), jnp.zeros((), np.int32))[0])
    z = clip(end.z + end.step)
    left = residual(z)
    allowed = matmul(jnp.abs(end.jacobian), tolerance * (jnp.abs(z) + jnp.abs(end.step)) + least)
    solved = (left == 0) | ((jnp.abs(left) <= allowed) & jnp.isfinite(allowed))
    solved |= (end.linear >= _STALLED) & _is_rounding(residual, z, left, end.inverse)
    return jnp.where(jnp.all(solved), z, jnp.nan)


def _is_rounding(
    residual: Callable[[Roots], Roots], z: Roots, left: Roots, inverse: _Square
) -> Bool[Array, " k"]:
    """Tell what rounding has `left` of linear equations from the gap at a jump across zero.

    Newton's method stalls at both, and the sizes of the terms that cancel are not known. But beside
    a jump the residual follows its Jacobian, whereas rounding moves in steps as large as itself.
    """
    away = matmul(inverse, left) / 8
    change = residual(z + 2 * away) - residual(z + away)
    return jnp.abs(8 * change - left) > _SAME_SLOPE * jnp.abs(left)

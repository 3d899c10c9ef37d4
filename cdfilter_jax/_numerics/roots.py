"""The root of a few equations by Newton's method, damped by Deuflhard's monotonicity test."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import matmul, with_implicit_derivative, without_derivative
from .arrays import Flag, Scalar, all_finite, select
from .implicit import inverse
from .linearisation import value_and_jacobian

Roots = Float[Array, " k"]
_Square = Float[Array, "k k"]

_MOST_STEPS = 100
_SHORTEST = 1e-6  # of Newton's step


class _Search(NamedTuple):
    """`linear` holds while every trial from z has had z's own Jacobian."""

    z: Roots
    step: Roots
    jacobian: _Square
    inverse: _Square
    length: Scalar
    linear: Flag
    attempts: Int[Array, ""]


def _inverse(jacobian: _Square) -> _Square:
    return 1 / jacobian if len(jacobian) == 1 else inverse(jacobian)


def root(residual: Callable[[Roots], Roots], guess: Roots, clip: Callable[[Roots], Roots]) -> Roots:
    """Find a z near the guess with residual(z) = 0 that `clip` leaves alone, or else give NaN."""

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

    def start_at(z: Roots, count: Int[Array, ""]) -> tuple[_Search, Roots]:
        value, jacobian, _ = value_and_jacobian(residual, z)
        inverse = _inverse(jacobian)
        one, yes = jnp.ones((), z.dtype), jnp.array(True)
        return _Search(z, -matmul(inverse, value), jacobian, inverse, one, yes, count), value

    def converged(search: _Search) -> Flag:
        small = jnp.all(jnp.abs(search.step) <= eps ** (2 / 3) * jnp.abs(search.z) + least)
        # Where linear equations gain nothing from any step, what is left of them is rounding.
        return small | (search.linear & (search.length < _SHORTEST))

    def goes_on(search: _Search) -> Flag:
        hopeful = all_finite(search.step) & (search.length >= _SHORTEST)
        return hopeful & ~converged(search) & (search.attempts < _MOST_STEPS)

    def attempt(last: _Search) -> _Search:
        aim = last.z + last.length * last.step
        trial, value = start_at(clip(aim), last.attempts + 1)
        sizes = jnp.abs(last.z) + jnp.abs(last.step) + least
        before, after = (
            jnp.sum((x / sizes) ** 2) for x in (last.step, matmul(last.inverse, value))
        )
        gains = all_finite(trial.step) & (after <= (1 - last.length / 4) * before)
        same = jnp.abs(trial.jacobian - last.jacobian) <= eps**0.5 * jnp.abs(last.jacobian)
        linear = last.linear & jnp.all(same) & jnp.all(trial.z == aim)
        shorter = last._replace(length=last.length / 4, linear=linear, attempts=trial.attempts)
        return select(gains, trial, shorter)

    end = lax.while_loop(goes_on, attempt, start_at(clip(guess), jnp.zeros((), np.int32))[0])
    return jnp.where(converged(end), clip(end.z + end.step), jnp.nan)

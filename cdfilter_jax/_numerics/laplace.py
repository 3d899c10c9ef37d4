"""The moments of a standard normal prior times a likelihood, by Laplace's method and quadrature.

Laplace's method takes the posterior for a Gaussian about its mode. That is poor where the posterior
is skewed, as it is after a small count. So along the direction in which the likelihood changes, its
mass, mean and variance come from quadrature. That is exact for a likelihood that depends on one
linear combination of the states, and for a Gaussian one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import as_pytree, if_any, is_finite_derivative, matmul, summed_derivatives
from .arrays import Flag, Matrix, Points, Scalar, Vector, diagonal, row_at, select, symmetric
from .cholesky import ldl
from .quadrature import line_moments
from .rounding import MOST_ROUNDING

LogLikelihood = Callable[[Vector], Scalar]

_MOST_STEPS = 50
_STEP_LENGTHS = 2.0 ** np.arange(-25, 7)
_LEAST_CURVATURE = 0.01  # of the prior's
_PRIOR_REACH = 8.0  # standard deviations beyond the mode
_PROBE_DISTANCES = np.array([1.0, -1, 3, -3, 9, -9])
_MOST_SIDEWAYS = 0.1  # standard deviations that Newton's step may still have off the line


class StandardPosterior(NamedTuple):
    """The posterior N(mean, F Fᵀ), and the log-likelihood with the state integrated out.

    `found` says whether the search for the mode succeeded, `precise` whether the prior's curvature
    survived rounding beside that of the likelihood, and `resolved` whether the quadrature did.
    """

    mean: Vector
    F: Matrix
    log_likelihood: Scalar
    found: Flag
    precise: Flag
    resolved: Flag


class _Search(NamedTuple):
    z: Vector
    cost: Scalar
    gains: Flag
    steps: Int[Array, ""]


def _newton(
    log_likelihood: LogLikelihood, z: Vector
) -> tuple[Vector, Float[Array, "n n+1"], Matrix]:
    """Give Newton's step, the likelihood's own Hessian and gradient, and a factor of the inverse
    of the cost's Hessian, which is made positive.
    """
    hessian, slope = jax.jacfwd(lambda z: (jax.jacfwd(log_likelihood)(z),) * 2, has_aux=True)(z)
    identity = jnp.eye(len(z), dtype=z.dtype)
    # On a corner, the cost can curve downwards along the slope. Making the pivots positive would
    # spread that into other directions, so it is taken out first.
    uphill = longest_column(slope[:, None])[0]
    bend = jnp.sum(uphill * matmul(hessian, uphill))
    excess = jnp.where(bend > 1 - _LEAST_CURVATURE, bend, 0) * jnp.outer(uphill, uphill)
    _, pivots, inverse = ldl(identity - symmetric(hessian) + excess, identity)
    F = inverse.T * lax.rsqrt(jnp.maximum(jnp.abs(pivots), _LEAST_CURVATURE))[None]
    return matmul(F, matmul(F.T, slope - z)), jnp.column_stack([hessian, slope]), F


def _cost(log_likelihood: LogLikelihood, z: Vector) -> Scalar:
    return jnp.sum(z**2) / 2 - log_likelihood(z)


def _costs(log_likelihood: LogLikelihood, points: Points) -> Float[Array, " count"]:
    """Evaluate the cost, which is infinite outside the density's domain."""
    costs = jax.vmap(partial(_cost, log_likelihood))(points)
    return jnp.where(jnp.isnan(costs), jnp.inf, costs)


def _mode(log_likelihood: LogLikelihood, start: Vector) -> tuple[Vector, Flag]:
    """Search by Newton's method, with the best of many lengths for each step."""
    lengths, eps = jnp.asarray(_STEP_LENGTHS, start.dtype), float(jnp.finfo(start.dtype).eps)

    def step(search: _Search) -> _Search:
        points = search.z[None] + lengths[:, None] * _newton(log_likelihood, search.z)[0][None]
        costs = _costs(log_likelihood, points)
        least = jnp.min(costs)
        gains = search.cost - least > eps**0.75 * (1 + jnp.abs(least))
        z = jnp.where(gains, points[jnp.argmin(costs)], search.z)
        return _Search(z, least, gains, search.steps + 1)

    first = _Search(start, _cost(log_likelihood, start), jnp.array(True), jnp.int32(0))
    end = lax.while_loop(lambda x: x.gains & (x.steps < _MOST_STEPS), step, first)
    return end.z, ~end.gains


def _with_derivatives(log_likelihood: LogLikelihood, mode: Vector) -> Vector:
    """Give the mode its first and second derivatives, by two Newton steps of length zero."""

    def step(z: Vector, _: None) -> tuple[Vector, None]:
        change = _newton(log_likelihood, z)[0]
        return z + (change - lax.stop_gradient(change)), None

    return lax.scan(step, mode, length=2)[0]


def longest_column(columns: Float[Array, "n count"]) -> tuple[Vector, Scalar]:
    """Take the longest column as a unit vector, and give its largest entry's size."""
    sizes = jnp.max(jnp.abs(lax.stop_gradient(columns)), axis=0)
    size, column = jnp.max(sizes), row_at(columns.T, jnp.argmax(sizes).astype(np.int32))
    column = jnp.where(size > 0, column / jnp.where(size > 0, size, 1), 1)
    return column * lax.rsqrt(jnp.sum(column**2)), size


def _probes(guesses: Points, H: Float[Array, "ny n"]) -> Points:
    """Place points near and far along H and along each axis, which together meet any edge."""
    n = H.shape[1]
    directions = jnp.vstack([longest_column(H.T)[0], n**0.5 * jnp.eye(n, dtype=H.dtype)])
    distances = _PROBE_DISTANCES.astype(H.dtype)[:, None, None]
    return jnp.vstack([guesses, (distances * directions[None]).reshape(-1, n)])


def _gradients(log_likelihood: LogLikelihood, points: Points) -> Points:
    return jax.vmap(jax.jacfwd(log_likelihood))(points)


def _direction(
    log_likelihood: LogLikelihood,
    derivatives: Float[Array, "n n+1"],
    probes: Points,
    H: Float[Array, "ny n"],
) -> tuple[Vector, Flag]:
    """Find the direction in which the likelihood changes, and say whether there is any sign of it.

    That is the direction of its derivatives at the mode. If it is flat there, as far from an edge,
    it is that of the gradient at a probe beyond the edge. If it only jumps, it is that of H. If it
    is constant, as when the state's coefficient is zero, only a derivative needs a direction: the
    one in which the varied parameters would make it change.
    """
    n = H.shape[1]
    if n == 1:
        return jnp.ones(1, H.dtype), jnp.array(True)
    least, fixed = float(jnp.finfo(H.dtype).eps) ** 0.5, lax.stop_gradient(log_likelihood)
    at_mode, size = longest_column(derivatives)

    def at_probe() -> tuple[Vector, Flag]:
        sizes = jnp.max(jnp.abs(_gradients(fixed, probes)), axis=1)
        usable = is_finite_derivative(sizes, H.dtype) & (sizes > least)
        probe = row_at(probes, jnp.argmax(usable).astype(np.int32))
        of_density, (of_H, H_size) = (
            longest_column(jax.jacfwd(log_likelihood)(probe)[:, None])[0],
            longest_column(H.T),
        )
        changes = summed_derivatives(_gradients, log_likelihood, probes)
        of_changes = longest_column(
            jnp.where(is_finite_derivative(changes, H.dtype), changes, 0).T
        )[0]
        values = jax.vmap(fixed)(probes)
        is_constant = jnp.max(values) - jnp.min(values) < least
        direction = jnp.select([usable.any(), H_size > 0], [of_density, of_H], of_changes)
        return direction, usable.any() | (H_size > 0) | is_constant

    local = at_mode, jnp.array(True)
    return select(size > least, local, if_any(~(size > least), at_probe, lambda: local))


def standard_posterior(
    log_likelihood: LogLikelihood, guesses: Points, H: Float[Array, "ny n"]
) -> StandardPosterior:
    """Approximate the posterior of z ~ N(0, I).

    A Gaussian stand-in for the likelihood gives some `guesses` of the mode, and its whitened
    Jacobian H. They only say where to look: at a heavy-tailed or cornered density, Newton's method
    alone would miss a narrow peak.
    """
    guesses, H = lax.stop_gradient((guesses, H))
    log_likelihood, probes = as_pytree(log_likelihood, guesses[0]), _probes(guesses, H)
    n, eps, fixed = H.shape[1], float(jnp.finfo(H.dtype).eps), lax.stop_gradient(log_likelihood)
    starts = jnp.vstack([jnp.zeros_like(guesses[0]), guesses])
    narrowing = jnp.where(np.arange(len(starts)) > 0, jnp.log1p(jnp.sum(H**2)) / 2, 0)
    mode, found = _mode(fixed, starts[jnp.argmin(_costs(fixed, starts) + narrowing)])
    mode = mode if n == 1 else _with_derivatives(log_likelihood, mode)
    step, derivatives, F = _newton(fixed if n == 1 else log_likelihood, mode)

    direction, visible = _direction(log_likelihood, derivatives, probes, H)
    axis = longest_column(matmul(F.T, direction)[:, None])[0]
    line = longest_column(matmul(F, axis)[:, None])[0]
    length = jnp.sqrt(jnp.sum(matmul(F, axis) ** 2))
    # On a corner, the mode has the derivative of where Newton's step leads, further down the line.
    origin = mode - lax.stop_gradient(jnp.sum(line * step)) * (line - lax.stop_gradient(line))
    # The integral does not depend on where along the line it starts, so neither may its origin.
    along = jnp.sum(line * origin)
    origin -= line * (along - lax.stop_gradient(along))
    # It starts just beside the mode, which may be a cusp, where a node would have no derivative.
    guessed_width = lax.stop_gradient(lax.rsqrt(1 + jnp.sum(matmul(H, line) ** 2)))
    origin += line * eps**0.5 * guessed_width
    (log_mass, shift, variance), resolved = line_moments(
        lambda xi: _cost(log_likelihood, origin + xi * line),
        width=jnp.minimum(length, guessed_width),
        reach=_PRIOR_REACH + jnp.sqrt(jnp.sum(mode**2) + 1),
    )
    log_mass += jnp.sum(jnp.log(diagonal(F))) - jnp.log(length) - math.log(math.tau) / 2

    # A search can stall on a corner. Along the line that does no harm, but across it, it would.
    sideways = matmul(F.T, derivatives[:, -1] - mode)
    sideways -= axis * jnp.sum(axis * sideways)
    found &= jnp.isfinite(log_mass) & (variance > 0) & ~(jnp.sum(sideways**2) > _MOST_SIDEWAYS**2)
    precise = (n == 1) | (eps * jnp.max(jnp.abs(derivatives[:, :-1])) < MOST_ROUNDING)
    F += (jnp.sqrt(variance) - length) * jnp.outer(line, axis)
    return StandardPosterior(origin + shift * line, F, log_mass, found, precise, resolved & visible)

"""The moments of a standard normal prior times a likelihood, by Laplace's method and quadrature.

Laplace's method takes the posterior for a Gaussian about its mode. That is poor where the posterior
is skewed, as it is after a small count. So along the direction in which the likelihood changes, its
mass, mean and variance come from quadrature. That is exact for a likelihood that depends on one
linear combination of the states, and for a Gaussian one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import as_pytree, matmul
from .arrays import Flag, Matrix, Scalar, Vector, diagonal, symmetric
from .cholesky import ldl
from .rounding import MOST_ROUNDING

Cost = Callable[[Vector], Scalar]
"""The negative logarithm of the posterior density, up to a constant."""

_MOST_STEPS = 50
_STEP_LENGTHS = 2.0 ** np.arange(-25, 7)
_LEAST_CURVATURE = 0.01  # of the prior's
_NODES = np.linspace(-1, 1, 97)
_PRIOR_REACH = 8.0  # standard deviations beyond the mode


class StandardPosterior(NamedTuple):
    """The posterior N(mean, F Fᵀ), and the log-likelihood with the state integrated out.

    `found` says whether the search for the mode succeeded, and `precise` whether the prior's
    curvature survived rounding beside that of the likelihood.
    """

    mean: Vector
    F: Matrix
    log_likelihood: Scalar
    found: Flag
    precise: Flag


class _Search(NamedTuple):
    z: Vector
    cost: Scalar
    gains: Flag
    steps: Int[Array, ""]


def _newton(cost: Cost, z: Vector) -> tuple[Vector, Matrix, Matrix]:
    """Give Newton's step, the Hessian, and a factor of its inverse that is made positive."""
    hessian, gradient = jax.jacfwd(lambda z: (jax.jacfwd(cost)(z),) * 2, has_aux=True)(z)
    _, pivots, inverse = ldl(symmetric(hessian), jnp.eye(len(z), dtype=z.dtype))
    F = inverse.T * lax.rsqrt(jnp.maximum(jnp.abs(pivots), _LEAST_CURVATURE))[None]
    return -matmul(F, matmul(F.T, gradient)), hessian, F


def _costs(cost: Cost, points: Float[Array, "count n"]) -> Float[Array, " count"]:
    """Evaluate the cost, which is infinite outside the density's domain."""
    costs = jax.vmap(cost)(points)
    return jnp.where(jnp.isnan(costs), jnp.inf, costs)


def _mode(cost: Cost, start: Vector) -> tuple[Vector, Flag]:
    """Search by Newton's method, with the best of many lengths for each step."""
    lengths, eps = jnp.asarray(_STEP_LENGTHS, start.dtype), float(jnp.finfo(start.dtype).eps)

    def step(search: _Search) -> _Search:
        points = search.z[None] + lengths[:, None] * _newton(cost, search.z)[0][None]
        costs = _costs(cost, points)
        least = jnp.min(costs)
        gains = search.cost - least > eps**0.75 * (1 + jnp.abs(least))
        z = jnp.where(gains, points[jnp.argmin(costs)], search.z)
        return _Search(z, least, gains, search.steps + 1)

    first = _Search(start, cost(start), jnp.array(True), jnp.int32(0))
    end = lax.while_loop(lambda x: x.gains & (x.steps < _MOST_STEPS), step, first)
    return end.z, ~end.gains


def _with_derivatives(cost: Cost, mode: Vector) -> Vector:
    """Give the mode its first and second derivatives, by two Newton steps of length zero."""

    def step(z: Vector, _: None) -> tuple[Vector, None]:
        change = _newton(cost, z)[0]
        return z + (change - lax.stop_gradient(change)), None

    return lax.scan(step, mode, length=2)[0]


def _leading_direction(columns: Float[Array, "n count"], otherwise: Vector | float = 1) -> Vector:
    """Take the longest column, or `otherwise` if all are zero, as a unit vector."""
    squares = jnp.sum(columns**2, axis=0)
    longest = jnp.sum(
        jnp.where((jnp.arange(len(squares)) == jnp.argmax(squares))[None], columns, 0), 1
    )
    longest = jnp.where(
        jnp.max(squares) > float(jnp.finfo(squares.dtype).eps) ** 2, longest, otherwise
    )
    return longest * lax.rsqrt(jnp.sum(longest**2))


def _along(cost: Cost, mode: Vector, line: Vector, width: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Integrate over ξ at mode + ξ line: give the log mass, and the mean and variance of ξ.

    The nodes are ξ = width sinh t for evenly spaced t. So they are dense on a narrow peak, and
    still reach across the prior. The mass is relative to that of N(0, 1) on the same nodes.
    """
    reach = (_PRIOR_REACH + jnp.sqrt(jnp.sum(mode**2) + 1)) * lax.rsqrt(jnp.sum(line**2))
    width, reach = lax.stop_gradient((width, jnp.maximum(reach, _PRIOR_REACH)))
    t = jnp.asarray(_NODES, mode.dtype) * jnp.arcsinh(reach / width)
    nodes, log_spacing = width * jnp.sinh(t), jnp.log(jnp.cosh(t))
    points = mode[None] + nodes[:, None] * line[None]
    # A node outside the domain is moved to the mode, or its NaN would reach the gradient.
    inside = _costs(cost, lax.stop_gradient(points)) < cost(mode) + 700
    costs = jax.vmap(cost)(jnp.where(inside[:, None], points, mode[None]))
    log_weights = jnp.where(inside, log_spacing - costs, -jnp.inf)
    weights = jax.nn.softmax(log_weights)
    mean = jnp.sum(weights * nodes)
    log_mass = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(log_spacing - nodes**2 / 2)
    return log_mass, mean, jnp.sum(weights * (nodes - mean) ** 2)


def standard_posterior(
    log_likelihood: Callable[[Vector], Scalar], guess: Vector, H: Float[Array, "ny n"]
) -> StandardPosterior:
    """Approximate the posterior of z ~ N(0, I).

    A Gaussian stand-in for the likelihood gives the `guess` of the mode, and its whitened Jacobian
    H. They only say where to look: at a heavy-tailed or cornered density, Newton's method alone
    would miss a narrow peak.
    """
    n, dtype = len(guess), guess.dtype
    guess, H = lax.stop_gradient((guess, H))

    def cost(z: Vector) -> Scalar:
        return jnp.sum(z**2) / 2 - log_likelihood(z)

    fixed = lax.stop_gradient(as_pytree(cost, guess))
    starts = jnp.stack([jnp.zeros_like(guess), guess])
    narrowing = jnp.stack([jnp.zeros((), dtype), jnp.log1p(jnp.sum(H**2)) / 2])
    mode, found = _mode(fixed, starts[jnp.argmin(_costs(fixed, starts) + narrowing)])
    mode = _with_derivatives(cost, mode)
    _, hessian, F = _newton(cost, mode)

    # At the mode, the likelihood's gradient equals z, and its curvature is the Hessian less I.
    curvature = hessian - np.eye(n, dtype=dtype)
    direction = _leading_direction(jnp.column_stack([curvature, mode]), _leading_direction(H.T))
    axis = _leading_direction(matmul(F.T, direction)[:, None] / jnp.max(jnp.abs(F)))
    line = matmul(F, axis)
    width = jnp.minimum(1, lax.rsqrt(jnp.sum(line**2) + jnp.sum(matmul(H, line) ** 2)))
    log_mass, shift, variance = _along(cost, mode, line, width)
    log_mass += jnp.sum(jnp.log(diagonal(F)))
    precise = (n == 1) | (float(jnp.finfo(dtype).eps) * jnp.max(curvature) < MOST_ROUNDING)
    F += (jnp.sqrt(variance) - 1) * jnp.outer(line, axis)
    found &= jnp.isfinite(log_mass) & (variance > 0)
    return StandardPosterior(mode + shift * line, F, log_mass, found, precise)

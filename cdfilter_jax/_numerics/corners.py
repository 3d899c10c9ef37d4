"""What fixed nodes miss of an integral's second derivative, where the density f has corners.

If f′ jumps by K at a corner that moves by s, the area between f's two sides is K s² / 2. There are
two ways to find K and s. The quadrature's own error shows a corner of any origin, but takes all
those in one panel for one. The choices between branches in f's program tell them apart.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compiler import (
    choice_count,
    choice_sensitivities,
    choices,
    half_squared_changes,
    is_finite_derivative,
    with_absorbing_derivatives,
)
from .arrays import Flag, Scalar
from .lobatto import AtNodes, Cost, densities, error_goal, missed, nodes_and_weights, with_slope

_MOST_UNEXPLAINED = 0.1  # of the sizes of a panel's jumps


class Integral(NamedTuple):
    """The density f = exp(`least` - cost), its whole `mass`, and some of its panels."""

    cost: Cost
    least: Scalar
    mass: Scalar
    start: Float[Array, " panels"]
    end: Float[Array, " panels"]

    def with_slopes(self, nodes: AtNodes) -> tuple[AtNodes, AtNodes]:
        """Evaluate f and f′."""
        return with_slope(partial(densities, self.cost, self.least), nodes)


class _Corners(NamedTuple):
    """Each one's K, its K ξ, and a `gap` whose change is -K s."""

    jump: Float[Array, "panels count"]
    moment: Float[Array, "panels count"]
    gap: Float[Array, "panels count"]


def moving_corners(integral: Integral, needed: Flag) -> Float[Array, " 3"]:
    """Give zeros, with the corners' share in the second derivatives of ∫ f ξᵏ dξ for k ≤ 2."""
    zeros = jnp.zeros(3, integral.mass.dtype)
    return half_squared_changes(_gaps_and_weights, integral, zeros, needed=needed)


def _gaps_and_weights(integral: Integral) -> tuple[Float[Array, " m"], Float[Array, "m 3"]]:
    corners = _one_in_each_panel(integral)
    if choice_count(integral.cost, integral.mass) > 1:
        corners = _told_apart(corners, _at_each_choice(integral))
    # A smaller jump cannot be told from the error that is left in the panel.
    counts = jnp.abs(corners.jump) * integral.mass > error_goal(integral.mass) ** 0.75
    jump, moment, gap = (jnp.where(counts, x, 0).ravel() for x in corners)
    jump = jnp.where(counts.ravel(), jump, jnp.inf)
    return gap, jnp.stack([(moment / jump) ** k / jump for k in range(3)], axis=1)


def _one_in_each_panel(integral: Integral) -> _Corners:
    """The quadrature of f″ misses K, and what that of f′ misses changes by K s."""
    nodes, weights = nodes_and_weights(integral.start, integral.end)
    gap = missed(*integral.with_slopes(nodes), weights)
    (f, slopes), (_, bends) = with_slope(lax.stop_gradient(integral).with_slopes, nodes)
    jump, moment = (
        missed(slopes, bends, weights),
        missed(nodes * slopes - f, nodes * bends, weights),
    )
    return _Corners(jump[:, None], moment[:, None], gap[:, None])


def _told_apart(whole: _Corners, parts: _Corners) -> _Corners:
    """Split each panel's corner into these parts, if they add up to it.

    The largest part is what the others leave, so that errors cancel where all parts move alike.
    """
    sizes = jnp.abs(parts.jump)
    unexplained = jnp.abs(jnp.sum(parts.jump, axis=1) - whole.jump[:, 0])
    adds_up = unexplained < _MOST_UNEXPLAINED * jnp.sum(sizes, axis=1)
    is_largest = jax.nn.one_hot(jnp.argmax(sizes, axis=1), sizes.shape[1], dtype=bool)

    def split(total: Array, each: Array) -> Array:
        others = jnp.where(adds_up[:, None] & ~is_largest, each, 0)
        return jnp.hstack([total - jnp.sum(others, axis=1, keepdims=True), others])

    return _Corners(*map(split, whole, parts))


def _at_each_choice(integral: Integral) -> _Corners:
    """Find the choices that switch between two neighbouring nodes, where their branches meet.

    K is the jump in the slope of the choice's result, times f's derivative in that result. With the
    jump read at one node and the derivative at the other, the terms of nested choices add up too.
    """
    nodes, fixed = nodes_and_weights(integral.start, integral.end)[0], lax.stop_gradient(integral)
    f = densities(fixed.cost, fixed.least, nodes)
    # The derivative is read where f is larger, since f may be zero on the other side.
    rises = f[:, 1:] > f[:, :-1]
    low, high = (jnp.where(x, nodes[:, :-1], nodes[:, 1:]) for x in (rises, ~rises))

    def between(low: Scalar, high: Scalar, f: Scalar) -> _Corners:
        excess = with_absorbing_derivatives(lambda: choices(integral.cost, low).excess)
        here, (_, slope) = with_slope(partial(choices, fixed.cost), low)
        there = choices(fixed.cost, high)
        factor = jnp.sign(high - low) * f * choice_sensitivities(fixed.cost, high)
        meets = (here.condition != there.condition) & (here.excess * there.excess >= 0)
        found = meets & is_finite_derivative(factor * slope, slope.dtype)
        factor, slope, excess = (jnp.where(found, x, 0) for x in (factor, slope, excess))
        return _Corners(factor * slope, factor * slope * (low + high) / 2, factor * excess)

    cells = jax.vmap(jax.vmap(between))(low, high, jnp.maximum(f[:, 1:], f[:, :-1]))
    return jax.tree.map(lambda x: x.reshape(len(nodes), -1), cells)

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
from jaxtyping import Array, Bool, Float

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
    """Each one's K and place, and a `gap` whose change is s times its `slope`."""

    jump: Float[Array, "panels count"]
    place: Float[Array, "panels count"]
    gap: Float[Array, "panels count"]
    slope: Float[Array, "panels count"]


def moving_corners(integral: Integral, needed: Flag) -> Float[Array, " 3"]:
    """Give zeros, with the corners' share in the second derivatives of ∫ f ξᵏ dξ for k ≤ 2."""
    zeros = jnp.zeros(3, integral.mass.dtype)
    return half_squared_changes(_gaps_and_weights, integral, zeros, needed=needed)


def _gaps_and_weights(integral: Integral) -> tuple[Float[Array, " m"], Float[Array, "m 3"]]:
    corners, counts = _one_in_each_panel(integral)
    if choice_count(integral.cost, integral.mass) > 1:
        apart, found = _at_each_choice(integral)
        jumps = jnp.where(found, apart.jump, 0)
        unexplained = jnp.abs(jnp.sum(jumps, axis=1) - corners.jump[:, 0])
        explains = unexplained < _MOST_UNEXPLAINED * jnp.sum(jnp.abs(jumps), axis=1)
        is_shared = (explains & (jnp.count_nonzero(jumps, axis=1) > 1))[:, None]
        corners = _Corners(*map(jnp.hstack, zip(corners, apart, strict=True)))
        counts = jnp.hstack([counts & ~is_shared, found & is_shared])
    jump, place, gap, slope = corners
    weights = [jnp.where(counts, jump / slope / slope * place**k, 0).ravel() for k in range(3)]
    return jnp.where(counts, gap, 0).ravel(), jnp.stack(weights, axis=1)


def _one_in_each_panel(integral: Integral) -> tuple[_Corners, Bool[Array, "panels 1"]]:
    """The quadrature of f″ misses K, and what that of f′ misses changes by K s."""
    nodes, weights = nodes_and_weights(integral.start, integral.end)
    gap = missed(*integral.with_slopes(nodes), weights)
    (f, slopes), (_, bends) = with_slope(lax.stop_gradient(integral).with_slopes, nodes)
    jump = missed(slopes, bends, weights)
    place = missed(nodes * slopes - f, nodes * bends, weights) / jump
    # A smaller jump cannot be told from the error that is left in the panel.
    found = jnp.abs(jump) * integral.mass > error_goal(jump) ** 0.5
    return _Corners(*(x[:, None] for x in (jump, place, gap, jump))), found[:, None]


def _at_each_choice(integral: Integral) -> tuple[_Corners, Bool[Array, "panels count"]]:
    """Find the choices that switch between two neighbouring nodes, where their branches meet.

    K is the jump in the slope of the choice's result, times f's derivative in that result. With the
    jump read at one node and the derivative at the other, the terms of nested choices add up too.
    """
    nodes, fixed = nodes_and_weights(integral.start, integral.end)[0], lax.stop_gradient(integral)
    f = densities(fixed.cost, fixed.least, nodes)
    # The derivative is read where f is larger, since f may be zero on the other side.
    rises = f[:, 1:] > f[:, :-1]
    low, high = (jnp.where(x, nodes[:, :-1], nodes[:, 1:]) for x in (rises, ~rises))

    def between(low: Scalar, high: Scalar, f: Scalar) -> tuple[_Corners, Bool[Array, " count"]]:
        gap = with_absorbing_derivatives(lambda: choices(integral.cost, low).excess)
        here, (_, slope) = with_slope(partial(choices, fixed.cost), low)
        there = choices(fixed.cost, high)
        jump = jnp.sign(high - low) * slope * f * choice_sensitivities(fixed.cost, high)
        meets = (here.condition != there.condition) & (here.excess * there.excess >= 0)
        found = meets & (slope != 0) & is_finite_derivative(jump, jump.dtype)
        return _Corners(jump, jnp.full_like(jump, (low + high) / 2), gap, slope), found

    cells = jax.vmap(jax.vmap(between))(low, high, jnp.maximum(f[:, 1:], f[:, :-1]))
    return jax.tree.map(lambda x: x.reshape(len(nodes), -1), cells)

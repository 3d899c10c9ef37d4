"""The mass, mean and variance of a density on a line, by adaptive Gauss–Lobatto quadrature.

A panel is halved until the quadrature of the density's slope equals the difference between its
ends. So an edge is found even if it lies between two nodes, and its derivative is resolved too.
Under differentiation, the density's change with the varied parameters must pass the same test. That
finds a corner which only the change has, as where its coefficient is zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import (
    Summed,
    as_pytree,
    bounded_while,
    is_finite_derivative,
    with_surrogate_derivative,
)
from .arrays import Flag, Scalar, row_at
from .corners import Integral, moving_corners
from .lobatto import (
    Cost,
    at_nodes,
    densities,
    error_goal,
    missed,
    moments,
    nodes_and_weights,
    safe_costs,
    with_slope,
)

_BLOCK = 8  # panels; a smooth density needs no more than these first ones
_MOST_BLOCKS = 10
_NARROWEST = 1e-3  # of the density's width; a narrower panel counts for less, or a jump takes all
_SHARP = 0.5  # of the prior's width; at a wider peak, moving the nodes only adds to their error


class LineMoments(NamedTuple):
    """The logarithm of ∫ exp(-cost) dξ, and the mean and variance of ξ."""

    log_mass: Scalar
    mean: Scalar
    variance: Scalar


class _Panels(NamedTuple):
    """Panels with their integrals of f ξᵏ for k ≤ 2, and of f′ ξᵏ for k ≤ 1.

    `error` is by how much the integral of f′ misses f(end) - f(start). `change_error` is the same
    for f's change with the varied parameters, whose largest size in the panel is `change`.
    """

    start: Float[Array, " panels"]
    end: Float[Array, " panels"]
    moments: Float[Array, "panels 3"]
    slope_moments: Float[Array, "panels 2"]
    error: Float[Array, " panels"]
    change: Float[Array, " panels"]
    change_error: Float[Array, " panels"]


class _Mesh(NamedTuple):
    """The first `used` panels count, and f = exp(`least` - cost) on them."""

    panels: _Panels
    used: Int[Array, ""]
    least: Scalar


def _mass(panels: _Panels) -> Scalar:
    return jnp.sum(panels.moments[:, 0])


def _panels(
    cost: Cost, cost_change: Cost, start: Array, end: Array, least: Scalar | None
) -> tuple[_Panels, Scalar]:
    nodes, weights = nodes_and_weights(start, end)
    costs, slopes = at_nodes(partial(with_slope, cost), nodes)
    costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
    least = jnp.min(costs) if least is None else least
    f = jnp.exp(least - costs)
    changes, change_slopes = at_nodes(partial(with_slope, cost_change), nodes)
    slopes, changes, change_slopes = (
        jnp.where(is_finite_derivative(x, x.dtype), -x * f, 0)
        for x in (slopes, changes, change_slopes - changes * slopes)
    )
    change = jnp.max(jnp.abs(changes), axis=1), jnp.abs(missed(changes, change_slopes, weights))
    slope_moments = moments(nodes, weights * slopes, 2)
    error = jnp.abs(missed(f, slopes, weights))
    return _Panels(start, end, moments(nodes, weights * f, 3), slope_moments, error, *change), least


def _refined(cost: Cost, edges: Float[Array, " 9"], cost_change: Cost = jnp.zeros_like) -> _Mesh:
    """Halve the worst panel, until all are good or there is no room for more."""
    panels_of = partial(_panels, cost, cost_change)
    first, least = panels_of(edges[:-1], edges[1:], None)
    most, goal = _BLOCK * _MOST_BLOCKS, error_goal(edges)

    def urgency(panels: _Panels) -> Float[Array, " panels"]:
        width = (panels.end - panels.start) / _mass(panels)
        # The change needs less accuracy, and has its turn once the density itself is resolved.
        roughness = panels.change_error / jnp.max(panels.change)
        is_rough = (roughness > goal ** (2 / 3)) & (width > goal**0.5)
        of_change = jnp.where(is_rough, goal * (2 + jnp.minimum(roughness * width, 1)), 0)
        return jnp.maximum(panels.error * jnp.minimum(width / _NARROWEST, 1) ** 2, of_change)

    def halve(mesh: _Mesh) -> _Mesh:
        worst = jnp.argmax(urgency(mesh.panels)).astype(np.int32)
        start, end = row_at(mesh.panels.start, worst), row_at(mesh.panels.end, worst)
        middle = (start + end) / 2
        halves = panels_of(jnp.stack([start, middle]), jnp.stack([middle, end]), least)[0]

        def stored(column: Array, new: Array) -> Array:
            column = lax.dynamic_update_index_in_dim(column, new[0], worst, 0)
            return lax.dynamic_update_index_in_dim(column, new[1], mesh.used, 0)

        return _Mesh(jax.tree.map(stored, mesh.panels, halves), mesh.used + 1, least)

    def padded(column: Array) -> Array:
        return jnp.concatenate(
            [column, jnp.zeros((most - _BLOCK, *column.shape[1:]), column.dtype)]
        )

    return lax.while_loop(
        lambda mesh: (jnp.max(urgency(mesh.panels)) > goal) & (mesh.used < most),
        halve,
        _Mesh(jax.tree.map(padded, first), jnp.int32(_BLOCK), least),
    )


def _summary(sums: Float[Array, " 3"], least: Scalar) -> LineMoments:
    mean = sums[1] / sums[0]
    return LineMoments(jnp.log(sums[0]) - least, mean, sums[2] / sums[0] - mean**2)


def _tolerance(like: Array) -> float:
    """In float32, the cost of a large count is itself rough to a hundredth."""
    return max(1e-3, 100 * float(jnp.finfo(like.dtype).eps) ** 0.5)


def _has_value(panels: _Panels) -> Flag:
    error = jnp.sum(panels.error * (panels.end - panels.start))
    return ~(error > _tolerance(error) * _mass(panels))


def _has_derivative(panels: _Panels, found: LineMoments) -> Flag:
    """Test Stein's identities, ∫ f′ = 0 and ∫ (ξ - mean) f′ = -∫ f. They fail where f jumps."""
    mass, (slope, weighted) = _mass(panels), jnp.sum(panels.slope_moments, axis=0)
    shift, stretch = slope * jnp.sqrt(found.variance), weighted - found.mean * slope + mass
    return ~(jnp.maximum(jnp.abs(shift), jnp.abs(stretch)) > _tolerance(mass) * mass)


def _may_have_corners(panels: _Panels) -> Flag:
    """Any corner that matters has had its panel halved to a sliver, or has used up the panels."""
    widths, mass = panels.end - panels.start, _mass(panels)
    narrow = (widths > 0) & (widths < 1000 * error_goal(mass) ** 0.5 * mass)
    return jnp.any(narrow) | jnp.all(widths > 0)


def _peak_shift(cost: Cost, least: Scalar, found: LineMoments) -> Scalar:
    """Give zero, with the derivative of a sharp and even peak's place. Others count as fixed.

    The integral is the same wherever the nodes move. But if they stayed behind such a peak, its
    second derivative would be a small sum of terms of the size 1 / variance.
    """
    std, spacing = jnp.sqrt(found.variance), 0.02
    places = np.array([-1 - spacing, -1 + spacing, 1 - spacing, 1 + spacing], std.dtype)
    costs, has_mass = safe_costs(cost, least, found.mean + std * places)
    # Between the two sides, the cost differs by the tilt, and its slope by the bend.
    tilt = (costs[2] + costs[3] - costs[0] - costs[1]) / 2
    bend = lax.stop_gradient(costs[0] - costs[1] - costs[2] + costs[3]) / (2 * spacing * std)
    is_even = jnp.all(has_mass) & (bend * std > 1) & (jnp.abs(tilt) < 1)  # a Gaussian has 2 and 0
    follows = is_even & (std < _SHARP)
    return jnp.where(follows, lax.stop_gradient(tilt) - tilt, 0) / jnp.where(follows, bend, 1)


def line_moments(cost: Cost, width: Scalar, reach: Scalar) -> tuple[LineMoments, Flag]:
    """Integrate over |ξ| ≤ `reach` a density that has a peak of about that `width` at zero.

    The flag says whether the result is accurate, and under differentiation its derivative too.
    """
    width, reach = lax.stop_gradient((width, reach))
    steps = np.linspace(-1, 1, _BLOCK + 1).astype(width.dtype)
    edges = width * jnp.sinh(steps * jnp.arcsinh(reach / width))

    def integrate(arguments: tuple[Cost, Array]) -> tuple[LineMoments, tuple[Flag]]:
        panels, _, least = _refined(*arguments)
        return _summary(jnp.sum(panels.moments, axis=0), least), (_has_value(panels),)

    def on_fixed_panels(
        arguments: tuple[Cost, Array], summed: Summed
    ) -> tuple[Callable, tuple[Flag]]:
        panels, count, least = _refined(*arguments, lambda xi: summed(lambda varied: varied[0](xi)))
        found = _summary(jnp.sum(panels.moments, axis=0), least)
        has_corners = _may_have_corners(panels)

        def differentiable(arguments: tuple[Cost, Array]) -> LineMoments:
            shift = _peak_shift(arguments[0], least, found)
            cost = as_pytree(lambda xi: arguments[0](xi + shift), shift)

            def add(block: Int[Array, ""], sums: Float[Array, " 3"]) -> Float[Array, " 3"]:
                ends = [row_at(x.reshape(-1, _BLOCK), block) for x in panels[:2]]
                nodes, weights = nodes_and_weights(*ends)
                terms = weights * densities(cost, least, nodes)
                corners = moving_corners(Integral(cost, least, _mass(panels), *ends), has_corners)
                return sums + jnp.sum(moments(nodes, terms, 3), axis=0) + corners

            zeros = jnp.zeros(3, least.dtype)
            sums = bounded_while(lambda block, _: block * _BLOCK < count, add, zeros, _MOST_BLOCKS)
            shifted = _summary(sums, least)
            return shifted._replace(mean=shifted.mean + shift)

        return differentiable, (_has_value(panels) & _has_derivative(panels, found),)

    arguments = as_pytree(cost, width), edges
    found, (accurate,) = with_surrogate_derivative(integrate, on_fixed_panels, arguments)
    return found, accurate

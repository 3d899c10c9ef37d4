"""Lobatto's quadrature rule on panels, and a density's values at its nodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .arrays import Scalar

Cost = Callable[[Scalar], Scalar]
"""The negative logarithm of a density, up to a constant. It is NaN or infinite where that is 0."""
AtNodes = Float[Array, "panels 13"]


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and weights of Lobatto's rule on [0, 1], whose ends are nodes."""
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], np.sort(legendre.deriv().roots().real), [1]])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)


_NODES, _WEIGHTS = _lobatto(13)


def nodes_and_weights(start: Array, end: Array) -> tuple[AtNodes, AtNodes]:
    """Place the rule on each panel."""
    nodes, weights = (x.astype(start.dtype)[None] for x in (_NODES, _WEIGHTS))
    return start[:, None] * (1 - nodes) + end[:, None] * nodes, (end - start)[:, None] * weights


def moments(nodes: Array, terms: Array, count: int) -> Float[Array, "panels count"]:
    """Sum the terms times ξᵏ over each panel, for each k below `count`."""
    return jnp.stack([jnp.sum(terms * nodes**k, axis=1) for k in range(count)], axis=1)


def at_nodes(function: Callable, nodes: AtNodes) -> Array:
    """Evaluate a function of one number at each node."""
    return jax.tree.map(lambda x: x.reshape(nodes.shape), jax.vmap(function)(nodes.ravel()))


def with_slope(function: Callable[[Array], PyTree], xi: Array) -> tuple[PyTree, PyTree]:
    """Evaluate an elementwise function and its derivative."""
    return jax.jvp(function, (xi,), (jnp.ones_like(xi),))


def missed(values: AtNodes, slopes: AtNodes, weights: AtNodes) -> Float[Array, " panels"]:
    """Find what the quadrature of the slopes lacks of the difference between each panel's ends."""
    return values[:, -1] - values[:, 0] - jnp.sum(weights * slopes, axis=1)


def error_goal(like: Array) -> float:
    """The error at which a panel is good, for a density whose peak is about 1."""
    return float(jnp.finfo(like.dtype).eps) ** 0.55


def safe_costs(cost: Cost, least: Scalar, nodes: Array) -> tuple[Array, Bool[Array, "..."]]:
    """Evaluate the cost, and say which nodes have mass.

    The others are moved to the peak, or their NaN would reach a derivative.
    """
    has_mass = jnp.exp(least - at_nodes(*lax.stop_gradient((cost, nodes)))) > 0
    return at_nodes(cost, jnp.where(has_mass, nodes, 0)), has_mass


def densities(cost: Cost, least: Scalar, nodes: AtNodes) -> AtNodes:
    """Evaluate f = exp(`least` - cost)."""
    costs, has_mass = safe_costs(cost, least, nodes)
    return jnp.where(has_mass, jnp.exp(least - costs), 0)

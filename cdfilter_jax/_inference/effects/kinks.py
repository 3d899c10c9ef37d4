"""Steps towards a mode that lies on a kink of the cost, as where a lag meets a sample's time.

The gradient jumps there, and is zero nowhere. So the search keeps an expansion from the far side of
each kink that it has crossed, and minimises the largest of them, as a bundle method does. At the
mode, a weighted mean of the sides' gradients is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compiler import matmul
from ..._model.population import Effects
from ..._numerics.arrays import Flag, Matrix, Scalar, reciprocal, row_at, select
from ..._numerics.cholesky import cholesky_and_inverse
from .expansion import Expansion

FAR_SIDES = 2  # which serves for a mode on two kinks at once

_SUDDEN = 10  # times the change in the gradient that the curvature accounts for
_LEAST_JUMP = 1e-4  # in the gradient, with v in standard deviations of the posterior
_STALE = 0.1  # of a squared distance: the least error in a far side's cost
_GAP_AS_DISTANCE = 100


class ModeStep(NamedTuple):
    """A step, with the `weights` of the near side and of each far one.

    `distance` is about that to the mode, in standard deviations of the posterior.
    """

    change: Effects
    weights: Float[Array, " sides"]
    distance: Scalar


def _compared(here: Expansion, other: Expansion, B: Matrix) -> tuple[Effects, Scalar, Scalar]:
    """Give the differences in gradient and cost from the other expansion, and its squared distance.

    Its gradient is continued to here with the curvature B. Its cost is continued in a straight
    line, which errs on the low side: a step then crosses the kink, and finds a nearer point there.
    """
    offset = here.white - other.white
    curved = matmul(B, offset)
    cost = other.cost + jnp.sum(offset * other.gradient)
    return other.gradient + curved - here.gradient, here.cost - cost, jnp.sum(offset * curved)


def _squared_jump(here: Expansion, other: Expansion, B: Matrix) -> tuple[Scalar, Scalar]:
    jump, _, way = _compared(here, other, B)
    return jnp.sum(matmul(cholesky_and_inverse(B)[1], jump) ** 2), way


def is_across_a_kink(here: Expansion, there: Expansion, B: Matrix) -> Flag:
    """Test whether the gradient has changed far more than so short a way can explain."""
    jump, way = _squared_jump(here, there, B)
    return jnp.isfinite(here.cost + there.cost) & (jump > _SUDDEN**2 * way + _LEAST_JUMP**2)


def with_far_side(
    far: Expansion, weights: Float[Array, " sides"], new: Expansion, B: Matrix
) -> Expansion:
    """Store an expansion in place of an older one from its side, or else of the least used one."""
    jumps, ways = jax.vmap(_squared_jump, (None, 0, None))(new, far, B)
    same_side = jnp.isfinite(far.cost) & (jumps < _SUDDEN**2 * ways + _LEAST_JUMP**2)
    ranks = jnp.where(
        same_side, -1 / (1 + jumps), weights[1:] + jnp.isfinite(far.cost).astype(jumps.dtype)
    )
    return jax.vmap(select, (0, None, 0))(np.arange(FAR_SIDES) == jnp.argmin(ranks), new, far)


def step_from(here: Expansion, far: Expansion, B: Matrix, information: Matrix) -> ModeStep:
    """Minimise the largest of the sides' expansions. With no far side, that is Newton's step."""
    whitener = cholesky_and_inverse(B)[1]
    jumps, gaps, ways = jax.vmap(_compared, (None, 0, None))(here, far, B)
    jumps, gradient = matmul(jumps, whitener.T), matmul(whitener, here.gradient)
    differs = jnp.isfinite(gaps) & (jnp.sum(jumps**2, axis=1) > ways + _LEAST_JUMP**2)
    jumps = jnp.where(differs[:, None], jumps, 0)
    gaps = jnp.where(differs, jnp.maximum(jnp.abs(gaps), _STALE * ways), 1)
    shares = _least_on_triangle(matmul(jumps, jumps.T), matmul(jumps, gradient) + gaps)
    gradient += matmul(jumps.T, shares)
    change = -matmul(whitener.T, gradient)
    # B may have grown large at a kink, and would then make the mode seem near.
    remaining = matmul(cholesky_and_inverse(information)[1], matmul(B, change))
    distance = jnp.sqrt(jnp.sum(remaining**2)) + _GAP_AS_DISTANCE * jnp.sum(shares * gaps)
    return ModeStep(change, jnp.append(1 - jnp.sum(shares), shares), distance)


def _least_on_triangle(A: Float[Array, "2 2"], b: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Minimise xᵀ A x / 2 + bᵀ x over x ≥ 0 with x₀ + x₁ ≤ 1, on each edge and inside."""

    def on_edge(start: Array, direction: Array) -> Array:
        slope, curvature = (
            jnp.sum(direction * (b + matmul(A, start))),
            jnp.sum(direction * matmul(A, direction)),
        )
        return start + direction * jnp.clip(-slope * reciprocal(curvature, curvature > 0), 0, 1)

    edges = jnp.array([[[0, 0], [1, 0]], [[0, 0], [0, 1]], [[1, 0], [-1, 1]]], A.dtype)
    determinant = A[0, 0] * A[1, 1] - A[0, 1] ** 2
    inside = jnp.stack([A[0, 1] * b[1] - A[1, 1] * b[0], A[0, 1] * b[0] - A[0, 0] * b[1]])
    inside *= reciprocal(determinant, determinant > 1e-6 * A[0, 0] * A[1, 1])
    inside = jnp.where(jnp.all(inside > 0) & (jnp.sum(inside) < 1), inside, 0)
    points = jnp.vstack([jnp.zeros_like(b), jax.vmap(on_edge)(edges[:, 0], edges[:, 1]), inside])
    values = jnp.sum(points * (matmul(points, A) / 2 + b[None]), axis=1)
    return row_at(points, jnp.argmin(values).astype(np.int32))

"""How a subject's marginal cost F and its mode change with the parameters θ.

The mode v̂ and the weights λ of its sides are fixed by the gradients g and the costs c:

    Σ λⱼ gⱼ = 0            cⱼ is the same on every side            Σ λⱼ = 1

and F = Σ λⱼ Fⱼ. The implicit function theorem gives their derivatives. Off a kink there is one
side, and that comes to dF/dθ = ∂F/∂θ - ∂F/∂v (∂g/∂v)⁻¹ ∂g/∂θ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._compiler import if_any, matmul
from ..._model.population import Effects
from ..._numerics.arrays import Scalar, dense
from ..._numerics.implicit import inverse
from .expansion import Subject, expand

Parameters = Float[Array, " p"]


class Sensitivity(NamedTuple):
    """The derivatives of F, of v̂ and of λ, with the parameters on the last axis."""

    marginal_cost: Parameters
    white: Float[Array, "k p"]
    weights: Float[Array, "sides p"]


def sensitivity(
    subject_at: Callable[[Parameters], Subject],
    parameters: Parameters,
    sides: Float[Array, "sides k"],
    weights: Float[Array, " sides"],
) -> Sensitivity:
    """Differentiate at a mode, in forward mode."""
    p, (count, k), active = len(parameters), sides.shape, weights > 0

    def terms(both: Float[Array, " p+k"]) -> tuple[tuple[Scalar, Scalar, Effects], Scalar]:
        found = expand(subject_at(both[:p]), both[p:])
        return (found.marginal_cost, found.cost, found.gradient), found.marginal_cost

    def on_side(side: tuple[Effects, Array]) -> tuple[tuple[Array, ...], Scalar]:
        def compute() -> tuple[tuple[Array, ...], Scalar]:
            return jax.jacfwd(terms, has_aux=True)(jnp.concatenate([parameters, side[0]]))

        row = jnp.zeros(p + k, weights.dtype)
        blank = (row, row, lax.broadcast(row, (k,))), row[0]
        found = if_any(side[1], compute, lambda: blank)
        return jax.tree.map(lambda x: jnp.where(side[1], x, 0), found)

    (dF, dc, dg), F = lax.map(on_side, (sides, active))
    dF, dg = matmul(dF.T, weights), jnp.sum(weights[:, None, None] * dg, axis=0)
    # The unknowns are the changes in v̂, in λ and in the cost. A side without weight gains none.
    used, gradients = active.astype(weights.dtype)[:, None], dc[:, p:]
    matrix = jnp.block(
        [
            [dg[:, p:], gradients.T, jnp.zeros((k, 1), weights.dtype)],
            [gradients, dense(1 - used[:, 0]), -used],
            [jnp.zeros((1, k), weights.dtype), used.T, jnp.zeros((1, 1), weights.dtype)],
        ]
    )
    changes = -matmul(inverse(matrix)[:, :-1], jnp.vstack([dg[:, :p], dc[:, :p]]))
    white, weights = changes[:k], changes[k : k + count]
    total = dF[:p] + matmul(white.T, dF[p:]) + matmul(weights.T, F)
    return Sensitivity(total, white, weights)

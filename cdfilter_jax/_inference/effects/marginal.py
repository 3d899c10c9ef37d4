"""A population's log-likelihood with the effects integrated out, as a differentiable function."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._compiler import (
    FastPath,
    as_pytree,
    jit,
    matmul,
    perturbed,
    replace_by_mask,
    result_shapes,
    select_by_mask,
)
from ..._data.data import Data
from ..._model.population import effect_count
from ..._numerics.arrays import Scalar, select
from .expansion import Subject
from .search import Modes, Start, better_modes, find_mode, other_starts
from .sensitivity import Parameters, sensitivity


@jit
def marginal_costs(batch: Subject) -> tuple[Float[Array, " subjects"], Modes]:
    """Give each subject's cost, NaN if it has no mode."""

    def one(record: Data) -> tuple[Scalar, Modes]:
        return _marginal_cost(batch._replace(record=record))

    return FastPath(enabled=False).map(one, batch.record)


def _best_mode(subject: Subject) -> Modes:
    starts = other_starts(effect_count(subject.population), subject.record.ys.dtype)
    search = as_pytree(partial(find_mode, subject), starts.offset[0])
    nothing = jax.tree.map(jnp.zeros_like, result_shapes(search))

    def again(best: Modes, start: Start) -> tuple[Modes, None]:
        found = search(start.given(best))
        return select(best.found, better_modes(best, found)[0], found), None

    return FastPath(subject.population.model.fast_path).call(
        lambda: lax.scan(again, nothing, starts)[0]
    )


def _marginal_cost(subject: Subject) -> tuple[Scalar, Modes]:
    arrays, rest = eqx.partition(subject, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def subject_of(leaves: Sequence[Array]) -> Subject:
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    modes = _best_mode(subject_of(lax.stop_gradient(leaves)))

    @jax.custom_jvp
    def attached(found: tuple[Array, ...], *leaves: Array) -> tuple[Array, ...]:
        """Give F, the sides and their weights the derivatives of `sensitivity`, to any order."""
        return found

    @partial(attached.defjvp, symbolic_zeros=True)
    def differentiate(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        _, sides, weights = found = attached(*primals)
        held, moving = primals[1:], perturbed(tangents[1:])
        parameters, unravel = ravel_pytree(select_by_mask(held, moving))
        change = jnp.concatenate([x.ravel() for x in select_by_mask(tangents[1:], moving)])

        def subject_at(parameters: Parameters) -> Subject:
            return subject_of(replace_by_mask(held, moving, unravel(parameters)))

        fast_path = FastPath(subject_of(held).population.model.fast_path)
        slopes = fast_path.call(lambda: sensitivity(subject_at, parameters, sides, weights))
        cost_slope = jnp.where(jnp.isnan(found[0]), jnp.nan, slopes.marginal_cost)
        shift = jnp.broadcast_to(matmul(slopes.white, change)[None], sides.shape)
        return found, (jnp.sum(cost_slope * change), shift, matmul(slopes.weights, change))

    cost = jnp.where(modes.found, modes.marginal_cost, jnp.nan)
    return attached((cost, modes.sides, modes.weights), *leaves)[0], modes

"""A term that only a second derivative computes, so that it costs the others nothing."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .adjoint import LinearMap, kinds_of, linear_map
from .loops import if_any
from .tracing import mapped_with, perturbed, pulled_back, pushed_forward, select_by_mask

_Arrays = Sequence[Array]


def half_squared_changes(
    function: Callable[[PyTree], tuple[Float[Array, " m"], Float[Array, "m k"]]],
    arguments: PyTree,
    zeros: Float[Array, " k"],
    *,
    needed: Bool[Array, ""],
) -> Float[Array, " k"]:
    """Give Σᵢ wᵢ (fᵢ - f̄ᵢ)² / 2 for a function that returns f and w.

    Both w and f̄ are held at their values for these arguments, so the sum's value and first
    derivative are `zeros`. Its second derivative takes only first ones of f, and is skipped unless
    it is `needed`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    run = jax.custom_jvp(lambda *inputs: mapped_with(inputs, inputs[:1])[0])

    @jax.jit  # it is traced once for all its uses
    def with_weights(inputs: _Arrays) -> tuple[Array, Array]:
        f, w = function(jax.tree.unflatten(structure, inputs[2:]))
        return f, lax.stop_gradient(w)

    def values(inputs: _Arrays) -> _Arrays:
        return [with_weights(inputs)[0]]

    def slopes(inputs: _Arrays) -> Float[Array, "m k"]:
        f, w = with_weights(inputs)
        return w * (f - lax.stop_gradient(f))[:, None]

    @partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: _Arrays, tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = perturbed(tangents)
        changes = select_by_mask(tangents, moving)

        def push(inputs: _Arrays, changes: _Arrays) -> _Arrays:
            (moved,) = pushed_forward(values, moving, *lax.stop_gradient((inputs, changes)))
            return [jnp.sum(slopes(inputs) * moved[:, None], axis=0)]

        def pull(inputs: _Arrays, cotangents: _Arrays) -> _Arrays:
            of_values = jnp.sum(slopes(inputs) * cotangents[0][None], axis=1)
            return pulled_back(values, moving, lax.stop_gradient(inputs), [of_values])

        maps = _vanishing(push, primals[:1]), _vanishing(pull, changes)
        return run(*primals), linear_map(*maps, primals, changes)[0]

    return run(zeros, needed, *leaves)


def _vanishing(apply: Callable[[_Arrays, _Arrays], _Arrays], results: _Arrays) -> LinearMap:
    """Make a linear map that is zero, and is applied only for its derivative."""
    kinds = kinds_of(results)

    def zeros(*_: _Arrays) -> _Arrays:
        return list(map(jnp.zeros_like, kinds))

    def if_needed(inputs: _Arrays, changes: _Arrays) -> _Arrays:
        return if_any(inputs[1], partial(apply, inputs, changes), zeros)

    return LinearMap(zeros, if_needed, kinds)

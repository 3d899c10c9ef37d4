"""Error control that every JAX transformation passes through.

A `while_loop` finds the steps, and has no reverse mode. So a gradient walks back over the accepted
steps in a loop of its own, which also keeps the NaN of a rejected attempt out of it. Higher
derivatives take those steps again in a scan of fixed length, which JAX can differentiate freely.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import (
    Differentiated,
    any_in_batch,
    as_pytree,
    checkpointed,
    chosen,
    if_any,
    merged,
    result_shapes,
    with_adjoint,
)
from .._numerics.arrays import Flag, Scalar, row_at
from .step_size import (
    Attempt,
    Outcome,
    Position,
    Scheme,
    Search,
    Values,
    advanced,
    find_steps,
    first_search,
    origin,
    outcome,
    try_step,
)

_KEPT = 8  # steps that the walk back holds at once
_BOOKMARKS = 16  # places from which it can search again


def solve_with_error_control(
    scheme: Scheme, start: Values, needed: Flag, *, reverse: bool
) -> tuple[Values, Flag]:
    """Find the state at the end of the interval, or return `start` if that is not `needed`.

    A failure gives NaN. The flag is false if the cause was the accuracy, not a NaN in the model.
    Without `reverse`, forward derivatives go through the search itself.
    """
    if reverse:
        end, (arrived, undefined, _) = _reversible(scheme, start, needed)
    else:
        stable, most = scheme.for_derivatives(), scheme.budget.most_attempts
        end, (arrived, undefined, _) = find_steps(stable, start, needed, most)
    # A product, so that the derivative of a failure is NaN as well.
    return end * jnp.where(arrived, 1, jnp.nan), arrived | undefined


def _reversible(scheme: Scheme, start: Values, needed: Flag) -> tuple[Values, tuple[Array, ...]]:
    """Run the search, with the values that its functions close over as arguments."""
    first = origin(start), jnp.zeros((), start.dtype)
    attempt = as_pytree(scheme.attempt, *first)
    stages = result_shapes(attempt).stages
    retrace = None
    if stages is not None and scheme.retrace is not None:
        retrace = as_pytree(scheme.retrace, *first, stages)
    if (probe := scheme.probe) is not None:
        probe = probe._replace(attempt=as_pytree(probe.attempt, *first, start, probe.first_memory))
    traced_fields = {
        "attempt": attempt,
        "retrace": retrace,
        "scale": as_pytree(scheme.scale, start, origin(start).taken),
        "derivative_size": as_pytree(lambda: jnp.asarray(scheme.derivative_size(), start.dtype)),
        "max_size": scheme.max_size,
        "probe": probe,
    }
    budget = scheme.budget

    def problem(arguments: PyTree) -> tuple[Scheme, Values, Flag]:
        start, needed, fields = arguments
        return scheme._replace(**fields).for_derivatives(), start, needed

    def search(arguments: PyTree) -> tuple[Values, Outcome]:
        start, needed, fields = arguments
        for_values = scheme._replace(**fields)._replace(probe=None)
        return find_steps(for_values, start, needed, budget.most_attempts)

    def pull_back(arguments: PyTree, ended: Any, cotangent: Values, moving: list[bool]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        # The step sizes are held fixed, so only what the step itself closes over gets a cotangent.
        name = "attempt" if retrace is None else "retrace"
        in_step = {
            field: [field == name] * len(jax.tree.leaves(value))
            for field, value in arguments[2].items()
        }
        flags = jax.tree.leaves((False, False, in_step))
        read = [moves and flag for moves, flag in zip(moving, flags, strict=True)]

        def step(position: Position, size: Scalar, stages: Any, varied: list[Array]) -> Values:
            function = jax.tree.unflatten(structure, merged(leaves, read, varied))[2][name]
            if stages is None:
                return function(position, size).y
            return function(position, size, stages)

        walk = _WalkBack(step, chosen(leaves, read), stages)
        of_start, of_read = _walk_back(*problem(arguments), ended[2], walk, cotangent)
        return chosen([of_start, *merged([None] * len(leaves), read, of_read)[1:]], moving)

    def make_replay(arguments: PyTree) -> tuple[Callable[[PyTree], Values], Outcome]:
        sizes, ended = _step_sizes(*problem(arguments))
        return lambda arguments: _replay(arguments[2]["attempt"], arguments[0], sizes), ended

    differentiated = Differentiated(
        lambda arguments: find_steps(*problem(arguments), budget.most_reversed),
        pull_back,
        make_replay,
    )
    return with_adjoint(search, differentiated, (start, needed, traced_fields))


class _WalkBack(NamedTuple):
    """A `step(position, size, stages, constants)`, those constants, and the shape of its stages."""

    step: Callable[[Position, Scalar, Any, list[Array]], Values]
    constants: list[Array]
    stages: Any


def _walk_back(
    scheme: Scheme,
    start: Values,
    needed: Flag,
    count: Int[Array, ""],
    walk: _WalkBack,
    cotangent: Values,
) -> tuple[Values, list[Array]]:
    """Pull the end's cotangent back over about `count` steps, to the start and the constants.

    Keeping each step of each row would take memory without bound. So the steps are found again, and
    the last `_KEPT` of them are kept. For earlier ones, the search restarts from a bookmark.
    """
    step, constants, stages = walk
    stride, most = count // _BOOKMARKS + 1, scheme.budget.most_reversed

    def slots(tree: PyTree, length: int) -> PyTree:
        return jax.tree.map(lambda x: lax.broadcast(x, (length,)), tree)

    def read(rows: PyTree, slot: Int[Array, ""]) -> PyTree:
        return jax.tree.map(lambda x: row_at(x, slot), rows)

    def written(rows: PyTree, row: PyTree, slot: Int[Array, ""]) -> PyTree:
        write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return jax.tree.map(lambda xs, x: write(xs, x, slot), rows, row)

    def attempt(carry: tuple[Search, PyTree, Search]) -> tuple[Search, PyTree, Search]:
        search, ring, bookmarks = carry
        taken, fraction, y = search.position
        following, stages = try_step(scheme, search)
        ring = written(ring, (fraction, y, search.size, stages), lax.rem(taken, np.int32(_KEPT)))
        # A bookmark holds the last search at or before its place, and the spare slot the rest.
        slot = jnp.minimum(lax.div(taken + stride - 1, stride), _BOOKMARKS)
        return following, ring, written(bookmarks, search, slot)

    def undo(ring: PyTree, carry: tuple[Int[Array, ""], Values, list[Array]]) -> tuple[Any, ...]:
        taken, cotangent, sums = carry[0] - 1, *carry[1:]
        fraction, y, size, stages = read(ring, lax.rem(taken, np.int32(_KEPT)))
        _, pull = jax.vjp(
            lambda y, varied: step(Position(taken, fraction, y), size, stages, varied), y, constants
        )
        cotangent, terms = pull(cotangent)
        return taken, cotangent, list(map(jnp.add, sums, terms))

    def last_steps(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        left, cotangent, sums, slot, bookmarks = carry

        def goes_on(carry: tuple[Search, PyTree, Search]) -> Flag:
            search = carry[0]
            return (search.size > 0) & (search.position.taken < left) & (search.attempts < most)

        search = read(bookmarks, slot)
        blank = jax.tree.map(jnp.zeros_like, (search.size, start, search.size, stages))
        ring = slots(blank, _KEPT)
        search, ring, bookmarks = lax.while_loop(goes_on, attempt, (search, ring, bookmarks))
        top = search.position.taken
        left, cotangent, sums = lax.while_loop(
            lambda carry: carry[0] > jnp.maximum(top - _KEPT, 0),
            partial(undo, ring),
            (top, cotangent, sums),
        )
        slot = jnp.minimum(lax.div(jnp.maximum(left - _KEPT, 0), stride), _BOOKMARKS - 1)
        return left, cotangent, sums, slot, bookmarks

    first = first_search(scheme, start, needed)
    zeros, every = [jnp.zeros_like(x) for x in constants], jnp.asarray(most, np.int32)
    carry = every, cotangent, zeros, first.attempts, slots(first, _BOOKMARKS + 1)
    return lax.while_loop(lambda carry: carry[0] > 0, last_steps, carry)[1:3]


def _step_sizes(
    scheme: Scheme, start: Values, needed: Flag
) -> tuple[Float[Array, " most"], Outcome]:
    """Search, and give the size of each attempt, or zero if it was rejected."""
    most = scheme.budget.most_reversed

    def attempt(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        last, sizes = carry
        search, _ = try_step(scheme, last)
        size = jnp.where(search.position.taken > last.position.taken, last.size, 0)
        return search, lax.dynamic_update_index_in_dim(sizes, size, last.attempts, 0)

    def goes_on(carry: tuple[Search, Array]) -> Flag:
        return any_in_batch(carry[0].size > 0) & (carry[0].attempts < most)

    first = first_search(scheme, start, needed), jnp.zeros(most, start.dtype)
    end, sizes = lax.while_loop(goes_on, attempt, first)
    return sizes, outcome(end, needed)


def _replay(attempt: Callable[..., Attempt], start: Values, sizes: Float[Array, " most"]) -> Values:
    """Take the given steps. Blocks without any are skipped, and checkpoints bound the memory."""

    @checkpointed
    def take(position: Position, sizes: Float[Array, "..."]) -> tuple[Position, None]:
        def proceed() -> Position:
            if sizes.ndim:
                return lax.scan(take, position, sizes)[0]
            return advanced(position, sizes, attempt(position, sizes).y)

        return if_any(jnp.any(sizes > 0), proceed, lambda: position), None

    block = math.isqrt(len(sizes) - 1) + 1
    blocks = jnp.pad(sizes, (0, block**2 - len(sizes))).reshape(block, block)
    return take(origin(start), blocks)[0].y

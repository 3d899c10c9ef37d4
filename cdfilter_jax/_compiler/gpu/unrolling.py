"""Puts several rounds of a loop into each GPU kernel.

XLA gives every scalar of a loop's carry a kernel of its own, but fuses vectors of one shape. So
scalars are carried as vectors of two equal entries. The limits below bound the time to compile,
which grows faster than the kernels do.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import partial_eval
from jaxtyping import Array

from ..tracing import has_operation, replace_by_mask, select_by_mask, split_at
from .scans import Scan

_Arrays = Sequence[Array]

_SHORT, _MOST_WRITTEN_OUT = 16, 1000  # rounds; operations
_MOST_OPERATIONS, _MOST_CARRIED = 2600, 128  # over the rounds of one kernel
_MOST_ROUNDS, _FEW_CARRIED = 5, 8
_FEW_RESULTS = 8


def unrolled(scan: Scan) -> _Arrays:
    """Write a short loop out, and take a long one several rounds at a time."""
    jaxpr, size = scan.body.jaxpr, max(len(scan.body.jaxpr.eqns), 1)
    if has_operation(jaxpr, {"cond", "scan", "while"}):
        return _in_turn(scan, 1)
    if 0 < scan.length <= min(_SHORT, _MOST_WRITTEN_OUT // size):
        return _written_out(scan)
    is_scalar_code = (
        len({(x.shape, x.dtype) for x in select_by_mask(scan.start, _floats(scan))}) == 1
    )
    rounds = _rounds_to_a_kernel(scan, is_scalar_code)
    if not is_scalar_code:  # this spares little but the counter, which a loop over rows can afford
        return _in_turn(scan, 1 if scan.body.result[1] else rounds)
    if len(scan.body.result[1]) > _FEW_RESULTS and scan.length > 1:
        return _with_results_afterwards(scan, rounds)
    return _on_vectors(scan, lambda wide: _with_draws_ahead(wide, rounds))


def _rounds_to_a_kernel(scan: Scan, is_scalar_code: bool) -> int:
    carried, size = max(len(scan.start), 1), max(len(scan.body.jaxpr.eqns), 1)
    most = _MOST_ROUNDS * (2 if is_scalar_code and carried <= _FEW_CARRIED else 1)
    most = max(min(most, _MOST_CARRIED // carried, _MOST_OPERATIONS // size, scan.length // 2), 1)
    # A remainder would be compiled apart.
    return next((x for x in range(most, most // 2, -1) if scan.length % x == 0), most)


def _floats(scan: Scan) -> list[bool]:
    return [jnp.issubdtype(x.dtype, jnp.floating) for x in scan.start]


def _in_turn(scan: Scan, rounds: int) -> _Arrays:
    end, results = lax.scan(scan.step, scan.start, scan.rows, scan.length, scan.reverse, rounds)
    return [*end, *results]


def _written_out(scan: Scan) -> _Arrays:
    direction, carry, found = -1 if scan.reverse else 1, scan.start, []
    for index in range(scan.length)[::direction]:
        carry, results = scan.step(carry, [x[index] for x in scan.rows])
        found.append(results)
    return [*carry, *map(jnp.stack, zip(*found[::direction], strict=True))]


def _on_vectors(scan: Scan, run: Callable[[Scan], _Arrays]) -> _Arrays:
    """Run the loop with two copies of each scalar that it carries."""
    if not any(x.ndim == 0 for x in select_by_mask(scan.start, _floats(scan))):
        return run(scan)
    # A counter stays one number, so that what it indexes or seeds is found only once.
    doubled = [x or not _is_counter(scan, place) for place, x in enumerate(_floats(scan))]
    axes = [-1 if x else None for x in doubled]
    copies = [jnp.stack([x, x], -1) for x in select_by_mask(scan.start, doubled)]
    wide = replace(
        scan, start=replace_by_mask(scan.start, doubled, lax.optimization_barrier(copies))
    )
    found = run(wide.with_body(jax.vmap(scan.step, (axes, None), (axes, -1))))
    doubled += [True] * (len(found) - len(doubled))  # the results
    return [x[..., 0] if is_doubled else x for x, is_doubled in zip(found, doubled, strict=True)]


def _is_counter(scan: Scan, place: int) -> bool:
    """Test that this entry of the carry depends on no other."""
    jaxpr = scan.body.jaxpr
    needed = partial_eval.dce_jaxpr(jaxpr, [i == place for i in range(len(jaxpr.outvars))])[1]
    carried = needed[len(scan.fixed) :][: len(scan.start)]
    return not any(used for i, used in enumerate(carried) if i != place)


def _with_draws_ahead(scan: Scan, rounds: int) -> _Arrays:
    """What reads only the counters, as random draws do, is found for a block of rounds at once.

    It is then compiled once, and not for each round of the block.
    """
    jaxpr, first = scan.body.jaxpr, len(scan.fixed)
    counters = [not x and _is_counter(scan, place) for place, x in enumerate(_floats(scan))]
    states = set(
        select_by_mask(jaxpr.invars[first : first + len(counters)], [not x for x in counters])
    )
    ahead, rest = split_at(jaxpr, states)
    is_plain = any(counters) and not (scan.rows or scan.body.result[1] or scan.length % rounds)
    if not is_plain or len(ahead.eqns) < len(rest.eqns):
        return _in_turn(scan, rounds)

    def draw(carry: _Arrays, *counts: Array) -> _Arrays:
        return jax.core.eval_jaxpr(
            ahead, (), *scan.fixed, *replace_by_mask(carry, counters, counts)
        )

    def block(carry: _Arrays, _: None) -> tuple[_Arrays, None]:
        counts = [select_by_mask(carry, counters)]
        while len(counts) <= rounds:
            counts.append(
                select_by_mask(
                    scan.step(replace_by_mask(carry, counters, counts[-1]), [])[0], counters
                )
            )
        stacked = map(jnp.stack, zip(*counts[:-1], strict=True))
        drawn = jax.vmap(partial(draw, carry), axis_size=rounds)(*stacked)
        for index in range(rounds):
            draws = [x[index] for x in drawn]
            carry = jax.core.eval_jaxpr(rest, (), *scan.fixed, *carry, *draws)
            carry = replace_by_mask(carry, counters, counts[index + 1])
        return carry, None

    return lax.scan(block, scan.start, length=scan.length // rounds)[0]


def _with_results_afterwards(scan: Scan, rounds: int) -> _Arrays:
    """Storing each of many results would take a kernel a round, as in a gradient's forward pass.

    So the loop stores only the carry after each block of rounds. The blocks are then taken again
    side by side, and last all the rounds, for their results.
    """
    direction, length, blocks = -1 if scan.reverse else 1, scan.length, -(-scan.length // rounds)
    rows = [x[::direction] for x in scan.rows]
    padded = [jnp.concatenate([x, x[: blocks * rounds - length]]) for x in rows]
    in_blocks = [x.reshape(blocks, rounds, *x.shape[1:]) for x in padded]

    def block(carry: _Arrays, items: _Arrays) -> tuple[_Arrays, _Arrays]:
        for index in range(rounds):
            carry = scan.step(carry, [x[index] for x in items])[0]
        return carry, []

    def one_of_each(carry: _Arrays, items: _Arrays) -> tuple[_Arrays, _Arrays]:
        return jax.vmap(scan.step)(carry, items)[0], []

    across = replace(scan, rows=[x[:-1] for x in in_blocks], length=blocks - 1, reverse=False)
    starts = _on_vectors(across.with_body(block), _every_carry)
    within = replace(
        across, start=starts, rows=[x.swapaxes(0, 1) for x in in_blocks], length=rounds
    )
    carries = _every_carry(within.with_body(one_of_each))
    before = [x[:-1].swapaxes(0, 1).reshape(blocks * rounds, *x.shape[2:]) for x in carries]
    results = jax.vmap(scan.step)([x[:length] for x in before], rows)[1]
    end = [x[length - (blocks - 1) * rounds, -1] for x in carries]
    return [*end, *(x[::direction] for x in results)]


def _every_carry(scan: Scan) -> _Arrays:
    """Give the carry at the start and after each round. Its floats are stored as one array."""
    floats = _floats(scan)
    others = [not x for x in floats]

    def stored(carry: _Arrays) -> _Arrays:
        return [jnp.stack(select_by_mask(carry, floats)), *select_by_mask(carry, others)]

    def step(carry: _Arrays, row: _Arrays) -> tuple[_Arrays, _Arrays]:
        carry = scan.step(carry, row)[0]
        return carry, stored(carry)

    pairs = zip(
        stored(scan.start), lax.scan(step, scan.start, scan.rows, scan.length)[1], strict=True
    )
    table, *rest = (jnp.concatenate([x[None], xs]) for x, xs in pairs)
    return replace_by_mask(
        replace_by_mask(scan.start, floats, list(table.swapaxes(0, 1))), others, rest
    )

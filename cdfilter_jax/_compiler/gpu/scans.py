"""Reads a `scan` from a trace, and takes its rounds side by side if they are independent."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from ..loops import equal_share, map_over_chunks
from ..tracing import Traced, trace
from ..versions import scan_operands
from .sizes import bytes_of

_Arrays = Sequence[Array]


@dataclass(frozen=True)
class Scan:
    """A `lax.scan` whose `body` takes `(fixed, carry, row)` and gives `(carry, results)`.

    Each function here that runs one returns the last carry and then the results, in one list.
    """

    body: Traced
    fixed: _Arrays
    start: _Arrays
    rows: _Arrays
    length: int
    reverse: bool

    @staticmethod
    def of(eqn: JaxprEqn, operands: Sequence[Any]) -> "Scan":
        """Read it from an operation."""
        params, (fixed, carried) = eqn.params, scan_operands(eqn.params)
        closed, arrays = params["jaxpr"], list(map(jnp.asarray, operands))

        def step(carry: _Arrays, row: _Arrays) -> tuple[_Arrays, _Arrays]:
            found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays[:fixed], *carry, *row)
            return found[:carried], found[carried:]

        start, rows = arrays[fixed : fixed + carried], arrays[fixed + carried :]
        body, closure = trace(step, start, _one_row(rows))
        return Scan(body, closure, start, rows, params["length"], params["reverse"])

    def step(self, carry: _Arrays, row: _Arrays) -> tuple[_Arrays, _Arrays]:
        """Take one round."""
        return self.body(self.fixed, carry, row)

    def with_body(self, step: Callable[[_Arrays, _Arrays], PyTree]) -> "Scan":
        """Put another form of the step in its place."""
        body, closure = trace(step, self.start, _one_row(self.rows))
        return replace(self, body=body, fixed=closure)

    @property
    def stacked_bytes(self) -> int:
        """The size of all the rounds' results."""
        return self.length * bytes_of(self.body.result[1])


def _one_row(rows: _Arrays) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows]


def is_independent(scan: Scan) -> bool:
    """Test that no round reads another's work: it is a map, or adds to sums as a gradient does."""
    jaxpr = scan.body.jaxpr
    readers: dict[Any, list[JaxprEqn | int]] = defaultdict(list)
    uses: list[tuple[Any, Any]] = [(eqn, atom) for eqn in jaxpr.eqns for atom in eqn.invars]
    for reader, atom in [*uses, *enumerate(jaxpr.outvars)]:
        if not isinstance(atom, Literal):
            readers[atom].append(reader)

    def is_sum(place: int, var: Any) -> bool:
        if len(readers[var]) != 1:
            return False
        if isinstance(reader := readers[var][0], int):
            return reader == place
        return reader.primitive.name == "add_any" and is_sum(place, reader.outvars[0])

    carried = jaxpr.invars[len(scan.fixed) :][: len(scan.start)]
    return bool(scan.rows) and all(is_sum(*x) for x in enumerate(carried))


def in_batches(scan: Scan, most: int, call: Callable[..., PyTree]) -> _Arrays:
    """Take independent rounds, at `most` so many at a time. `call` rewrites a batch's code."""
    one = partial(scan.step, list(map(jnp.zeros_like, scan.start)))
    size = equal_share(scan.length, most)
    terms, results = map_over_chunks(partial(call, jax.vmap(one)), scan.rows, size)
    sums = [x + jnp.sum(rows, axis=0) for x, rows in zip(scan.start, terms, strict=True)]
    return [*sums, *results]

"""The last steps of an online filter, which let it take in a measurement that comes late.

They are kept as rows in a ring, each with the filter as it was before. For traced code.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._compiler import Seed
from ..._data.time import Time
from ..._methods.arguments import Arguments
from ..._methods.past_rows import PastRow
from ..._numerics.arrays import Flag, Scalar, select

Index = Int[Array, ""]


class Checkpoint(NamedTuple):
    """A filter before one of its rows. `after_event` says if there was one at that very time."""

    time: Time
    belief: Any
    seed: Seed | None
    after_event: Flag


class HistoryRow(NamedTuple):
    """A row with the filter before it, its time and its log-likelihood; or all the rows."""

    start: Checkpoint
    time: Time
    past: PastRow
    log_likelihood: Float[Array, "*rows"]

    def ends_after_event(self) -> Flag:
        """Test whether there has been an event at the row's time, when the row is over."""
        no_time = self.time.since(self.start.time) == 0
        return self.past.has_event | (self.start.after_event & no_time)


class History(NamedTuple):
    """The rows, and the place of the newest. A row's age counts the rows that came after it."""

    rows: HistoryRow
    newest: Index

    @staticmethod
    def of(start: Checkpoint, count: int) -> "History":
        """Make `count` rows in which nothing happens."""
        row = HistoryRow(start, start.time, PastRow.blank(), jnp.zeros_like(start.time.rounded))
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), row)
        return History(rows, jnp.zeros((), np.int32))

    @property
    def length(self) -> int:
        """The number of rows."""
        return self.rows.past.measured.shape[-1]

    def _place(self, age: Index | int) -> Index:
        return (self.newest - age) % self.length

    def row(self, age: Index | int) -> HistoryRow:
        """Read a row."""
        place = self._place(age)
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, keepdims=False), self.rows)

    def with_row(self, age: Index | int, row: HistoryRow) -> "History":
        """Write a row. An age of -1 is the place of the oldest."""
        place = self._place(age)

        def written(rows: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, x.astype(rows.dtype), place, 0)

        return self._replace(rows=jax.tree.map(written, self.rows, row))

    def advanced(self, flag: Flag) -> "History":
        """If the flag holds, count the oldest row's place as the newest."""
        return self._replace(newest=self._place(-flag.astype(np.int32)))

    def preallocated(self, new: Arguments) -> "History":
        """Make the rows able to hold a call's arguments, and so too any window in their beliefs."""

        def is_record(node: Any) -> bool:
            return isinstance(node, PastRow)

        def widened(node: Any) -> Any:
            return node.preallocated(new) if is_record(node) else node

        return jax.tree.map(widened, self, is_leaf=is_record)

    def noted(
        self,
        before: tuple[Time, Any, Seed | None],
        time: Time,
        new: Arguments,
        happens: Flag,
        log_likelihood: Scalar | None = None,
    ) -> "History":
        """Note a call that took the filter from `before` to this time, if anything `happens`."""
        last = self.row(0)
        past, opens = last.past.after(new, time.since(last.time) != 0)
        start = Checkpoint(*before, last.ends_after_event())
        fresh = HistoryRow(start, time, past, jnp.zeros_like(last.log_likelihood))
        row = select(opens, fresh, last._replace(past=past))
        row = row if log_likelihood is None else row._replace(log_likelihood=log_likelihood)
        return self.advanced(opens & happens).with_row(0, select(happens, row, last))

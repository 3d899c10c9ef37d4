"""The last steps of an online filter, which let it take in a measurement that comes late.

They are kept as the rows of a record, in a ring. A row is a time update, then at most one
measurement, then at most one event. For traced code.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compiler import Seed
from .._methods.mhe.window import in_windows
from .._numerics.arrays import Flag, select
from .._problem.given import Arguments, in_types_of, merged, with_room_for
from .._problem.time import Time

Index = Int[Array, ""]


class Checkpoint(NamedTuple):
    """A filter before one of its rows. `after_event` says if there was one at that very time."""

    time: Time
    belief: Any
    seed: Seed | None
    after_event: Flag


class PastRow(NamedTuple):
    """One row, or with a leading axis all of them."""

    start: Checkpoint
    time: Time
    arguments: Arguments
    measured: Bool[Array, "*rows"]
    has_event: Bool[Array, "*rows"]
    log_likelihood: Float[Array, "*rows"]

    def ends_after_event(self) -> Flag:
        """Test whether there has been an event at the row's time, when the row is over."""
        return self.has_event | (self.start.after_event & (self.time.since(self.start.time) == 0))


class History(NamedTuple):
    """The rows, and the place of the newest. A row's age counts the rows that came after it."""

    rows: PastRow
    newest: Index

    @staticmethod
    def of(start: Checkpoint, count: int, arguments: Arguments) -> "History":
        """Make `count` rows in which nothing happens, with room for arguments like these."""
        no, zero = jnp.array(False), jnp.zeros_like(start.time.rounded)
        row = PastRow(start, start.time, Arguments(), no, no, zero)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), row)
        return History(rows, jnp.zeros((), np.int32)).with_room_for(arguments)

    @property
    def length(self) -> int:
        """The number of rows."""
        return self.rows.measured.shape[-1]

    def _place(self, age: Index | int) -> Index:
        return (self.newest - age) % self.length

    def row(self, age: Index | int) -> PastRow:
        """Read a row."""
        place = self._place(age)
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, keepdims=False), self.rows)

    def with_row(self, age: Index | int, row: PastRow) -> "History":
        """Write a row. An age of -1 is the place of the oldest."""
        place = self._place(age)

        def written(rows: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, x.astype(rows.dtype), place, 0)

        return self._replace(rows=jax.tree.map(written, self.rows, row))

    def advanced(self, flag: Flag) -> "History":
        """If the flag holds, count the oldest row's place as the newest."""
        return self._replace(newest=self._place(-flag.astype(np.int32)))

    def with_room_for(self, new: Arguments) -> "History":
        """Make the rows able to hold these arguments."""
        rows = in_windows(self.rows, lambda belief: belief.window.with_room_for(new))
        arguments = with_room_for(rows.arguments, new, rows.measured.shape)
        return self._replace(rows=rows._replace(arguments=arguments))

    def noted(
        self,
        before: tuple[Time, Any, Seed | None],
        time: Time,
        new: Arguments,
        happens: Flag,
        **found: Array,
    ) -> "History":
        """Note a call that took the filter from `before` to this time, if anything `happens` in it.

        The call goes into the newest row if it comes in that row's order, and otherwise opens
        another. `found` are fields of `PastRow`.
        """
        history = self.with_room_for(new)
        last, no = history.row(0), jnp.array(False)
        opens = (time.since(last.time) != 0) | last.has_event
        opens |= last.measured & ("measured" in found)
        start = Checkpoint(*before, last.ends_after_event())
        fresh = PastRow(start, time, last.arguments, no, no, jnp.zeros_like(last.log_likelihood))
        row = select(opens, fresh, last)
        given = in_types_of(last.arguments, merged(last.arguments, new))
        row = row._replace(arguments=given, **found)  # type: ignore[arg-type]
        return history.advanced(opens & happens).with_row(0, select(happens, row, last))

"""A record as the rows that a loop goes through. For traced code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.arrays import take
from .data import Data
from .events import Event, events_by_row
from .time import Interval, Time


class Row(NamedTuple):
    """A row's time, input and event, and the interval that leads to it; or those of all rows."""

    time: Time
    interval: Interval
    u: PyTree
    event: Event | None = None

    @staticmethod
    def after(earlier: Time, time: Time, u: PyTree, u_end: PyTree) -> "Row":
        """Make the row at which an interval ends, with the input that it ends on."""
        return Row(time, Interval.between(earlier, time, u, u_end), u if u_end is None else u_end)


def rows_of(data: Data, start: Time | None = None) -> Row:
    """Stack the rows. Row 0 is reached from `start` under its own input, or else in no time."""
    first = take((data._times, data.us), 0)
    earlier, u = jax.tree.map(
        lambda x, xs: jnp.concatenate([x[None], xs[:-1]]),
        first if start is None else (start, first[1]),
        (data._times, data.us),
    )
    ramps = jax.tree.map(lambda u, hold: u if hold == "linear" else None, data.us, data._holds)
    interval = Interval.between(earlier, data._times, u, ramps if jax.tree.leaves(ramps) else None)
    return Row(data._times, interval, data.us, events_by_row(data.events, len(data.ys)))

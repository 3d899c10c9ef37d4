"""The record of past rows, from which late measurements and MHE take their steps again.

A row is a time update, then at most one measurement, then at most one event. Only a call shows how
its inputs and events are shaped. So each kind has no array until the first call that gives it, and
must keep its shapes from then on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.arrays import Flag
from .arguments import Arguments, KeptArgument

_NAMES = Arguments(*map(KeptArgument, ("u", "u_end", "y", "u", "event", "u")))


class PastRow(NamedTuple):
    """What one row was given and which of its steps it has had; or with a leading axis, several."""

    arguments: Arguments
    measured: Bool[Array, "*rows"]
    has_event: Bool[Array, "*rows"]

    @staticmethod
    def blank() -> "PastRow":
        """Make a row in which nothing has happened."""
        return PastRow(Arguments(), jnp.array(False), jnp.array(False))

    def after(self, new: Arguments, time_passes: Flag) -> tuple["PastRow", Flag]:
        """Give the row that a call goes into, and whether that is a new one.

        A call joins this row if it comes in the row's order, and otherwise opens another.
        """
        measures, jumps = new.y is not None, new.event is not None
        opens = time_passes | self.has_event | (self.measured & measures)
        return PastRow(
            self.merged(new), measures | (self.measured & ~opens), jnp.array(jumps)
        ), opens

    def merged(self, new: Arguments) -> Arguments:
        """Take each argument from the call, or else from this row. An input with no end holds."""
        old = self.arguments
        if new.u is not None and new.u_end is None and old.u_end is not None:
            new = new._replace(u_end=new.u)
        new = Arguments(*(x if y is None else y for x, y in zip(old, new, strict=True)))
        return jax.tree.map(lambda x, y: y.astype(x.dtype), old, new)

    def preallocated(self, new: Arguments) -> "PastRow":
        """Make the rows able to hold a call's arguments. New arrays start as copies of those."""
        rows, shape = self.arguments, self.measured.shape
        if rows.u_end is None and new.u_end is not None:
            rows = rows._replace(u_end=rows.u)

        def widened(
            name: Any, held: KeptArgument | None, given: KeptArgument | None
        ) -> KeptArgument | None:
            if given is None:
                return held
            if held is None:
                return jax.tree.map(lambda x: jnp.broadcast_to(_strong(x), shape + x.shape), given)
            shapes = jax.tree.map(lambda x: x.shape[len(shape) :], held.value)
            if shapes != (found := jax.tree.map(jnp.shape, given.value)):
                raise ValueError(
                    f"`{name.value}` must be shaped as in the state's earlier steps, {shapes}, "
                    f"since those are kept; got {found}. If it is the first, give it to `init` as "
                    "well."
                )
            return jax.tree.map(_promoted, held, given)

        return self._replace(arguments=Arguments(*map(widened, _NAMES, rows, new)))


def _strong(x: Array) -> Array:
    """Drop a Python number's weak type, or the next call would compile again."""
    return jax.lax.convert_element_type(x, x.dtype)


def _promoted(rows: Array, x: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return rows.astype(jnp.result_type(rows.dtype, x.dtype))

"""What past calls were given, in arrays of fixed size, so that their steps can be taken again.

Only a call shows how its inputs and events are shaped. So each kind has no array until the first
call that gives it, and must keep its shapes from then on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compiler import reads
from .._numerics.arrays import Scalar, Vector
from .system import System


class Given(NamedTuple):
    """A pytree of the user's. It holds None for an input that the model does not use."""

    value: PyTree


class Arguments(NamedTuple):
    """What one row was given, or several. A field is None if no call has given it.

    Attributes:
        u, u_end: the input on the way to the row.
        y, u_measured: the measurement, and the input that came with it.
        event, u_event: the event, and the input that came with it.
    """

    u: Given | None = None
    u_end: Given | None = None
    y: Given | None = None
    u_measured: Given | None = None
    event: Given | None = None
    u_event: Given | None = None


_NAMES = Arguments(*map(Given, ("u", "u_end", "y", "u", "event", "u")))


def value_of(given: Given | None) -> PyTree:
    """Unwrap a field."""
    return None if given is None else given.value


def _runs_without_input(function: Callable[[PyTree], Any]) -> bool:
    try:
        jax.eval_shape(lambda: function(None))
    except Exception:  # what None causes depends on what the model does with it
        return False
    return True


def _input_of(function: Callable[[PyTree], Any], u: PyTree) -> Given | None:
    """Keep an input unless the function ignores it. Give None if it needs one, and has none."""
    if not _runs_without_input(function):
        return None if u is None else Given(u)
    return Given(u if u is not None and reads(function, u) else None)


def for_interval(system: System, t: Scalar, x: Vector, u: PyTree, u_end: PyTree) -> Arguments:
    """Note what a time update is given."""

    def dynamics(u: PyTree) -> PyTree:
        return (
            system.drift(t, x, u),
            system.diffusion(t, x, u),
            system.breakpoints(u),
            system.algebraic(t, x, u),
        )

    kept = _input_of(dynamics, u)
    return Arguments(kept, None if value_of(kept) is None or u_end is None else Given(u_end))


def for_measurement(system: System, t: Scalar, x: Vector, u: PyTree, y: Any = None) -> Arguments:
    """Note what a measurement update is given. Without y, nothing is measured."""

    def sensor(u: PyTree) -> PyTree:
        value = system.measurement(t, x, u)
        observed = jnp.ones(len(value), bool)
        density = system.has_density and system.log_density(t, x, u, value, observed, value)
        noise = system.measurement_cov(t, x, u, observed)[0], jnp.asarray(density)
        return value, noise, system.algebraic(t, x, u), system.constraints(t, x, u)

    if (kept := _input_of(sensor, u)) is None:
        return Arguments()
    if y is None:
        y = jnp.full(system.channel_count(t, x, u), jnp.nan, system.dtype)
    return Arguments(y=Given(y), u_measured=kept)


def for_event(system: System, t: Scalar, x: Vector, u: PyTree, event: PyTree) -> Arguments:
    """Note what a jump is given."""
    return Arguments(
        event=Given(event),
        u_event=_input_of(lambda u: (system.jump(t, x, u, event), system.algebraic(t, x, u)), u),
    )


def merged(old: Arguments, new: Arguments) -> Arguments:
    """Take each field from the new row, or else from the old one. An input without an end holds."""
    if new.u is not None and new.u_end is None and old.u_end is not None:
        new = new._replace(u_end=new.u)
    return Arguments(*(x if y is None else y for x, y in zip(old, new, strict=True)))


def with_room_for(rows: Arguments, new: Arguments, shape: tuple[int, ...]) -> Arguments:
    """Make rows of that shape able to hold the new one. New arrays start as copies of it."""
    if rows.u_end is None and new.u_end is not None:
        rows = rows._replace(u_end=rows.u)

    def widened(name: Any, held: Given | None, given: Given | None) -> Given | None:
        if given is None:
            return held
        if held is None:
            return jax.tree.map(lambda x: jnp.broadcast_to(_strong(x), shape + x.shape), given)
        shapes = jax.tree.map(lambda x: x.shape[len(shape) :], held.value)
        if shapes != (found := jax.tree.map(jnp.shape, given.value)):
            raise ValueError(
                f"`{name.value}` must be shaped as in the state's earlier steps, {shapes}, since "
                f"those are kept; got {found}. If it is the first, give it to `init` as well."
            )
        return jax.tree.map(_promoted, held, given)

    return Arguments(*map(widened, _NAMES, rows, new))


def _strong(x: Array) -> Array:
    """Drop a Python number's weak type, or the next call would compile again."""
    return jax.lax.convert_element_type(x, x.dtype)


def _promoted(rows: Array, x: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return rows.astype(jnp.result_type(rows.dtype, x.dtype))


def in_types_of(old: PyTree, new: PyTree) -> PyTree:
    """Cast each of the new arrays to the old one's type."""
    return jax.tree.map(lambda x, y: y.astype(x.dtype), old, new)

"""A record of times, measurements and inputs."""

from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .checks import Numbers, as_floats, as_numbers, check_choice, check_finite, refuse
from .time import Time, as_time


def _is_table(value: Any) -> bool:
    """Whether a sequence spells out one array, as `[1, 2]` and `[[1, 2], [3, 4]]` do."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields") or not value:
        return False
    return all(
        x is None or np.isscalar(x) or (isinstance(value, list) and _is_table(x)) for x in value
    ) and any(x is not None for x in value)


def as_inputs(name: str, inputs: PyTree, rows: int | None = None) -> PyTree[Array]:
    """A pytree of finite arrays, of `rows` rows if that is given. Integers stay integers."""

    def convert(path: tuple[Any, ...], leaf: Any) -> Array:
        label = name + jax.tree_util.keystr(path)
        array = as_numbers(label, leaf)
        if rows is not None and array.shape[:1] != (rows,):
            raise ValueError(
                f"`{label}` must have one row for each of the {rows} times; "
                f"got shape {array.shape}."
            )
        check_finite(label, array)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return as_floats(label, array)
        if isinstance(array, np.ndarray):
            narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            refuse(label, array, narrowed != array, f"floats, or fit in {narrowed.dtype}")
        return jnp.asarray(array)

    return jax.tree_util.tree_map_with_path(convert, inputs, is_leaf=_is_table)


def as_measurements(name: str, values: Numbers) -> Float[Array, "..."]:
    """Measurements, in which NaN is allowed and infinity is not."""
    if isinstance(values, np.ndarray):
        refuse(name, values, np.isinf(values), "finite, or NaN where nothing was measured")
    return as_floats(name, values)


def as_times(ts: Any) -> Time:
    """At least one time, in an order that does not fall."""
    ts = as_numbers("ts", ts)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"`ts` must have shape (N,), with at least one row; got {ts.shape}.")
    times = as_time("ts", ts)
    if isinstance(ts, np.ndarray) and (falls := ts[1:] < ts[:-1]).any():
        row = np.argmax(falls) + 1
        raise ValueError(
            f"`ts` must not decrease; got {ts[row]} in row {row}, after {ts[row - 1]}."
        )
    return times


@final
class Data(eqx.Module):
    """What was recorded: one row for each time.

    Args:
        ts: the times `(N,)`, not decreasing. The prior holds at `ts[0]`.
        ys: the measurements `(N, ny)`, or `(N,)` for one channel; they are kept as `(N, ny)`.
            NaN means "not measured", channel by channel.
        us: the inputs, as any pytree whose leaves have `N` rows. The model gets one row as `u`.
        hold: `"zero"` keeps `us[k]` until `ts[k + 1]`; `"linear"` runs straight to `us[k + 1]`.
    """

    _times: Time
    ys: Float[Array, "N ny"]
    us: PyTree[Array]
    hold: Literal["zero", "linear"] = eqx.field(static=True)

    def __init__(
        self, ts: Any, ys: Any, us: PyTree = None, *, hold: Literal["zero", "linear"] = "zero"
    ) -> None:
        self._times = as_times(ts)
        rows = len(self._times.rounded)
        ys = as_numbers("ys", ys)
        if ys.ndim not in (1, 2) or len(ys) != rows or ys.size == 0:
            raise ValueError(
                f"`ys` must have shape ({rows},) or ({rows}, ny), one row for each time; "
                f"got shape {ys.shape}."
            )
        self.ys = as_measurements("ys", ys.reshape(rows, -1))
        self.us = as_inputs("us", us, rows)
        check_choice("hold", hold, "zero", "linear")
        self.hold = hold

    @property
    def ts(self) -> Float[Array, " N"]:
        """The times `(N,)`, rounded to the working type. Their differences are kept exactly."""
        return self._times.rounded

"""The last rows of a record, as a moving-horizon estimator keeps them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._numerics.arrays import Flag, Scalar, Vector, safe_sqrt, select
from ..._numerics.moments import Moments
from ..._problem.given import (
    Arguments,
    for_interval,
    for_measurement,
    in_types_of,
    merged,
    value_of,
    with_room_for,
)
from ..._problem.system import System
from ..._problem.time import Interval
from ..measurement import Measurement


class Window(NamedTuple):
    """Some rows, the newest last; or without the leading axis, one of them.

    Attributes:
        start, t, duration: the interval that leads to the row.
        begun: False for the rows that fill the window until the record has enough.
        closed: whether the row has had its measurement update, so that the next opens another.
        x, std: the row's state on the most probable path, and its filtered standard deviations.
        prior: the Kalman filter's prediction along that path. The first is the arrival cost.
    """

    start: Float[Array, "*rows"]
    t: Float[Array, "*rows"]
    duration: Float[Array, "*rows"]
    arguments: Arguments
    begun: Bool[Array, "*rows"]
    closed: Bool[Array, "*rows"]
    measured: Bool[Array, "*rows"]
    has_event: Bool[Array, "*rows"]
    x: Float[Array, "*rows n"]
    std: Float[Array, "*rows n"]
    prior: Moments

    @staticmethod
    def of(prior: Moments, rows: int) -> "Window":
        """Make a window in which nothing has happened."""
        zero, no = jnp.zeros((), prior.mean.dtype), jnp.array(False)
        std = safe_sqrt(prior.variances)
        row = Window(zero, zero, zero, Arguments(), no, no, no, no, prior.mean, std, prior)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), row)

    def row(self, index: int) -> "Window":
        """Take one row."""
        return jax.tree.map(lambda x: x[index], self)

    def interval(self) -> Interval:
        """Give one row's interval."""
        u, u_end, *_ = map(value_of, self.arguments)
        return Interval(self.start, self.t, self.duration, u, u_end)

    def with_room_for(self, new: Arguments) -> "Window":
        """Make the rows able to hold these arguments."""
        return self._replace(arguments=with_room_for(self.arguments, new, self.t.shape))

    def with_interval(self, system: System, interval: Interval, predicted: Moments) -> "Window":
        """Open a row at the interval's end."""
        new = for_interval(system, interval.start, predicted.mean, interval.u, interval.u_end)
        row = self._opened(interval.start, interval.end, interval.duration, predicted)
        return self._shifted(row._given(new))

    def with_measurement(self, system: System, now: Moments, measurement: Measurement) -> "Window":
        """Note a measurement, which is NaN where it is not to be used."""
        t, u, y, *_ = measurement
        window = self._opened_if(self.closed[-1] | self.has_event[-1], t, now)
        row = window.row(-1)._given(for_measurement(system, t, now.mean, u, y))
        yes = jnp.array(True)
        row = row._replace(t=t, begun=yes, closed=yes, measured=~jnp.isnan(y).all())
        return window._with_last(row)

    def with_event(self, t: Scalar, now: Moments, new: Arguments) -> "Window":
        """Note an event, which the belief `now` is about to jump by."""
        window = self._opened_if(self.has_event[-1], t, now)
        row = window.row(-1)._given(new)
        return window._with_last(row._replace(t=t, has_event=jnp.array(True)))

    def _given(self, new: Arguments) -> "Window":
        return self._replace(arguments=in_types_of(self.arguments, merged(self.arguments, new)))

    def _opened(self, start: Scalar, t: Scalar, duration: Scalar, prior: Moments) -> "Window":
        no, std, arguments = jnp.array(False), safe_sqrt(prior.variances), self.row(-1).arguments
        return Window(start, t, duration, arguments, ~no, no, no, no, prior.mean, std, prior)

    def _opened_if(self, flag: Flag, t: Scalar, now: Moments) -> "Window":
        return select(flag, self._shifted(self._opened(t, t, jnp.zeros_like(t), now)), self)

    def _shifted(self, row: "Window") -> "Window":
        return jax.tree.map(lambda rows, x: jnp.concatenate([rows[1:], x[None]]), self, row)

    def _with_last(self, row: "Window") -> "Window":
        return jax.tree.map(lambda rows, x: jnp.concatenate([rows[:-1], x[None]]), self, row)


class WindowBelief(NamedTuple):
    """The estimate at the newest row, and the window that it came from."""

    mean: Vector
    cov: Float[Array, "n n"]
    window: Window

    @property
    def moments(self) -> Moments:
        """The estimate alone."""
        return Moments(self.mean, self.cov)

    @property
    def variances(self) -> Vector:
        return self.moments.variances


def in_windows(tree: PyTree, function: Callable[[WindowBelief], Window]) -> PyTree:
    """Give a new window to each belief that has one. For other methods, nothing happens."""

    def has_window(node: PyTree) -> bool:
        return isinstance(node, WindowBelief)

    def changed(node: PyTree) -> PyTree:
        return node._replace(window=function(node)) if has_window(node) else node

    return jax.tree.map(changed, tree, is_leaf=has_window)

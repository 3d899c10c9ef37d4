"""The last rows of a record, as a moving-horizon estimator keeps them."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._data.time import Interval
from ..._numerics.arrays import Flag, Vector, safe_sqrt, select, take
from ..._numerics.moments import Moments
from ..arguments import Arguments, KeptArgument, value_of
from ..past_rows import PastRow


class Window(NamedTuple):
    """Some rows, the newest last; or without the leading axis, one of them.

    Attributes:
        start, t, duration: the interval that leads to the row.
        begun: False for the rows that fill the window until the record has enough.
        x, std: the row's state on the most probable path, and its filtered standard deviations.
        prior: the Kalman filter's prediction along that path. The first is the arrival cost.
    """

    past: PastRow
    start: Float[Array, "*rows"]
    t: Float[Array, "*rows"]
    duration: Float[Array, "*rows"]
    begun: Bool[Array, "*rows"]
    x: Float[Array, "*rows n"]
    std: Float[Array, "*rows n"]
    prior: Moments

    @staticmethod
    def of(prior: Moments, rows: int) -> "Window":
        """Make a window in which nothing has happened."""
        zero, std = jnp.zeros((), prior.mean.dtype), safe_sqrt(prior.variances)
        row = Window(PastRow.blank(), zero, zero, zero, jnp.array(False), prior.mean, std, prior)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), row)

    def interval(self) -> Interval:
        """Give the intervals that lead to the rows."""
        u, u_end, *_ = map(value_of, self.past.arguments)
        return Interval(self.start, self.t, self.duration, u, u_end)

    def is_repeated_by(self, u: KeptArgument | None, has_values: Flag) -> Flag:
        """Test whether a measurement update brings no new time, input or value, as in padding."""
        last = take(self.past, -1)
        inputs = (jax.tree.leaves(x) for x in (last.arguments.u_measured, u))
        same = [jnp.all(old == new.astype(old.dtype)) for old, new in zip(*inputs, strict=True)]
        return reduce(jnp.logical_and, same, ~has_values & (last.measured | last.has_event))

    def noted(self, new: Arguments, interval: Interval, now: Moments) -> "Window":
        """Note a call that took this interval. If it opens a row, the belief there is `now`."""
        last, (start, t, duration, *_) = take(self, -1), interval
        past, opens = last.past.after(new, ~interval.is_instant)
        std, yes = safe_sqrt(now.variances), jnp.array(True)
        joined = last._replace(past=past, t=t, begun=last.begun | past.measured)
        row = select(opens, Window(past, start, t, duration, yes, now.mean, std, now), joined)
        earlier = select(opens, take(self, np.s_[1:]), take(self, np.s_[:-1]))
        return jax.tree.map(lambda rows, x: jnp.concatenate([rows, x[None]]), earlier, row)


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

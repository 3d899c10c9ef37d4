"""Times that keep their differences exact in float32, and the inputs between two of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Scalar
from .checks import Numbers, as_floats, check_finite, working_dtype


class Time(NamedTuple):
    """A time as its nearest float and the remainder: float32 alone rounds Unix time to minutes."""

    rounded: Float[Array, "*rows"]
    remainder: Float[Array, "*rows"]

    def since(self, earlier: "Time") -> Float[Array, "*rows"]:
        """The time that has passed."""
        return (self.rounded - earlier.rounded) + (self.remainder - earlier.remainder)

    def precise(self) -> Float[np.ndarray, "*rows"]:
        """A known time in float64."""
        return np.asarray(self.rounded, float) + np.asarray(self.remainder, float)


def as_time(name: str, times: Numbers) -> Time:
    """Finite times in the working type."""
    check_finite(name, times)
    rounded = as_floats(name, times)
    if isinstance(times, np.ndarray):
        remainder = times.astype(float) - times.astype(working_dtype()).astype(float)
        return Time(rounded, jnp.asarray(remainder, rounded.dtype))
    return Time(rounded, jnp.zeros_like(rounded))


class Interval(NamedTuple):
    """The time between two rows. The input runs from `u` to `u_end`, or holds if that is None."""

    start: Scalar
    duration: Scalar
    u: PyTree
    u_end: PyTree

    def at(self, share: Scalar) -> tuple[Scalar, PyTree]:
        """The time and the input when `share` of the interval has passed."""

        def between(first: Array, last: Array) -> Array:
            first, last = first.astype(share.dtype), last.astype(share.dtype)
            return first + share * (last - first)

        u = self.u if self.u_end is None else jax.tree.map(between, self.u, self.u_end)
        return self.start + share * self.duration, u

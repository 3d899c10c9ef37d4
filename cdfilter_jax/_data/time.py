"""Times that keep their differences exact in float32, and the inputs between two of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Shaped

from .._compiler import is_unperturbed, rounded_sum
from .._numerics.arrays import Scalar
from .checks import Numbers, as_floats, check_finite, is_traced, working_dtype

SAME_TIME = 4 * float(np.finfo(np.float64).eps)
"""Two times are one if they differ by no more than this fraction."""


class Time(NamedTuple):
    """A time as its nearest float and the remainder: float32 alone rounds Unix time to minutes."""

    rounded: Float[Array, "*rows"]
    remainder: Float[Array, "*rows"]

    def since(self, earlier: "Time") -> Float[Array, "*rows"]:
        """Compute the time that has passed."""
        return (self.rounded - earlier.rounded) + (self.remainder - earlier.remainder)

    def after(self, duration: Scalar) -> "Time":
        """Add a duration. What the sum rounds off goes into the remainder, by Knuth's two-sum."""
        step = self.remainder + duration
        rounded = rounded_sum(self.rounded, step)
        taken = rounded - self.rounded
        return Time(rounded, (self.rounded - (rounded - taken)) + (step - taken))

    def nan_where(self, unusable: Bool[Array | np.ndarray, "*rows"]) -> "Time":
        """Make the unusable times NaN, which the status then reports."""
        return Time(self.rounded, jnp.where(unusable, jnp.nan, self.remainder))

    def precise(self) -> Float[np.ndarray, "*rows"]:
        """Give a known time in float64."""
        return np.asarray(self.rounded, float) + np.asarray(self.remainder, float)

    def exact(self) -> Shaped[np.ndarray, "*rows"]:
        """Give known times in float64, or as integers if they are too large for that to count."""
        precise = self.precise()
        if not (2**53 <= np.abs(precise).max() < 2**63 and (precise % 1 == 0).all()):
            return precise
        return np.asarray(self.rounded).astype(np.int64) + np.asarray(self.remainder).astype(
            np.int64
        )


def split_time(times: Shaped[np.ndarray, "*rows"]) -> tuple[np.ndarray, np.ndarray]:
    """Give known times' nearest floats and their remainders, both in the working type."""
    rounded = times.astype(working_dtype())
    remainder = times.astype(float) - rounded.astype(float)
    if times.dtype.kind in "iu":  # float64 holds them only up to 2⁵³
        remainder += (times - times.astype(float).astype(times.dtype)).astype(np.int64)
    return rounded, remainder.astype(rounded.dtype)


def as_time(name: str, times: Numbers) -> Time:
    """Finite times in the working type."""
    check_finite(name, times)
    rounded = as_floats(name, times)
    if isinstance(times, np.ndarray):
        return Time(rounded, jnp.asarray(split_time(times)[1]))
    if jnp.issubdtype(times.dtype, jnp.signedinteger):
        return Time(rounded, (times - rounded.astype(times.dtype)).astype(rounded.dtype))
    return Time(rounded, jnp.zeros_like(rounded))


def snapped(times: Time, given: Any, now: Time) -> Time:
    """Take as `now` each of the times that differs from it only by the rounding of its type.

    A state's `t` lacks its remainder. Given back, it must let no time pass, or a map would take a
    whole step. Times that were `given` more precisely than the working type mean what they say.
    """
    first = jax.tree.leaves(given)[0]
    if getattr(first, "dtype", type(first)) != times.rounded.dtype:
        return times
    numpy: Any = jnp if is_traced((times, now)) else np  # an online step has no time for JAX's
    rounded, present = (numpy.asarray(x.rounded, times.rounded.dtype) for x in (times, now))
    same = abs(rounded - present) <= SAME_TIME * abs(present)
    same &= abs(present) * float(jnp.finfo(present.dtype).eps) < 1  # see `is_too_coarse`
    if numpy is np and not same.any():
        return times
    return jax.tree.map(lambda x, y: jnp.where(same, y.astype(x.dtype), x), times, now)


def is_too_coarse(times: Any, gaps: Any) -> Bool[Array | np.ndarray, "..."]:
    """Where float32 times that cannot tell whole units apart have moved by just a last digit.

    That is what is left of a Unix time that was rounded before it got here.
    """
    grain = abs(times) * 2.0**-23
    return (grain >= 1) & (gaps > 0) & (gaps <= grain)


def _is_none(node: Any) -> bool:
    return node is None


class Interval(NamedTuple):
    """The time between two rows. The input runs from `u` to `u_end`.

    It holds where `u_end`, or that part of it, is None.
    """

    start: Float[Array, "*rows"]
    end: Float[Array, "*rows"]
    duration: Float[Array, "*rows"]
    u: PyTree
    u_end: PyTree

    @staticmethod
    def between(first: Time, last: Time, u: PyTree, u_end: PyTree) -> "Interval":
        """Make the interval from one time to another."""
        return Interval(first.rounded, last.rounded, last.since(first), u, u_end)

    @property
    def is_instant(self) -> Bool[Array, "*rows"]:
        """Whether no time passes, and no derivative is taken of how much does."""
        return (self.duration == 0) & is_unperturbed(self.duration)

    def at(self, fraction: Scalar) -> tuple[Scalar, PyTree]:
        """Give the time and the input when this fraction of the interval has passed."""

        def between(first: Array, last: Array | None) -> Array:
            if last is None:
                return first
            first, last = first.astype(fraction.dtype), last.astype(fraction.dtype)
            return first + fraction * (last - first)

        u = self.u if self.u_end is None else jax.tree.map(between, self.u, self.u_end)
        return self.start + fraction * self.duration, u

    def ramps_at(self, fraction: Scalar) -> PyTree:
        """Give the `u_end` of a part of the interval that ends at this fraction of it."""
        ends, inputs = self.u_end, self.at(fraction)[1]
        return jax.tree.map(
            lambda end, u: None if end is None else u, ends, inputs, is_leaf=_is_none
        )

    def during(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn a function of `(t, x, u, ...)` into one of `(fraction of the interval, x, ...)`."""

        def at_fraction(fraction: Scalar, x: PyTree, *rest: Any) -> Any:
            t, u = self.at(fraction)
            return function(t, x, u, *rest)

        return at_fraction

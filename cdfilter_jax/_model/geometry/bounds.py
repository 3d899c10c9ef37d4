"""Limits on the states, and the ways in which the filters keep to them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._compiler import at_edge, matmul
from ..._data.checks import as_floats, as_numbers, describe, refuse
from ..._numerics.arrays import Matrix, Vector, diagonal, flushed, safe_sqrt
from ..._numerics.linearisation import Linearisation
from ..._numerics.rounding import rounding_error

States = Float[Array, "*count n"]
Limits = tuple[Float[Array, "*n"], Float[Array, "*n"]]

_INSET = 0.1  # standard deviations; at a bound itself, the derivative of a root is infinite
_REACH = 0.9  # of the way to a bound, which keeps a logarithm moderate


def as_limits(bounds: Any, name: str = "bounds") -> Limits | None:
    """Check `(lower, upper)`, each a scalar or `(n,)`."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"`{name}` must be a pair (lower, upper); got {describe(bounds)}.")
    lower, upper = (
        as_numbers(name, end if side is None else side)
        for side, end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if max(lower.ndim, upper.ndim) > 1 or len({lower.shape, upper.shape} - {()}) > 1:
        raise ValueError(
            f"`{name}` must be two scalars or vectors of shape (n,); "
            f"got shapes {lower.shape} and {upper.shape}."
        )
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        pairs = np.stack(np.broadcast_arrays(lower, upper), axis=-1)
        refuse(name, pairs, ~(lower < upper), "(lower, upper) with lower < upper")
    return as_floats("bounds", lower), as_floats("bounds", upper)


class Unbounded:
    """The absence of bounds. Every operation leaves its argument as it is, and costs nothing."""

    has_margin = False
    """Whether `inside` moves a state that lies on a bound."""

    def clip(self, x: States) -> States:
        """Find the nearest states within the bounds."""
        return x

    def inside(self, x: Vector) -> Vector:
        """Move a state a rounding error inside, where a logarithm and a quotient are finite."""
        return x

    def off_edge(self, x: Vector) -> Vector:
        """Give the value of `inside`, with the derivative of `clip`."""
        return x

    def restricted(self, function: Callable[[Vector], PyTree]) -> Callable[[Vector], PyTree]:
        """Make a function see the nearest state within the bounds, in place of its argument."""
        return function

    def lower(self, x: Vector) -> Vector:
        """Give the lower bounds, in the shape of a state."""
        return jnp.full_like(x, -jnp.inf)

    def presses(self, x: Vector, rate: Vector) -> Bool[Array, " n"]:
        """Mark the states that lie on or beyond a bound, and whose rate leads away from the box."""
        return jnp.zeros(x.shape, bool)

    def rest(self, x: Vector, rate: Vector) -> Vector:
        """Clip a state. One that its rate presses on a bound takes that bound's derivative too."""
        return x

    def stop(
        self, x: Vector, rate: Vector, jacobian: Matrix, process_cov: Matrix
    ) -> tuple[Vector, Matrix]:
        """Change a mean's rate and its Jacobian, so that it stops where it presses on a bound."""
        return rate, jacobian

    def linearisation_point(self, mean: Vector, cov: Matrix) -> Vector:
        """Choose the point about which to linearise: the mean, or a point a little inside."""
        return mean

    def shrinkage(self, centre: Vector, offsets: Matrix) -> Vector | None:
        """Find the factor on each column of offsets that keeps centre ± offset inside."""
        return None

    def margins(self, x: Vector) -> Float[Array, " count"]:
        """Give the distance to each bound, which is infinite where there is none."""
        return x[:0]

    def of_first(self, count: int) -> "Unbounded":
        """Give the bounds of the first states alone."""
        return self


class Bounded(Unbounded):
    """A box of lower and upper bounds. NaN passes through every operation."""

    has_margin = True

    def __init__(self, limits: Limits, dtype: np.dtype) -> None:
        self._lower, self._upper = (x.astype(dtype) for x in limits)
        info = jnp.finfo(dtype)

        def margin(limit: Vector) -> Vector:
            size = lax.stop_gradient(jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0))
            return float(info.eps) * size + 4 * float(info.tiny) ** 0.5  # 1 / x² must be finite

        self._inner = self._lower + margin(self._lower), self._upper - margin(self._upper)

    def clip(self, x: States) -> States:
        return _clip(x, self._lower, self._upper)

    def inside(self, x: Vector) -> Vector:
        return _clip(x, *self._inner)

    def off_edge(self, x: Vector) -> Vector:
        return self.clip(x) + lax.stop_gradient(self.inside(x) - self.clip(x))

    def restricted(self, function: Callable[[Vector], PyTree]) -> Callable[[Vector], PyTree]:
        return lambda x: at_edge(function, self.clip(x), self.inside(x))

    def lower(self, x: Vector) -> Vector:
        return jnp.broadcast_to(self._lower, x.shape)

    def presses(self, x: Vector, rate: Vector) -> Bool[Array, " n"]:
        return ((x <= self._lower) & (rate < 0)) | ((x >= self._upper) & (rate > 0))

    def rest(self, x: Vector, rate: Vector) -> Vector:
        bound = jnp.where(rate < 0, self._lower, self._upper)
        return jnp.where(self.presses(x, rate), bound, self.clip(x))

    def stop(
        self, x: Vector, rate: Vector, jacobian: Matrix, process_cov: Matrix
    ) -> tuple[Vector, Matrix]:
        outward = self.presses(x, rate)
        # Without noise to hold it up, a root would crush the variance at an ever faster rate.
        resting = (outward & (diagonal(process_cov) == 0))[:, None] & np.eye(len(x), dtype=bool)
        return jnp.where(outward, 0, rate), jnp.where(resting, 0, jacobian)

    def linearisation_point(self, mean: Vector, cov: Matrix) -> Vector:
        inset = _INSET * safe_sqrt(jnp.abs(diagonal(cov)))
        inset = jnp.minimum(inset, (self._upper - self._lower) / 2)
        return _clip(mean, self._lower + inset, self._upper - inset)

    def margins(self, x: Vector) -> Float[Array, " count"]:
        return jnp.concatenate([x - self._lower, self._upper - x])

    def of_first(self, count: int) -> "Bounded":
        lower, upper = (x[:count] if x.ndim else x for x in (self._lower, self._upper))
        return type(self)((lower, upper), lower.dtype)

    def shrinkage(self, centre: Vector, offsets: Matrix) -> Vector:
        room = _REACH * jnp.minimum(centre - self._lower, self._upper - centre)[:, None]
        over = (jnp.abs(offsets) > room) & (room > 0)
        fractions = jnp.where(over, room, 1) / jnp.where(over, jnp.abs(offsets), 1)
        return jnp.min(fractions, axis=0)


class ExactlyBounded(Bounded):
    """A box whose faces the model sees as they are, so that a count of 0 is 0."""

    has_margin = False

    def inside(self, x: Vector) -> Vector:
        return self.clip(x)

    def restricted(self, function: Callable[[Vector], PyTree]) -> Callable[[Vector], PyTree]:
        return lambda x: function(self.clip(x))


def bounds_of(limits: Limits | None, dtype: np.dtype, *, exact: bool = False) -> Unbounded:
    """Make the box of these limits, if there are any."""
    return Unbounded() if limits is None else (ExactlyBounded if exact else Bounded)(limits, dtype)


def _clip(x: States, lower: Vector, upper: Vector) -> States:
    """Clip like `jnp.clip`, but keep the whole derivative of a value that lies on a limit."""
    lower, upper = jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape)
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def recentred(
    bounds: Unbounded, linearisation: Linearisation, point: Vector, mean: Vector
) -> Linearisation:
    """Give a linearisation about `point` its value at the mean, with the same Jacobian."""
    change = matmul(linearisation.jacobian, bounds.clip(mean) - point)
    # A rate that vanishes on a bound must not press on it, or leave it, by a rounding error.
    value = linearisation.value + change
    return linearisation._replace(value=flushed(value, abs(value) < rounding_error(abs(change))))

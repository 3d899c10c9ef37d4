"""Measurement channels that are angles, whose differences must not jump by whole turns."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Channels, Points, Scalar, Vector, Weights

_Values = Float[Array, "*count ny"]


@dataclass(frozen=True)
class Angles:
    """The `indices` of the channels that are angles. With none, every operation costs nothing."""

    indices: tuple[int, ...]

    def residual(self, y: Channels, predicted: Channels) -> Channels:
        """Compute y - ŷ, with each angle wrapped to ±π."""
        return self.wrap_near(y, predicted) - predicted

    def wrap_near(self, values: _Values, reference: _Values) -> _Values:
        """Wrap each angle to within π of the reference."""
        if not self.indices:
            return values
        turns = jnp.round((values - jnp.broadcast_to(reference, values.shape)) / math.tau)
        return values - self._alone(math.tau * turns)

    def wrap_about_mean(self, values: _Values, weights: Weights | None = None) -> _Values:
        """Wrap each angle in a sample to within π of its circular mean."""
        if not self.indices:
            return values
        column = 1 if weights is None else weights[:, None]
        sine, cosine = (jnp.sum(column * wave(values), axis=0) for wave in (jnp.sin, jnp.cos))
        return self.wrap_near(values, lax.stop_gradient(jnp.arctan2(sine, cosine)))

    def unwrapped(self, h: Callable[[Points], _Values], centre: Vector, points: Points) -> _Values:
        """Evaluate h at the points, and follow each angle continuously on the way from the centre.

        The nearest turn will not do: the sigma points of an unknown heading lie more than π out.
        So the way is walked from where the angle has changed by a radian, doubling the distance and
        taking the turn that is nearest to twice the last change.
        """
        values = h(points)
        if not self.indices:
            return values
        centre, points = lax.stop_gradient((centre, points))
        origin = h(centre[None])

        def change(fraction: Scalar | float, expected: _Values) -> _Values:
            there = h(centre[None] + fraction * (points - centre[None]))
            found = self.wrap_near(lax.stop_gradient(there - origin), expected)
            return jnp.where(jnp.isfinite(found), found, expected)

        def double(level: Int[Array, ""], expected: _Values) -> _Values:
            return 2 * change(jnp.exp2(level.astype(values.dtype)), expected)

        most, zero = 2 * jnp.finfo(values.dtype).nmant // 3, jnp.zeros_like(values)
        rate = jnp.max(jnp.abs(self._alone(change(2.0**-most, zero)))) * 2.0**most
        levels = jnp.clip(jnp.ceil(jnp.log2(rate)), 0, most).astype(np.int32)
        expected = lax.stop_gradient(origin) + lax.fori_loop(-levels, np.int32(0), double, zero)
        # Where the centre itself has no angle, the sample's own mean direction stands in.
        return self.wrap_near(
            values, jnp.where(jnp.isfinite(expected), expected, self.wrap_about_mean(values))
        )

    def _alone(self, values: _Values) -> _Values:
        """Zero each channel that is not an angle."""
        is_angle = np.zeros(values.shape, bool)
        is_angle[..., list(self.indices)] = True
        return jnp.where(is_angle, values, 0)

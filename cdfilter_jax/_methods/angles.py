"""Measured angles at a set of points, without the jumps of a whole turn between them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.linalg import Scalar, Vector
from .._numerics.sampling import Points
from .._problem.system import System
from .base import Reading, measure

_Values = Float[Array, "count ny"]


def measure_unwrapped(system: System, centre: Vector, points: Points, reading: Reading) -> _Values:
    """h at each point, with each angle followed continuously along the line from the centre.

    The nearest turn will not do: the sigma points of an unknown heading lie more than π out.
    So the line is walked from where the angle has moved by a radian, doubling the distance and
    taking the turn that is nearest to twice the last change.
    """
    values = measure(system, points, reading)
    if not system.has_angles:
        return values
    centre, points = lax.stop_gradient((centre, points))
    origin = measure(system, centre[None], reading)

    def change(fraction: Scalar | float, expected: _Values) -> _Values:
        there = measure(system, centre[None] + fraction * (points - centre[None]), reading)
        found = system.near(lax.stop_gradient(there - origin), expected)
        return jnp.where(jnp.isfinite(found), found, expected)

    def double(level: Int[Array, ""], expected: _Values) -> _Values:
        return 2 * change(jnp.exp2(level.astype(values.dtype)), expected)

    most, zero = 2 * jnp.finfo(values.dtype).nmant // 3, jnp.zeros_like(values)
    rate = jnp.max(jnp.abs(system.angles_alone(change(2.0**-most, zero)))) * 2.0**most
    levels = jnp.clip(jnp.ceil(jnp.log2(rate)), 0, most).astype(np.int32)
    expected = lax.stop_gradient(origin) + lax.fori_loop(-levels, np.int32(0), double, zero)
    # Where the centre itself has no angle, the sample's own mean direction stands in.
    return system.near(values, jnp.where(jnp.isfinite(expected), expected, system.gathered(values)))

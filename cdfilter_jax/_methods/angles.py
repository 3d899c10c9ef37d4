"""Unwraps the measured angles at a set of points, so that they do not jump by whole turns."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Points, Scalar, Vector
from .._problem.system import System
from .measurement import Measurement

_Values = Float[Array, "count ny"]


def unwrapped_measurements(
    system: System, centre: Vector, points: Points, measurement: Measurement
) -> _Values:
    """Evaluate h at each point, and follow each angle continuously on the way from the centre.

    The nearest turn will not do: the sigma points of an unknown heading lie more than π out.
    So the way is walked from where the angle has changed by a radian, doubling the distance and
    taking the turn that is nearest to twice the last change.
    """
    t, u, *_ = measurement
    values = system.measurements(t, points, u)
    if not system.has_angles:
        return values
    centre, points = lax.stop_gradient((centre, points))
    origin = system.measurements(t, centre[None], u)

    def change(fraction: Scalar | float, expected: _Values) -> _Values:
        there = system.measurements(t, centre[None] + fraction * (points - centre[None]), u)
        found = system.wrap_near(lax.stop_gradient(there - origin), expected)
        return jnp.where(jnp.isfinite(found), found, expected)

    def double(level: Int[Array, ""], expected: _Values) -> _Values:
        return 2 * change(jnp.exp2(level.astype(values.dtype)), expected)

    most, zero = 2 * jnp.finfo(values.dtype).nmant // 3, jnp.zeros_like(values)
    rate = jnp.max(jnp.abs(system.angles_alone(change(2.0**-most, zero)))) * 2.0**most
    levels = jnp.clip(jnp.ceil(jnp.log2(rate)), 0, most).astype(np.int32)
    expected = lax.stop_gradient(origin) + lax.fori_loop(-levels, np.int32(0), double, zero)
    # Where the centre itself has no angle, the sample's own mean direction stands in.
    return system.wrap_near(
        values, jnp.where(jnp.isfinite(expected), expected, system.wrap_about_mean(values))
    )

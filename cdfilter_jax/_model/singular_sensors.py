"""The Jacobian of a sensor that has an infinite slope in a state that is certain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._compiler import if_any, is_finite_derivative, with_absorbing_zeros
from .._numerics.arrays import Scalar, Vector, all_finite
from .._numerics.linearisation import Linearisation
from .system import System


def expanded_measurement(
    system: System, t: Scalar, x: Vector, u: PyTree, certain: Bool[Array, " n"]
) -> Linearisation:
    """Evaluate h and H. A `certain` state cannot vary, so an infinite slope in it counts as zero.

    That is the case for the root of an amount that starts at exactly 0.
    """
    found = system.sensors.measurement_and_jacobian(t, x, u)
    if not system.has_singular_sensors(t, u, poles=True):
        return found
    H, jacobian = found.jacobian, jax.jacfwd(lambda x: system.sensors.measurement(t, x, u))

    def mended() -> Float[Array, "ny n"]:
        # Autodiff turns the rest of that row into 0 · ∞, so the row is computed again.
        slopes = with_absorbing_zeros(lambda: jacobian(x))
        ignored = certain[None] & ~is_finite_derivative(slopes, x.dtype)
        explained = jnp.any(ignored, axis=1, keepdims=True) | jnp.all(certain)
        return jnp.where(explained, jnp.where(ignored, 0, slopes), H)

    return found._replace(jacobian=if_any(jnp.any(certain) & ~all_finite(H), mended, lambda: H))

"""Attitudes as unit quaternions (w, x, y, z), in Hamilton's convention.

A quaternion q turns the body's frame into the world's. Each function takes arrays whose last axis
holds the quaternion or vector, and broadcasts the axes before it.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._data.checks import as_floats, as_numbers
from ._numerics import quaternions
from ._numerics.quaternions import Quaternion, RotationVector, product, pure

__all__ = ["conjugate", "error", "error_cov", "from_rotation_vector", "multiply", "rate", "rotate"]


def _broadcast(**arguments: tuple[Any, int]) -> list[Array]:
    """Check each value's last axis, and give them all the same axes before it."""
    arrays = []
    for name, (value, size) in arguments.items():
        arrays.append(array := as_floats(name, as_numbers(name, value)))
        if array.shape[-1:] != (size,):
            raise ValueError(f"`{name}` must have shape (..., {size}); got shape {array.shape}.")
    batch = jnp.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    return [jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in arrays]


def multiply(p: Any, q: Any) -> Quaternion:
    """Compute the product p ⊗ q `(..., 4)`: the attitude p, turned by q in the body's frame.

    Examples:
        >>> print(cdf.quaternion.multiply([0, 1, 0, 0], [0, 0, 1, 0]))
        [0. 0. 0. 1.]
    """
    return product(*_broadcast(p=(p, 4), q=(q, 4)))


def conjugate(q: Any) -> Quaternion:
    """Compute q* = (w, -x, -y, -z) `(..., 4)`, the inverse rotation.

    Examples:
        >>> print(cdf.quaternion.conjugate([0.5, 0.5, 0.5, 0.5]))
        [ 0.5 -0.5 -0.5 -0.5]
    """
    return quaternions.conjugate(*_broadcast(q=(q, 4)))


def rotate(q: Any, vector: Any) -> Float[Array, "*batch 3"]:
    """Turn a vector `(..., 3)` from the body's frame into the world's, by q ⊗ (0, v) ⊗ q* / |q|².

    For what a sensor on the body sees of a vector in the world, pass `conjugate(q)`.

    Examples:
        >>> print(cdf.quaternion.rotate([0.5, 0.5, 0.5, 0.5], [1, 2, 3]))
        [3. 1. 2.]
    """
    q, vector = _broadcast(q=(q, 4), vector=(vector, 3))
    turned = product(product(q, pure(vector)), quaternions.conjugate(q))
    return turned[..., 1:] / quaternions.dot(q, q)


def rate(q: Any, angular_velocity: Any) -> Quaternion:
    """Compute dq/dt = q ⊗ (0, ω) / 2 `(..., 4)`, for ω `(..., 3)` as a gyroscope measures it.

    That is in the body's frame, in radians per unit of time.

    Examples:
        >>> print(cdf.quaternion.rate([1, 0, 0, 0], [0, 0, 2]))
        [0. 0. 0. 1.]
    """
    q, omega = _broadcast(q=(q, 4), angular_velocity=(angular_velocity, 3))
    return product(q, pure(omega)) / 2


def from_rotation_vector(rotation: Any) -> Quaternion:
    """Make the quaternion `(..., 4)` of a rotation's axis times its angle in radians, `(..., 3)`.

        Exp(θ) = (cos(|θ| / 2), sin(|θ| / 2) θ / |θ|)

    Examples:
        >>> print(cdf.quaternion.from_rotation_vector([0, 0, np.pi / 2]))
        [0.707 0.    0.    0.707]
    """
    return quaternions.exponential(*_broadcast(rotation=(rotation, 3)))


def error(q: Any, reference: Any) -> RotationVector:
    """Find the shortest rotation θ `(..., 3)` with q = ±reference ⊗ Exp(θ).

    It is in the reference's body frame, and its length is the angle between the two in radians.

    Examples:
        >>> print(cdf.quaternion.error([1, 0, 0, 1], [1, 0, 0, 0]))
        [0.    0.    1.571]
    """
    q, reference = _broadcast(q=(q, 4), reference=(reference, 4))
    relative = product(quaternions.conjugate(reference), quaternions.aligned(q, reference))
    return quaternions.logarithm(relative)


def error_cov(q: Any, cov: Any, *, world: bool = False) -> Float[Array, "*batch 3 3"]:
    """Turn a quaternion's covariance into that of its error's three angles, in radians squared.

    Args:
        q: the mean `(..., 4)`, such as `estimate.mean[:, :4]`.
        cov: its covariance `(..., 4, 4)`, such as `estimate.cov[:, :4, :4]`.
        world: take the angles about the world's axes in place of the body's. If its third axis
            points up, they are two tilts and the heading.

    Returns:
        The covariance `(..., 3, 3)`, which is 4 Tᵀ cov T, where the columns of T are q ⊗ (0, eᵢ).

    Examples:
        >>> print(cdf.quaternion.error_cov([1, 0, 0, 0], np.diag([0, 1, 2, 3])).diagonal())
        [ 4.  8. 12.]
    """
    (q,), cov = _broadcast(q=(q, 4)), as_floats("cov", as_numbers("cov", cov))
    if cov.shape != (*q.shape, 4):
        raise ValueError(f"`cov` must have shape {(*q.shape, 4)}, to match q; got {cov.shape}.")
    unit, axes = _broadcast(
        q=(quaternions.normalised(q)[..., None, :], 4), axes=(jnp.eye(4)[1:], 4)
    )
    T = product(axes, unit) if world else product(unit, axes)
    return 4 * jnp.einsum("...ia,...ab,...jb->...ij", T, cov, T, precision="highest")

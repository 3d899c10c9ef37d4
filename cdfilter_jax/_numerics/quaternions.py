"""Quaternions (w, x, y, z) in Hamilton's convention, along the last axis of an array."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import matmul
from .arrays import Weights

Quaternion = Float[Array, "*batch 4"]
RotationVector = Float[Array, "*batch 3"]
"""A rotation's axis times its angle in radians."""

_SERIES_BELOW = 1e-4  # of a squared angle; four terms are then exact, and have derivatives at zero
_SQUARINGS = 4

# Entry (k, i, j) is the kth part of eᵢ ⊗ eⱼ. As one table, a product traces to a few operations.
_SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]])
_TABLE = _SIGNS * (np.arange(4)[:, None, None] == np.bitwise_xor.outer(range(4), range(4)))


def _constant(values: np.ndarray, like: Array) -> np.ndarray:
    """Give a constant the type and the leading axes of a quaternion."""
    return values.astype(like.dtype)[(None,) * (like.ndim - 1)]


def product(p: Quaternion, q: Quaternion) -> Quaternion:
    """Compute p ⊗ q."""
    matrix = jnp.sum(_constant(_TABLE, p) * p[..., None, :, None], axis=-2)
    return jnp.sum(matrix * q[..., None, :], axis=-1)


def conjugate(q: Quaternion) -> Quaternion:
    """Compute q* = (w, -x, -y, -z)."""
    return q * _constant(np.array([1, -1, -1, -1]), q)


def pure(vector: Float[Array, "*batch 3"]) -> Quaternion:
    """Make the quaternion (0, x, y, z)."""
    return jnp.concatenate([jnp.zeros_like(vector[..., :1]), vector], axis=-1)


def dot(p: Float[Array, "*batch k"], q: Float[Array, "*batch k"]) -> Float[Array, "*batch 1"]:
    """Compute p · q."""
    return jnp.sum(p * q, axis=-1, keepdims=True)


def normalised(q: Quaternion) -> Quaternion:
    """Compute q / |q|."""
    return q / jnp.sqrt(dot(q, q))


def aligned(q: Quaternion, reference: Quaternion) -> Quaternion:
    """Choose whichever of q and -q is nearer to the reference."""
    return jnp.where(dot(q, reference) < 0, -q, q)


def exponential(rotation: RotationVector) -> Quaternion:
    """Compute Exp(θ) = (cos(|θ| / 2), sin(|θ| / 2) θ / |θ|)."""
    square = dot(rotation, rotation)
    small = square < _SERIES_BELOW
    angle, s = jnp.sqrt(jnp.where(small, 1, square)), jnp.where(small, square, 0)
    w = jnp.where(small, 1 - s / 8 * (1 - s / 48 * (1 - s / 120)), jnp.cos(angle / 2))
    series = (1 - s / 24 * (1 - s / 80 * (1 - s / 168))) / 2
    return jnp.concatenate([w, jnp.where(small, series, jnp.sin(angle / 2) / angle) * rotation], -1)


def logarithm(q: Quaternion) -> RotationVector:
    """Find the θ with Exp(θ) = q / |q|. Its angle is above π if w is negative."""
    w, vector = q[..., :1], q[..., 1:]
    square = dot(vector, vector)
    small = ((w > 0) & (square < _SERIES_BELOW * w * w)) | (square == 0)
    length, safe_w = jnp.sqrt(jnp.where(small, 1, square)), jnp.where(small, w, 1)
    s = jnp.where(small, square, 0) / (safe_w * safe_w)
    series = (1 - s * (1 / 3 - s * (1 / 5 - s / 7))) / safe_w
    return 2 * jnp.where(small, series, jnp.arctan2(length, w) / length) * vector


def average(qs: Float[Array, "count 4"], weights: Weights) -> Float[Array, " 4"]:
    """Find the leading eigenvector of Σ w q qᵀ by the power method. It takes q and -q as one."""
    matrix = matmul(qs.T, weights[:, None] * qs)
    for _ in range(_SQUARINGS):
        matrix = matmul(matrix, matrix)
        matrix /= jnp.sqrt(jnp.sum(matrix**2))
    return normalised(matmul(matrix, matmul(qs.T, weights)))

"""The space in which the states lie: how an error moves a state, and the error between two."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import matmul
from . import quaternions
from .arrays import Points, Vector, Weights, dense
from .quaternions import Quaternion, RotationVector, conjugate, dot, product, pure

States = Float[Array, "*count n"]


@dataclass(frozen=True)
class Space:
    """Ordinary vectors, which add and subtract. Nothing else is then needed, or costs anything."""

    def plus(self, x: States, error: States) -> States:
        """Move states by errors, x ⊞ e."""
        return x + error

    def minus(self, x: States, y: States) -> States:
        """Find the errors x ⊟ y, which move y to x."""
        return x - y

    def aligned(self, x: States, reference: States) -> States:
        """Write states in the way that makes their errors from the reference smallest."""
        return x

    def normalised(self, x: States) -> States:
        """Bring states back into the space."""
        return x

    def tangent(self, x: Vector, rate: Vector) -> Vector:
        """Drop the part of a rate that would take x out of the space."""
        return rate

    def tangent_diffusion(self, x: Vector, g: Float[Array, "n *m"]) -> Float[Array, "n *m"]:
        """Do the same for a diffusion, which is a diagonal or a matrix."""
        return g

    def pooled(self, sizes: States) -> States:
        """Give the entries that make up one quantity a common size."""
        return sizes


def _first_order_exp(rotation: RotationVector) -> Quaternion:
    return jnp.concatenate([jnp.ones_like(rotation[..., :1]), rotation / 2], axis=-1)


def _first_order_log(q: Quaternion) -> RotationVector:
    return 2 * q[..., 1:] / q[..., :1]


@dataclass(frozen=True)
class SpaceWithQuaternions(Space):
    """Vectors that have a unit quaternion at each of the `indices`.

    A quaternion's error is (0, θ), for the rotation vector θ in the body's frame:

        q ⊞ θ = q ⊗ Exp(θ)            p ⊟ q = Log(q* ⊗ p)

    The leading zero gives errors the shape of states, so no filter needs to tell them apart.
    """

    indices: tuple[int, ...]
    exp: Callable[[RotationVector], Quaternion] = quaternions.exponential
    log: Callable[[Quaternion], RotationVector] = quaternions.logarithm

    def to_first_order(self) -> "SpaceWithQuaternions":
        """Give a space with the same values and Jacobians at zero error, in far fewer steps."""
        return SpaceWithQuaternions(self.indices, _first_order_exp, _first_order_log)

    def replaced(
        self, others: States, function: Callable[..., Quaternion], *arrays: States
    ) -> States:
        """Put a function of the arrays' quaternions in the place of each quaternion of `others`."""
        pieces, end = [], 0
        for index in self.indices:
            quaternions = (x[..., index : index + 4] for x in arrays)
            pieces += [others[..., end:index], function(*quaternions)]
            end = index + 4
        return jnp.concatenate([x for x in (*pieces, others[..., end:]) if x.size], axis=-1)

    def plus(self, x: States, error: States) -> States:
        return self.replaced(x + error, lambda q, e: product(q, self.exp(e[..., 1:])), x, error)

    def minus(self, x: States, y: States) -> States:
        return self.replaced(x - y, lambda p, q: pure(self.log(product(conjugate(q), p))), x, y)

    def aligned(self, x: States, reference: States) -> States:
        return self.replaced(x, quaternions.aligned, x, reference)

    def normalised(self, x: States) -> States:
        return self.replaced(x, quaternions.normalised, x)

    def tangent(self, x: Vector, rate: Vector) -> Vector:
        def across(q: Quaternion, rate: Quaternion) -> Quaternion:
            # A solver's stages leave the sphere. In proportion to |q|, they still turn as fast.
            unit = quaternions.normalised(q)
            return dot(q, unit) * (rate - dot(unit, rate) * unit)

        return self.replaced(rate, across, x, rate)

    def tangent_diffusion(self, x: Vector, g: Float[Array, "n *m"]) -> Float[Array, "n *m"]:
        def column(dw: Vector) -> Vector:
            # Turning independent noises keeps their distribution, and makes -q follow q's path.
            return g * self.replaced(dw, product, self.normalised(x), dw)

        columns = g.T if g.ndim == 2 else jax.vmap(column)(dense(jnp.ones_like(g)))
        return jax.vmap(self.tangent, (None, 0), 1)(x, columns)

    def pooled(self, sizes: States) -> States:
        return self.replaced(sizes, lambda q: jnp.repeat(q.sum(-1, keepdims=True), 4, -1), sizes)

    def without_quaternions(self, x: States) -> States:
        """Zero the quaternions."""
        return self.replaced(x, jnp.zeros_like, x)

    def quaternions_alone(self, x: States) -> States:
        """Zero everything else."""
        return self.replaced(jnp.zeros_like(x), lambda q: q, x)

    def error_rate(self, y: Vector, error: Vector, y_rate: Vector, x_rate: Vector) -> Vector:
        """Differentiate e = x ⊟ y in time, given the rates of y and of x = y ⊞ e."""

        def rotation_rate(q: Quaternion, e: Quaternion, dq: Quaternion, dp: Quaternion) -> Array:
            relative = self.exp(e[1:])
            rate = product(conjugate(dq), product(q, relative)) + product(conjugate(q), dp)
            return pure(jax.jvp(self.log, (relative,), (rate,))[1])

        return self.replaced(x_rate - y_rate, rotation_rate, y, error, y_rate, x_rate)

    def average(self, points: Points, weights: Weights) -> Vector:
        """Average the points, with each quaternion on its sphere."""
        mean = matmul(points.T, weights)
        return self.replaced(mean, lambda qs: quaternions.average(qs, weights), points)

    def squared_angles(self, errors: States) -> Float[Array, "*count"]:
        """Find the square of each error's largest angle of rotation."""
        squares = [jnp.sum(errors[..., i + 1 : i + 4] ** 2, axis=-1) for i in self.indices]
        return jnp.max(jnp.stack(squares), axis=0)

    def mask(self, n: int) -> np.ndarray:
        """Mark the entries of a state that belong to a quaternion."""
        return np.isin(np.arange(n), np.add.outer(self.indices, np.arange(4)))

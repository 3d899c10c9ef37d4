"""Coordinates in which the attitudes that a sensor cannot tell apart lie on straight lines.

A sensor of one direction, such as gravity's, sees nothing of a turn about that direction. In the
coordinates e of q̂ ⊗ Exp(e), such turns follow curves. A Gaussian that is stretched along one of
them is therefore askew once its mean has moved, and the next update takes that for information.

So an update splits its correction into a *twist* T = Π e, about the axis that is least certain, and
a *swing* e - T across it:

    Exp(a T) ⊗ Exp(e - T) ⊗ Exp((1 - a) T)

With a = 1 the twist's axis is fixed in the world, as for gravity seen from the body. With a = 0 it
is fixed in the body, as for a baseline seen from the world. The sensor then does not depend on the
twist at all. Its own second derivatives say which a it needs.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._compiler import fusion_barrier, matmul
from ..._numerics.arrays import Observed, Scalar, Vector, diagonal, reciprocal
from ..._numerics.moments import Moments
from ..._numerics.quaternions import exponential, logarithm, product
from .charts import ErrorChart

_Matrix3 = Float[Array, "3 3"]

_PROBE = 0.05  # rad; differences serve here, since a sigma-point filter's h may have no derivative
_AXES = np.eye(3)
_DIRECTIONS = np.vstack([_AXES, _AXES + np.roll(_AXES, 1, axis=1)])
_OFFSETS = _PROBE * np.vstack([np.zeros(3), _DIRECTIONS, -_DIRECTIONS])
_NO_TWIST, _FULL_TWIST = 0.55, 0.8  # tr P² / (tr P)², where one σ is 2.3 and 4.1 times the others


class Twist(NamedTuple):
    """The projector Π onto one quaternion's twist axis, and the share a that is turned first."""

    projector: _Matrix3
    share: Scalar

    def applied(self, error: Float[Array, " 3"]) -> Float[Array, " 3"]:
        """Give the rotation vector of the whole turn."""
        twist = matmul(self.projector, error)
        parts = jnp.stack([self.share * twist, error - twist, (1 - self.share) * twist])
        first, swing, last = exponential(parts)
        return logarithm(product(product(first, swing), last))

    def undone(self) -> "Twist":
        """Give the inverse of `applied`, to second order in the error."""
        return self._replace(share=1 - self.share)


class SwingTwistChart(ErrorChart):
    """An `ErrorChart` whose offsets from the mean of a belief are each a swing and a twist."""

    def __init__(self, base: ErrorChart, mean: Vector, twists: list[Twist]) -> None:
        super().__init__(base.outer, base.space, base.reference)
        self.mean, self.twists = mean, twists

    def in_base_chart(self, z: Vector) -> Vector:
        """Give the coordinates that the same state has in the ordinary chart."""
        return self._bent(z, self.twists)

    def state(self, z: Vector) -> Vector:
        return super().state(self.in_base_chart(z))

    def coordinates(self, x: Vector) -> Vector:
        return self._bent(super().coordinates(x), [twist.undone() for twist in self.twists])

    def _bent(self, z: Vector, twists: list[Twist]) -> Vector:
        each = iter(twists)

        def bent(error: Float[Array, " 4"], mean: Float[Array, " 4"]) -> Float[Array, " 4"]:
            return jnp.concatenate([error[:1], mean[1:] + next(each).applied(error[1:] - mean[1:])])

        return self.space.replaced(z, bent, z, self.mean)


def swing_twist_chart(
    chart: ErrorChart, belief: Moments, t: Scalar, u: PyTree, observed: Observed, *, updates: bool
) -> SwingTwistChart:
    """Choose the twists for the `observed` channels, which may be about to update the belief."""
    sensors = chart.system.sensors
    noise = diagonal(sensors.measurement_cov(t, belief.mean, u, observed)[0])

    def twist_at(index: int) -> Twist:
        offsets = np.zeros((len(_OFFSETS), len(belief.mean)), belief.mean.dtype)
        angles = np.s_[index + 1 : index + 4]
        offsets[:, angles] = _OFFSETS
        values = jax.vmap(partial(sensors.measurement, t, u=u))(belief.mean[None] + offsets)
        values = sensors.angles.wrap_near(values, values[0])
        usable = observed & jnp.isfinite(values).all(axis=0) & jnp.isfinite(noise)
        H, curvatures = _differences(jnp.where(usable[None], values, 0))
        P, R = belief.cov[angles, angles], jnp.where(usable, noise, 0)
        return _twist(_updated(P, H, R) if updates else P, H, curvatures, R)

    return SwingTwistChart(chart, belief.mean, list(map(twist_at, chart.space.indices)))


def _differences(
    values: Float[Array, "13 ny"],
) -> tuple[Float[Array, "ny 3"], Float[Array, "ny 3 3"]]:
    """Give each channel's gradient and Hessian, from its values at the `_OFFSETS`."""
    ahead, behind = values[1:7] - values[:1], values[7:] - values[:1]
    # The second difference along d is dᵀ B d, which is linear in the symmetric B.
    squares = np.einsum("di,dj->dij", _DIRECTIONS, _DIRECTIONS).reshape(6, 9)
    to_hessian = (np.linalg.pinv(squares) / _PROBE**2).astype(values.dtype)
    hessians = matmul(jnp.asarray(to_hessian), ahead + behind).T.reshape(-1, 3, 3)
    return (ahead - behind)[:3].T / (2 * _PROBE), hessians


def _signal(P: _Matrix3, H: Float[Array, "ny 3"]) -> Float[Array, " ny"]:
    return jnp.sum(matmul(H, P) * H, axis=1)


def _updated(P: _Matrix3, H: Float[Array, "ny 3"], R: Float[Array, " ny"]) -> _Matrix3:
    """Compute (I + P Hᵀ R⁻¹ H)⁻¹ P. An exact sensor counts as a very precise one."""
    R = R + float(jnp.finfo(R.dtype).eps) ** 0.5 * _signal(P, H)
    information = matmul(H.T, reciprocal(R, R > 0)[:, None] * H)
    columns = (np.eye(3, dtype=P.dtype) + matmul(P, information)).T
    adjugate = jnp.cross(jnp.roll(columns, -1, axis=0), jnp.roll(columns, -2, axis=0))
    return matmul(adjugate, P) / jnp.sum(adjugate[0] * columns[0])


def _twist(
    P: _Matrix3, H: Float[Array, "ny 3"], curvatures: Float[Array, "ny 3 3"], R: Float[Array, " ny"]
) -> Twist:
    """Fit a so that the twist changes no channel's slope: B v + (a - ½) H × v = 0, for the axis v.

    Unless one axis is much the least certain, the projector fades to zero, and nothing is twisted.
    """
    shape = P * reciprocal(jnp.trace(P), jnp.trace(P) > 0)
    square = matmul(shape, shape)
    purity = jnp.trace(square)
    projector = square * reciprocal(purity, purity > 0)

    S = R + _signal(P, H)
    crosses = jnp.cross(np.eye(3, dtype=H.dtype)[None], H[:, None, :])
    weighted = reciprocal(S, S > 0)[:, None, None] * jax.vmap(matmul, (0, None))(crosses, projector)
    size = jnp.sum(weighted * crosses)
    fitted = 0.5 - jnp.sum(weighted * curvatures) * reciprocal(size, size > 0)
    share = jnp.where(size > 0, jnp.clip(fitted, 0, 1), 1)

    ramp = jnp.clip((purity - _NO_TWIST) / (_FULL_TWIST - _NO_TWIST), 0, 1)
    return Twist(fusion_barrier(ramp**2 * (3 - 2 * ramp) * projector), fusion_barrier(share))

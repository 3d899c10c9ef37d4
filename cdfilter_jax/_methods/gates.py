"""Gates, which drop outliers from a row. A probability and its complement mean the same."""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import chdtri

from .._compiler import matmul
from .._model.system import System
from .._numerics.arrays import Channels, Flag, FullOrDiagonal, Observed, diagonal
from .._numerics.channels import restrict
from .._numerics.cholesky import ldl
from .._numerics.rounding import underflow
from .measurement import InnovationStatistics, Measurement


def _tail(probability: float) -> float:
    return min(probability, 1 - probability)


class Gates(NamedTuple):
    """The probabilities of a method's `gate` and `joint_gate`, or None where it has none."""

    channel: float | None = None
    joint: float | None = None

    def statistics(
        self, system: System, measurement: Measurement, predicted: Channels, S: FullOrDiagonal
    ) -> InnovationStatistics:
        """Compute the innovation y - ŷ, and put it to the gates."""
        innovation = system.sensors.angles.residual(measurement.y, predicted)
        used = measurement.observed
        if self.channel is not None:
            used = channel_gate(innovation, S, used, self.channel)
        if self.joint is not None:
            used = chi_square_gate(innovation, S, used, self.joint)
        gated = None if self == Gates() else measurement.observed & ~used
        return InnovationStatistics(predicted, innovation, S, used, gated)


def channel_gate(
    innovation: Channels, cov: FullOrDiagonal, used: Observed, probability: float
) -> Observed:
    """Keep the used channels that lie within their own prediction's interval."""
    width = -NormalDist().inv_cdf(_tail(probability) / 2)
    return used & ~(jnp.abs(innovation) > width * jnp.sqrt(diagonal(cov)))


def chi_square_gate(
    innovation: Channels, cov: Float[Array, "ny ny"], used: Observed, probability: float
) -> Observed:
    """Drop the worst of the used channels for as long as eᵀ S⁻¹ e fails the χ² test.

    The worst is the one furthest from what the others predict of it: (S⁻¹ e)ᵢ / √(S⁻¹)ᵢᵢ.
    """
    innovation, cov = lax.stop_gradient((innovation, cov))
    ny, dtype = len(innovation), innovation.dtype
    quantiles = jnp.asarray([np.inf, *chdtri(np.arange(1, ny + 1), _tail(probability))], dtype)
    rounding = ny * float(jnp.finfo(dtype).eps) * diagonal(cov) + underflow(dtype)

    def test(carry: tuple[Observed, Flag]) -> tuple[Observed, Flag]:
        used = carry[0]
        columns = jnp.column_stack([jnp.where(used, innovation, 0), np.eye(ny, dtype=dtype)])
        _, pivots, solved = ldl(restrict(cov, used), columns)
        solved *= lax.rsqrt(jnp.maximum(pivots, rounding))[:, None]
        white, whitener = solved[:, 0], solved[:, 1:]
        fails = jnp.sum(white**2) > quantiles[jnp.sum(used)]
        residuals = jnp.abs(matmul((whitener / jnp.linalg.norm(whitener, axis=0)[None]).T, white))
        worst = jnp.arange(ny) == jnp.argmax(jnp.where(used, residuals, -1))
        return used & ~(fails & worst), fails

    return lax.while_loop(lambda carry: carry[1], test, (used, jnp.array(True)))[0]

"""Draws from a kernel about each particle: for regularisation, and for the guided proposal.

A particle x stands for the kernel N(m + √(1 - b²) (x - m), b² P). The shrinkage keeps the sample's
mean m and covariance P as they are, and the bandwidth b falls as the number of particles grows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compiler import Seed, matmul
from ..._model.system import System
from ..._numerics.arrays import Matrix, Observed, Points, Scalar, Vector, Weights, dense, diagonal
from ..._numerics.channels import decorrelate, log_density, restrict
from ..._numerics.cholesky import cholesky, colour
from ..._numerics.random import standard_normal
from ..._numerics.samples import WeightedParticles
from ..measurement import Measurement

_DEFENSIVE, _DEFENSIVE_QUANTILE = 0.1, -1.2815516  # a fraction, and its normal quantile
_REGULARISE, _GUIDE = 1, 2  # streams of the row's seed


def _kernels(belief: WeightedParticles, points: Points, width: float) -> tuple[Points, Matrix]:
    """Give the kernels' centres and their Cholesky factor, at `width` times Scott's bandwidth."""
    count, n = points.shape
    bandwidth = min(width * count ** (-1 / (n + 4)), 1)
    shrunk = points + ((1 - bandwidth**2) ** 0.5 - 1) * (points - belief.mean[None])
    return shrunk, bandwidth * cholesky(belief.cov)


def regularised(belief: WeightedParticles, copies: Points, width: float, seed: Seed) -> Points:
    """Draw from the kernel of each of the copies, which were resampled from the belief."""
    centres, L = _kernels(belief, copies, width)
    return centres + matmul(L, standard_normal(seed, _REGULARISE, *copies.T.shape, copies.dtype)).T


def guided_draw(
    system: System, belief: WeightedParticles, measurement: Measurement, used: Observed, seed: Seed
) -> tuple[Points, Weights]:
    """Draw from each kernel given the measurement, and give the log importance ratios.

    The proposal is the Kalman update of the kernel, with h linearised across it. It is a defensive
    mixture: a tenth of the particles ignore the measurement, which bounds the ratio however wrong
    that update is.
    """
    t, u, y, *_ = measurement
    centres, L = _kernels(belief, belief.particles, 1)
    (count, n), ny = centres.shape, len(used)
    offsets = jnp.vstack([jnp.zeros_like(L[:1]), L.T, -L.T])

    def propose(centre: Vector, white: Float[Array, " n+ny+1"]) -> tuple[Vector, Scalar]:
        # The state is centre + L ξ, where ξ is standard normal under the kernel.
        z = jax.vmap(system.sensors.measurement, (None, 0, None))(t, centre[None] + offsets, u)
        z = jnp.where(used[None], system.sensors.angles.wrap_near(z, z[0]), 0)
        H = (z[1 : n + 1] - z[n + 1 :]).T / 2
        second_differences = (z[1 : n + 1] + z[n + 1 :]) / 2 - z[:1]
        innovation = system.sensors.angles.residual(y, z[0]) - jnp.sum(second_differences, axis=0)
        R = restrict(system.sensors.measurement_cov(t, centre, u, used)[0], used)
        # The linearisation error counts as noise, or a precise sensor would aim the draw amiss.
        error_variances = 2 * jnp.sum(second_differences**2, axis=0)
        R += error_variances if R.ndim == 1 else dense(error_variances)
        # A channel without noise has no density here. One that neither has a slope nor shares its
        # noise says nothing, and its outlier would swamp the other channels' log odds.
        says_more = jnp.any(H != 0, axis=1) | (jnp.count_nonzero(dense(R), axis=1) > 1)
        guides = used & (diagonal(dense(R)) > 0) & says_more

        # A draw from the kernel is corrected by the gain, for a measurement simulated from it.
        unguided = white[:n]
        simulated = matmul(H, unguided) + colour(R, white[n:-1, None])[:, 0]
        columns = jnp.column_stack([innovation, innovation - simulated, H])
        s, solved = decorrelate(matmul(H, H.T) + dense(R), guides, columns)
        correction = matmul(solved[:, 2:].T, solved[:, 1] / s)
        draw = unguided + jnp.where(white[-1] < _DEFENSIVE_QUANTILE, 0, correction)

        r, residuals = decorrelate(R, guides, (innovation - matmul(H, draw))[:, None])
        log_odds = log_density(residuals[:, 0], r, guides) - log_density(solved[:, 0], s, guides)
        mixture = jnp.logaddexp(float(np.log(_DEFENSIVE)), float(np.log1p(-_DEFENSIVE)) + log_odds)
        return centre + matmul(L, draw), -mixture

    white = standard_normal(seed, _GUIDE, n + ny + 1, count, centres.dtype)
    return jax.vmap(propose, (0, 1))(centres, white)

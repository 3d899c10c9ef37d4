"""Moves of particles within a small kernel: blind after resampling, or guided by a measurement.

A particle x stands for N(m + √(1 - b²) (x - m), b² P). The shrinkage keeps the cloud's mean m and
covariance P as they are, and the bandwidth b falls as the count grows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.kalman import Channels, Observed, log_density, restrict, whiten
from .._numerics.linalg import Matrix, Scalar, Vector, colour, dense, matmul, root
from .._numerics.sampling import Cloud, Points, Seed, Weights, standard_normal
from .._problem.system import System
from .base import Reading

_BLIND_SHARE, _BLIND_BELOW = 0.1, -1.2815516  # and the normal quantile of that share
_JITTER, _GUIDE = 1, 2  # streams of the row's seed


def _kernels(cloud: Cloud, points: Points, width: float) -> tuple[Points, Matrix]:
    """The kernels' centres and their common factor, at `width` times Scott's bandwidth."""
    count, n = points.shape
    bandwidth = min(width * count ** (-1 / (n + 4)), 1)
    shrunk = points + ((1 - bandwidth**2) ** 0.5 - 1) * (points - cloud.mean[None])
    return shrunk, bandwidth * root(cloud.cov)


def jittered(cloud: Cloud, points: Points, width: float, seed: Seed) -> Points:
    """A draw from the kernel of each of the points, which were resampled from the cloud."""
    centres, factor = _kernels(cloud, points, width)
    return centres + matmul(factor, standard_normal(seed, _JITTER, *points.T.shape, points.dtype)).T


def guided(
    system: System,
    cloud: Cloud,
    reading: Reading,
    used: Observed,
    seed: Seed,
) -> tuple[Points, Weights]:
    """A draw from each kernel given the reading, and the log of its density over the proposal's.

    The proposal is the Kalman update of the kernel, with h linearised across it. A tenth of the
    particles ignore the reading, which bounds the ratio however wrong that update is.
    """
    centres, factor = _kernels(cloud, cloud.particles, 1)
    (count, n), ny = centres.shape, len(used)
    offsets = jnp.vstack([jnp.zeros_like(factor[:1]), factor.T, -factor.T])

    def propose(centre: Vector, white: Float[Array, " n+ny+1"]) -> tuple[Vector, Scalar]:
        values = jax.vmap(system.measurement, (None, 0, None))(
            reading.t, centre[None] + offsets, reading.u
        )
        values = jnp.where(used[None], system.near(values, values[0]), 0)
        slopes = (values[1 : n + 1] - values[n + 1 :]).T / 2
        bends = (values[1 : n + 1] + values[n + 1 :]) / 2 - values[:1]
        miss: Channels = system.near(reading.y, values[0]) - values[0] - jnp.sum(bends, axis=0)
        noise = restrict(system.measurement_cov(reading.t, centre, reading.u, used)[0], used)
        # What the line misses counts as noise, or a precise sensor would aim the draw beside it.
        curvature = 2 * jnp.sum(bends**2, axis=0)
        noise += curvature if noise.ndim == 1 else dense(curvature)
        blind = white[:n]
        # A blind draw, corrected by the gain for the error in its own simulated reading.
        simulated = matmul(slopes, blind) + colour(noise, white[n:-1, None])[:, 0]
        columns = jnp.column_stack([miss, miss - simulated, slopes])
        variances, solved = whiten(matmul(slopes, slopes.T) + dense(noise), used, columns)
        pull = matmul(solved[:, 2:].T, solved[:, 1] / variances)
        draw = blind + jnp.where(white[-1] < _BLIND_BELOW, 0, pull)
        own, left = whiten(noise, used, (miss - matmul(slopes, draw))[:, None])
        odds = log_density(left[:, 0], own, used) - log_density(solved[:, 0], variances, used)
        mixture = jnp.logaddexp(float(np.log(_BLIND_SHARE)), float(np.log1p(-_BLIND_SHARE)) + odds)
        return centre + matmul(factor, draw), -mixture

    white = standard_normal(seed, _GUIDE, n + ny + 1, count, centres.dtype)
    return jax.vmap(propose, (0, 1))(centres, white)

"""The density of a measurement at each particle."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compiler import fusion_barrier, with_one_sided_derivatives
from ..._model.status import Cause, Code, first_cause
from ..._model.system import System
from ..._numerics.arrays import Flag, Observed, Points, Vector, Weights, row_at
from ..._numerics.channels import decorrelate, log_density
from ..measurement import Measurement

_TYPICAL = 8  # particles


def log_densities(
    system: System,
    particles: Points,
    z: Float[Array, "count ny"],
    measurement: Measurement,
    used: Observed,
) -> tuple[Weights, Code]:
    """Compute log p(y | x) at each particle, where h(x) = z."""
    t, u, y, *_ = measurement
    if system.sensors.has_density:
        # With one stand-in for a missing y, the terms in y alone are computed once for all.
        stand_in = z[0]
        density = with_one_sided_derivatives(
            lambda x: system.sensors.log_density(t, x, u, y, used, stand_in),
            probes=lambda: _probes(particles),
        )
        densities = fusion_barrier(jax.vmap(density)(particles))
        best = row_at(particles, jnp.argmax(densities).astype(np.int32))
        return densities, first_cause(
            (jnp.all(densities < jnp.inf), Cause.LOG_DENSITY),
            (system.is_possible(t, best, u, y, used), Cause.IMPOSSIBLE),
        )

    def gaussian(x: Vector, z: Float[Array, "count ny"]) -> tuple[Weights, Flag]:
        """Weigh some values of h by the noise at x."""
        R = system.sensors.measurement_cov(t, x, u, used)[0]
        variances, residuals = decorrelate(
            R, used, jax.vmap(system.sensors.angles.residual, (None, 0), 1)(y, z)
        )
        densities = jax.vmap(log_density, (1, None, None))(residuals, variances, used)
        return densities, jnp.all(variances > 0)

    if system.depends_on_state("measurement_cov", t, particles[0], u):
        densities, noisy = jax.vmap(gaussian)(particles, z[:, None])
    else:
        densities, noisy = gaussian(particles[0], z)
    return densities.ravel(), first_cause((jnp.all(noisy), Cause.EXACT_SENSOR))


def _probes(particles: Points) -> tuple[Points, Weights]:
    """Pick a few particles, and those with each state's least and greatest value."""
    extremes = (particles[pick(particles, axis=0)] for pick in (jnp.argmin, jnp.argmax))
    points = jnp.vstack([particles[:: max(len(particles) // _TYPICAL, 1)], *extremes])
    return points, jnp.zeros(len(points), points.dtype)

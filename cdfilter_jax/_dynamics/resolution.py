"""How short an error-controlled step must be, so that it cannot pass over a pulse in time."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._compiler import highest_frequency, is_trigonometric_polynomial, reads
from .._data.checks import working_dtype
from .._data.time import Interval
from .._model.system import System
from .._numerics.arrays import Scalar
from .._solvers.base import Resolution

# The longest steps for moments and for paths, as fractions of the interval. A wave needs only that
# the stages of a step do not all fall in one phase of it. Anything else may hide a pulse, and the
# stages of a step for moments lie at most 0.6 of it apart, while those for a path lie at its ends.
_WITHOUT_TIME = 1.0, 1.0
_WITH_WAVES = 0.618034, 1.0
_WITH_PULSES = 1 / 32, 1 / 64


def resolution_of(system: System, interval: Interval, *, paths: bool) -> Resolution:
    """Choose the longest step by how the drift and the diffusion read t."""
    x, equation = jnp.zeros(system.size, working_dtype()), system.equation

    def dynamics(t: Scalar) -> tuple[Array, Array]:
        return equation.drift(t, x, interval.u), equation.diffusion(t, x, interval.u)

    def frequency() -> Scalar:
        ends = jnp.stack([interval.start, interval.end])  # a chirp is fastest at one of them
        return jnp.max(jax.vmap(partial(highest_frequency, dynamics))(ends))

    if not reads(dynamics, interval.start):
        return Resolution(_WITHOUT_TIME[paths], system.refinement)
    if is_trigonometric_polynomial(dynamics, interval.start):
        return Resolution(_WITH_WAVES[paths], system.refinement, frequency)
    return Resolution(_WITH_PULSES[paths], system.refinement)

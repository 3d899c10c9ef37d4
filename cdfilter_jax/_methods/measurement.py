"""What goes into a measurement update, and what comes out of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._model.status import Cause, Code, first_cause, passed
from .._numerics.arrays import Channels, FullOrDiagonal, Observed, Scalar, all_finite
from .._numerics.moments import Belief


class Measurement(NamedTuple):
    """One row's measurement y, at the time t under the input u. y is zero where not `observed`.

    Unless `full_cov` is set, a method may report just the diagonal of the innovation covariance.
    """

    t: Scalar
    u: PyTree
    y: Channels
    observed: Observed
    full_cov: bool = False


class InnovationStatistics(NamedTuple):
    """The predicted measurement ŷ, the innovation y - ŷ, and its covariance S.

    The channels that are `used` were observed, and have passed any gate. Those that a gate
    dropped are `gated`, which is None without one.
    """

    predicted: Channels
    innovation: Channels
    cov: FullOrDiagonal
    used: Observed
    gated: Observed | None


class UpdateResult(NamedTuple):
    """What a measurement update found. Only a method that resamples has the last three fields.

    Attributes:
        code: the cause of a failure, or zero.
        before_resampling: the weighted particles.
        ancestors: for each new particle, the index of the weighted one that it is a copy of.
    """

    statistics: InnovationStatistics
    log_likelihood: Scalar
    code: Code
    effective_size: Scalar | None = None
    before_resampling: Belief | None = None
    ancestors: Int[Array, " count"] | None = None


def update_cause(
    measurement: Measurement, values: Float[Array, "count ny"], code: Code, log_likelihood: Scalar
) -> Code:
    """Find why an update is unusable, if it is, given h's `values` and the `code` so far."""
    return first_cause(
        (all_finite(jnp.where(measurement.observed[None], values, 0)), Cause.MEASUREMENT),
        passed(code),
        (jnp.isfinite(log_likelihood), Cause.NO_DENSITY),
    )

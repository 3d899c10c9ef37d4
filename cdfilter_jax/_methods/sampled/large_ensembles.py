"""The analysis for more channels than members, and the local analysis."""

import jax.numpy as jnp

from ..._model.status import Cause, Code, first_cause
from ..._numerics.arrays import FullOrDiagonal, Observed, Scalar, dense, diagonal
from ..._numerics.ensemble_analysis import EnsembleTransform, ObservationEnsemble
from ..._numerics.ensemble_space import (
    ensemble_space_analysis,
    local_analysis,
    low_rank_log_density,
    whitened,
)
from .localization import GaspariCohn


def analyse_among_members(
    seen: ObservationEnsemble,
    R: FullOrDiagonal,
    used: Observed,
    localization: GaspariCohn | None,
    n: int,
) -> tuple[EnsembleTransform, Scalar, Code]:
    """Find the transform for n states and the log-likelihood, without forming the gain or S."""
    seen, variances = whitened(seen, R, used)
    log_likelihood = low_rank_log_density(seen, variances, used)
    checks = [(jnp.all(variances > 0), Cause.ANALYSIS)]
    if localization is None:
        weights = ensemble_space_analysis(seen)
    else:
        neighbours, tapers = localization._for(n, len(used))
        weights = local_analysis(seen, neighbours, tapers.astype(variances.dtype))
        independent = R.ndim == 1 or jnp.all(dense(diagonal(R)) == R)
        checks.append((jnp.asarray(independent), Cause.CORRELATED))
    return EnsembleTransform(weights), log_likelihood, first_cause(*checks)

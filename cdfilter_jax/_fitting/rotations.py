"""The errors of an estimate that has quaternions, as rotations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._inference.results import Estimate
from .._numerics.arrays import Matrix, Vector, transformed_cov
from .._numerics.space import SpaceWithQuaternions

_Table = Float[np.ndarray, "N n"]


def as_rotations(
    space: SpaceWithQuaternions, estimate: Estimate, truth: _Table
) -> tuple[_Table, _Table, Float[np.ndarray, "N n n"]]:
    """Give the errors mean ⊟ truth, the same with each whole angle, and their covariances.

    A quaternion's first entry is NaN in the first table, and holds the whole angle in the second.
    """
    if estimate.cov is None:
        raise ValueError(
            'Attitudes are compared by their whole covariance, so leave `keep="std"` out.'
        )

    def error_cov(mean: Vector, cov: Matrix) -> Matrix:
        return transformed_cov(jax.jacfwd(space.minus)(mean, mean), cov)

    cov = np.asarray(jax.jit(jax.vmap(error_cov))(estimate.mean, estimate.cov), float)
    rotations = jax.jit(space.minus)(estimate.mean, jnp.asarray(truth, estimate.mean.dtype))
    errors = np.where(space.mask(truth.shape[1]), rotations, np.asarray(estimate.mean) - truth)
    totals = errors.copy()
    for index in space.indices:
        totals[:, index] = np.linalg.norm(errors[:, index + 1 : index + 4], axis=1)
        errors[:, index] = np.nan
    return errors, totals, cov

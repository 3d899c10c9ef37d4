"""BlackJAX's No-U-Turn Sampler, for a filter whose likelihood has a gradient.

The inverse mass matrix Σ is the one that solves Σ Cov(∇) Σ = Cov(z) over a window's draws z and
their gradients ∇. For a Gaussian posterior that is its covariance, exactly and after very few
draws, so a short warm-up will do.
"""

from typing import final

import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, nuts
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._numerics.arrays import Flag, select
from .sampler import Draw, Sampler
from .target import Target

_Metric = Float[np.ndarray, "size *size_again"]

MOST_DOUBLINGS = 10
_MOST_DENSE = 200  # numbers, above which the matrix is diagonal
_DRAWS_FOR_DENSE = 3  # distinct ones, for each number
_SHRINKAGE = 1e-5
_UNREACHABLE = 1e30  # a log density, from which any step diverges


@final
class Nuts(Sampler):
    """NUTS with the inverse mass matrix Σ, which is its `shape`."""

    def first_shape(self, size: int) -> _Metric:
        return np.eye(size) if size <= _MOST_DENSE else np.ones(size)

    def refitted(self, shape: _Metric, step_size: float, window: Draw) -> tuple[_Metric, float]:
        z, gradients = np.asarray(window.position, float), np.asarray(window.gradient, float)
        distinct, size = len(np.unique(z[:, 0])), z.shape[1]
        with np.errstate(all="ignore"):
            scales = np.sqrt(z.std(axis=0) / gradients.std(axis=0))
        if distinct < _DRAWS_FOR_DENSE:
            return shape, step_size
        # Where the gradient has not changed, the draws' own spread must do.
        scales = np.where(np.isfinite(scales) & (scales > 0), scales, z.std(axis=0))
        scales = np.where(scales > 0, scales, 1)
        if shape.ndim == 1:
            return scales**2, step_size
        if distinct < _DRAWS_FOR_DENSE * size:
            return np.diag(scales**2), step_size
        correlation = _geometric_mean(_shrunk_cov(z / scales), _shrunk_cov(gradients * scales))
        return correlation * np.outer(scales, scales), step_size

    def step(
        self,
        target: Target,
        last: Draw,
        key: PRNGKeyArray,
        shape: Float[Array, "size *size_again"],
        step_size: Float[Array, ""],
        early: Bool[Array, ""],
    ) -> Draw:
        # A trajectory that diverges at once has evaluated its one position, and ends there.
        evaluates = step_size == 0
        density = jnp.where(evaluates, _UNREACHABLE, last.log_density)
        start = hmc.HMCState(last.position, density, jnp.where(evaluates, 0, last.gradient))
        state, info = nuts.build_kernel()(
            key, start, lambda x: target.log_density(x, key), step_size, shape, MOST_DOUBLINGS
        )
        left, right = (
            hmc.HMCState(end.position, end.logdensity, end.logdensity_grad)
            for end in (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
        )
        state = select(evaluates, select(left.logdensity == _UNREACHABLE, right, left), state)
        failed = _has_failed(left) | _has_failed(right)
        return Draw(
            position=state.position,
            log_density=state.logdensity,
            gradient=state.logdensity_grad,
            acceptance=info.acceptance_rate,
            diverged=info.is_divergent & ~failed,
            saturated=(info.num_trajectory_expansions == MOST_DOUBLINGS) & ~info.is_turning,
            failed=failed,
            failed_at=select(_has_failed(left), left.position, right.position),
            evaluations=info.num_integration_steps,
            energy=info.energy,
        )


def _has_failed(end: hmc.HMCState) -> Flag:
    has_gradient = jnp.isfinite(jnp.asarray(end.logdensity_grad)).all()
    return jnp.isnan(end.logdensity) | ((end.logdensity > -jnp.inf) & ~has_gradient)


def _shrunk_cov(values: Float[np.ndarray, "draws size"]) -> _Metric:
    cov = np.atleast_2d(np.cov(values.T))
    return cov + _SHRINKAGE * np.diag(np.where(np.diag(cov) > 0, np.diag(cov), 1 / _SHRINKAGE))


def _geometric_mean(cov: _Metric, precision: _Metric) -> _Metric:
    """Solve Σ precision Σ = cov."""

    def power(matrix: _Metric, exponent: float) -> _Metric:
        values, vectors = np.linalg.eigh(matrix)
        return (
            vectors * np.maximum(values, np.finfo(float).eps * values[-1]) ** exponent @ vectors.T
        )

    root, inverse_root = power(precision, 0.5), power(precision, -0.5)
    return inverse_root @ power(root @ cov @ root, 0.5) @ inverse_root

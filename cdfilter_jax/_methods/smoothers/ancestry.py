"""The particle smoother, which traces each particle back through its ancestors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._compiler import Seed
from ..._model.status import Code, first_cause
from ..._model.system import System
from ..._numerics.arrays import Flag, Points, Weights, select
from ..._numerics.samples import WeightedParticles, multinomial_resample
from ..._numerics.smoother_gain import regressed_back
from .base import FilterStep, SmoothedEstimate, Smoother


class _Lineage(NamedTuple):
    """The last row's particles and weights, traced back to a row, with their indices in it.

    `drawn` are the particles whose paths are returned. If no measurement follows a row, it
    `is_last`, and the filter's own sample stands.
    """

    points: Points
    indices: Int[Array, " count"]
    log_weights: Weights
    drawn: Int[Array, " paths"]
    is_last: Flag


@dataclass(frozen=True)
class AncestrySmoother(Smoother):
    """A backward pass along the particles' genealogy, which needs no transition density.

    If the filter `perturbs` its particles at a row, each perturbation is carried back to the
    ancestors by linear regression. Otherwise a path would forget its past at every such row.
    """

    system: System
    paths: int
    perturbs: bool

    def start(self, last: FilterStep, seed: Seed) -> _Lineage:
        particles, log_weights, *_ = last.filtered
        drawn = multinomial_resample(seed, jnp.exp(log_weights), self.paths)
        indices = jnp.arange(len(particles), dtype=np.int32)
        return _Lineage(particles, indices, log_weights, drawn, jnp.array(True))

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: Any, seed: Seed
    ) -> tuple[Callable[[_Lineage], _Lineage], Code]:
        particles, predicted = before.filtered.particles, after.predicted.particles

        def step(later: _Lineage) -> _Lineage:
            indices = after.ancestors[later.indices]
            points = particles[indices]
            if self.perturbs:
                perturbations = later.points - predicted[indices]
                weights = jnp.exp(before.filtered.log_weights)
                points += regressed_back(perturbations, particles, predicted, weights)
            is_last = later.is_last & ~after.measured
            return later._replace(points=points, indices=indices, is_last=is_last)

        return step, first_cause()

    def estimate(self, step: FilterStep, carried: _Lineage) -> SmoothedEstimate:
        points, weights = self.system.bounds.clip(carried.points), jnp.exp(carried.log_weights)
        inherited = jnp.zeros_like(weights).at[step.ancestors[carried.indices]].add(weights)
        traced = WeightedParticles.of(points, carried.log_weights)
        belief = select(carried.is_last, step.before_resampling, traced)
        paths = points[carried.drawn] if self.paths else None
        return SmoothedEstimate(belief, paths, 1 / jnp.sum(inherited**2))

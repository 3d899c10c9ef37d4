"""The two smoothers of an ensemble. Neither needs a transition density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compiler import Seed
from ..._data.checks import working_dtype
from ..._model.status import Code, first_cause
from ..._model.system import System
from ..._numerics.arrays import Points, Scalar
from ..._numerics.ensemble_analysis import EnsembleTransform
from ..._numerics.ensemble_space import random_rotation
from ..._numerics.moments import centred
from ..._numerics.samples import Ensemble
from ..._numerics.smoother_gain import regressed_back
from ..measurement import Measurement, UpdateResult
from .base import FilterStep, SmoothedEstimate, Smoother

_Transform = Float[Array, "*n count count"]


@dataclass(frozen=True)
class EnsembleRauchTungStriebel(Smoother):
    """The ensemble Rauch–Tung–Striebel smoother, for more members than states.

    xᵢ ← xᵢ + J (smoothed xᵢ' - predicted xᵢ'), where J regresses the members on their predictions.
    """

    system: System
    paths: int
    inflation: Scalar | None

    def start(self, last: FilterStep, seed: Seed) -> Points:
        return last.filtered.members

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: Any, seed: Seed
    ) -> tuple[Callable[[Points], Points], Code]:
        members, predicted = before.filtered.members, after.predicted.members
        equal = jnp.full(len(members), 1 / len(members), members.dtype)

        def step(later: Points) -> Points:
            if self.inflation is not None:  # or each row's would pile up on the rows before it
                later += jnp.where(after.measured, 1 / self.inflation - 1, 0) * centred(later)
            return members + regressed_back(later - predicted, members, predicted, equal)

        return step, first_cause()

    def estimate(self, step: FilterStep, carried: Points) -> SmoothedEstimate:
        return _estimate(self.system, carried, self.paths)


@dataclass(frozen=True)
class EnsembleKalmanSmoother(Smoother):
    """The ensemble Kalman smoother, in which each analysis transforms the earlier members as well.

    The transforms are multiplied up backwards, so the cost is linear in the rows. `analyse` is the
    filter's analysis, which is done again for each row.
    """

    system: System
    paths: int
    analyse: Callable[[Ensemble, Measurement, Seed], tuple[EnsembleTransform, UpdateResult]]
    local: bool
    rotate: bool

    def start(self, last: FilterStep, seed: Seed) -> _Transform:
        count, n = last.filtered.members.shape
        shape = (n, count, count) if self.local else (count, count)
        return jnp.broadcast_to(jnp.eye(count, dtype=working_dtype()), shape)

    def backward_step(
        self, before: FilterStep, after: FilterStep, dynamics: Any, seed: Seed
    ) -> tuple[Callable[[_Transform], _Transform], Code]:
        matrix = self._transform_at(after)
        # Rows that sum to one carry the mean along, so that these matrices compose.
        matrix += (1 - jnp.sum(matrix, axis=-1, keepdims=True)) / matrix.shape[-1]

        def step(later: _Transform) -> _Transform:
            return jnp.where(after.measured, jnp.matmul(later, matrix, precision="highest"), later)

        return step, first_cause()

    def estimate(self, step: FilterStep, carried: _Transform) -> SmoothedEstimate:
        members = step.filtered.members
        anomalies = centred(members)
        members = members - anomalies + EnsembleTransform(carried).increments(anomalies)
        return _estimate(self.system, members, self.paths)

    def _transform_at(self, step: FilterStep) -> _Transform:
        """Find the matrix, or one for each state, that took a row's anomalies to its members."""
        measurement = step.measurement._replace(full_cov=False)  # the stored flag is an array
        analyse = partial(self.analyse, step.predicted, measurement, step.seed)
        transform = self.system.with_nan_safe_gradient(
            measurement.t, measurement.u, lambda: analyse()[0].matrix()
        )
        count, axes = len(step.predicted.members), (None,) * (transform.ndim - 2)
        matrix = transform + np.eye(count, dtype=working_dtype())[axes]
        if self.rotate:
            rotation = random_rotation(step.seed, matrix, count)
            matrix = jnp.einsum("ij,...jk->...ik", rotation, matrix, precision="highest")
        return matrix


def _estimate(system: System, members: Points, paths: int) -> SmoothedEstimate:
    if paths > len(members):
        raise ValueError(f"`paths` must be at most the {len(members)} members; got {paths}.")
    members = system.bounds.clip(members)
    return SmoothedEstimate(Ensemble.of(members), members[:paths] if paths else None)

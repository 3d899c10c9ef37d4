"""Backward passes over samples. None of them needs a transition density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.backward import regression
from .._numerics.ensemble import Mixing
from .._numerics.linalg import Flag, Scalar, matmul
from .._numerics.sampling import (
    Cloud,
    Ensemble,
    Points,
    Seed,
    Weights,
    centred,
    independent_draws,
    weighted_moments,
)
from .._problem.status import Code, first_cause
from .._problem.system import System
from .._problem.time import Interval
from .base import Hindsight, Record, Smoother

Recombination = Float[Array, "*n count count"]


def _carried_back(misses: Points, before: Points, after: Points, weights: Weights) -> Points:
    """Changes in the states `after`, as changes in those `before`, by linear regression."""
    n, joint = before.shape[1], weighted_moments(jnp.hstack([before, after]), weights).cov
    return matmul(misses, regression(joint[n:, :n], joint[n:, n:], joint[:n, :n]).T)


def _view(system: System, members: Points, paths: int) -> Hindsight:
    if paths > len(members):
        raise ValueError(f"`paths` must be at most the {len(members)} members; got {paths}.")
    members = system.bounds.clip(members)
    return Hindsight(Ensemble.of(members), members[:paths] if paths else None)


@dataclass(frozen=True)
class RegressionSmoother(Smoother):
    """The ensemble Rauch–Tung–Striebel smoother, for more members than states.

    xᵢ ← xᵢ + J (smoothed xᵢ' - predicted xᵢ'), where J regresses the members on their predictions.
    """

    system: System
    paths: int
    inflation: Scalar | None

    def last(self, record: Record, seed: Seed) -> Points:
        return record.belief.members

    def link(
        self, before: Record, after: Record, interval: Interval, seed: Seed
    ) -> tuple[Callable[[Points], Points], Code]:
        members, predicted = before.belief.members, after.predicted.members
        equal = jnp.full(len(members), 1 / len(members), members.dtype)

        def back(later: Points) -> Points:
            if self.inflation is not None:  # or each row's would pile up on the rows before it
                later += jnp.where(after.measured, 1 / self.inflation - 1, 0) * centred(later)
            return members + _carried_back(later - predicted, members, predicted, equal)

        return back, first_cause()

    def view(self, record: Record, later: Points) -> Hindsight:
        return _view(self.system, later, self.paths)


@dataclass(frozen=True)
class MixingSmoother(Smoother):
    """The ensemble Kalman smoother: each analysis recombines the earlier members as well.

    The recombinations are multiplied up backwards, so the cost is linear in the rows.
    """

    system: System
    paths: int
    recombination: Callable[[Record], Recombination]
    local: bool

    def last(self, record: Record, seed: Seed) -> Recombination:
        count, n = record.belief.members.shape
        shape = (n, count, count) if self.local else (count, count)
        return jnp.broadcast_to(jnp.eye(count, dtype=self.system.dtype), shape)

    def link(
        self, before: Record, after: Record, interval: Interval, seed: Seed
    ) -> tuple[Callable[[Recombination], Recombination], Code]:
        matrix = self.recombination(after)
        # Rows that sum to one carry the mean along, so that these matrices compose.
        matrix += (1 - jnp.sum(matrix, axis=-1, keepdims=True)) / matrix.shape[-1]

        def back(later: Recombination) -> Recombination:
            return jnp.where(after.measured, jnp.matmul(later, matrix, precision="highest"), later)

        return back, first_cause()

    def view(self, record: Record, later: Recombination) -> Hindsight:
        members = record.belief.members
        anomalies = centred(members)
        return _view(self.system, members - anomalies + Mixing(later).shifts(anomalies), self.paths)


class _Lineage(NamedTuple):
    """The last row's particles and weights, traced back to a row, with their places in it.

    If no measurement follows a row, it `is_last`, and the filter's own sample stands.
    """

    points: Points
    places: Int[Array, " count"]
    log_weights: Weights
    drawn: Int[Array, " paths"]
    is_last: Flag


@dataclass(frozen=True)
class AncestrySmoother(Smoother):
    """Traces each particle back through its parents.

    If the filter `moves` particles at a row, each move is carried back to the ancestors by linear
    regression. Otherwise a path would forget its past at every such row.
    """

    system: System
    paths: int
    moves: bool

    def last(self, record: Record, seed: Seed) -> _Lineage:
        particles, log_weights, *_ = record.belief
        drawn = independent_draws(seed, jnp.exp(log_weights), self.paths)
        places = jnp.arange(len(particles), dtype=np.int32)
        return _Lineage(particles, places, log_weights, drawn, jnp.array(True))

    def link(
        self, before: Record, after: Record, interval: Interval, seed: Seed
    ) -> tuple[Callable[[_Lineage], _Lineage], Code]:
        particles, predicted = before.belief.particles, after.predicted.particles

        def back(later: _Lineage) -> _Lineage:
            places = after.parents[later.places]
            points = particles[places]
            if self.moves:
                misses = later.points - predicted[places]
                weights = jnp.exp(before.belief.log_weights)
                points += _carried_back(misses, particles, predicted, weights)
            is_last = later.is_last & ~after.measured
            return later._replace(points=points, places=places, is_last=is_last)

        return back, first_cause()

    def view(self, record: Record, later: _Lineage) -> Hindsight:
        points, weights = self.system.bounds.clip(later.points), jnp.exp(later.log_weights)
        shares = jnp.zeros_like(weights).at[record.parents[later.places]].add(weights)
        traced = Cloud.of(points, later.log_weights)
        cloud = jax.tree.map(lambda a, b: jnp.where(later.is_last, a, b), record.weighed, traced)
        return Hindsight(cloud, points[later.drawn] if self.paths else None, 1 / jnp.sum(shares**2))

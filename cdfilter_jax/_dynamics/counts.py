"""Hands a sample of states to `_solvers/counts.py`, which draws reactions in whole numbers."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._compiler import Block, Seed, in_blocks, threefry, with_pathwise_derivative
from .._data.checks import working_dtype
from .._data.time import Interval
from .._model.status import Cause, Code, first_cause
from .._numerics.arrays import Flag, Points, Scalar
from .._numerics.binomial import fraction_of
from .._numerics.random import draw_counters, numbered_seed, split_seed
from .._solvers.base import TIME_UPDATE
from .._solvers.counts import Columns, Network, Rates, euler_multinomial_paths, exact_paths
from .base import SampledDynamics
from .breakpoints import breakpoint_checks, breakpoints_of, in_pieces
from .langevin import LangevinEquation

_PILOT_FROM = 256  # paths
_NO_DERIVATIVE = (
    'Paths with `noise="counts"` are whole numbers, so their derivative is not the likelihood\'s. '
    "Differentiate a Gaussian filter, or use `fit` without an `optimizer` and with at most 20 "
    "parameters, or `posterior`."
)


@dataclass(frozen=True)
class Counts(SampledDynamics):
    """Paths in whole numbers: in so many Euler-multinomial `steps`, or else exact."""

    changes: Float[np.ndarray, "reactions n"]
    max_events: int
    steps: int | None

    @property
    def _reacting(self) -> Bool[np.ndarray, "1 n"]:
        return self.changes.any(axis=0)[None]

    def sample(
        self, points: Points, seed: Seed, sharding: NamedSharding | None = None
    ) -> tuple[Points, Code]:
        draw = partial(self._paths, points, seed, sharding)
        ends, ended = with_pathwise_derivative(draw, _NO_DERIVATIVE)
        largest = 2 / float(jnp.finfo(points.dtype).eps)
        too_large = self._reacting & ((points >= largest) | (ends >= largest))
        checks = (~jnp.any(too_large), Cause.COUNT_TOO_LARGE), (ended, Cause.TOO_MANY_EVENTS)
        code = first_cause(*checks)
        # NaN ends every later row at once. If no time passes, the caller keeps its own points.
        return jnp.where(code == 0, ends, jnp.nan), code

    def _interval_checks(self) -> list[tuple[Flag, Cause]]:
        return breakpoint_checks(self.system, self.interval)

    def _paths(
        self, points: Points, seed: Seed, sharding: NamedSharding | None
    ) -> tuple[Points, Flag]:
        rounding_seed, seed = split_seed(seed, 2)
        points = self._whole(points, rounding_seed)
        if self.steps is None:
            return self._exact(points, seed, sharding)

        def cross(piece: Interval, points: Points, number: Int[Array, ""], *_: Any) -> PyTree:
            network, piece_seed = self._network(piece), numbered_seed(seed, number)

            def sample_block(points: Points, block: Block) -> Points:
                assert self.steps is not None
                counters = draw_counters(len(network.changes), len(points), block)
                return euler_multinomial_paths(
                    network, points.T, piece_seed, counters, self.steps
                ).T

            return in_blocks(sample_block, points, sharding), jnp.array(True)

        if (breakpoints := breakpoints_of(self.system, self.interval.u)) is None:
            return cross(self.interval, points, jnp.zeros((), np.int32))
        return in_pieces(cross, points, self.interval, breakpoints)

    def _exact(
        self, points: Points, seed: Seed, sharding: NamedSharding | None
    ) -> tuple[Points, Flag]:
        network, most = self._network(self.interval), self.max_events

        def sample_block(points: Points, block: Block) -> Points:
            counters = draw_counters(1, len(points), block)[0]
            ends, ended = exact_paths(network, points.T, seed, counters, most)
            return jnp.where(ended[:, None], ends.T, -jnp.inf)

        # One path goes ahead, so that a hopeless run does not take every path to the limit.
        pilot = points[:1]
        if len(points) >= _PILOT_FROM:
            pilot = sample_block(pilot, (np.uint32(0), np.uint32(len(points))))
        hopeful = pilot[0, 0] != -jnp.inf
        ends = in_blocks(sample_block, jnp.where(hopeful, points, jnp.nan), sharding)
        return ends, hopeful & ~jnp.any(ends == -jnp.inf)

    def _whole(self, points: Points, seed: Seed) -> Points:
        """Round at random, which keeps the mean, what an analysis or a jump has left in parts."""
        block = np.uint32(0), np.uint32(len(points))
        bits = threefry(seed, np.uint32(0), draw_counters(points.shape[1], len(points), block))[0]
        below = jnp.floor(points)
        rounded = below + (fraction_of(bits.T, points.dtype) < points - below).astype(points.dtype)
        return jnp.where(self._reacting, rounded, points)

    def _network(self, interval: Interval) -> Network:
        system, free = self.system, self.system.without_bounds()  # the paths keep within them
        equation = free.equation
        assert isinstance(equation, LangevinEquation)

        def rates(fraction: Scalar, x: Columns) -> Rates:
            at_fraction = partial(interval.during(equation.variances), fraction)
            return jax.vmap(system.fast_path.function(TIME_UPDATE, at_fraction, x[:, 0]), 1, 1)(x)

        def clip(x: Columns) -> Columns:
            return x if system.model.bounds is None else system.bounds.clip(x.T).T

        below_all = jnp.full(system.size, -jnp.inf, working_dtype())
        lower = None if system.model.bounds is None else system.bounds.clip(below_all)
        return Network(self.changes, rates, lower, clip, interval.duration)

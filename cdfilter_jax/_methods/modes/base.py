"""The steps that all filters of modes share. They differ in how their components branch and merge.

Each component takes the plain filter's measurement update in its own mode, and then

    wᵢ ← wᵢ p(y | component i)            p(y) = Σ wᵢ
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..._compiler import Seed, map_in_batches
from ..._data.rows import Row
from ..._model.chain import first_probabilities, in_mode
from ..._model.prior import Prior
from ..._model.status import Cause, Code, first_cause, passed
from ..._model.system import System
from ..._numerics.arrays import Channels, FullOrDiagonal, dense, select, take
from ..._numerics.markov import Probabilities
from ..._numerics.mixtures import ScaledWeights, mixture_moments, normalised
from ..filter import Filter, Jump
from ..gates import Gates
from ..measurement import Measurement, UpdateResult
from .belief import ModeBelief


@dataclass(frozen=True)
class ModeFilter(Filter):
    """A filter of components. `plain` makes the filter for a system in one mode."""

    side_by_side: ClassVar[int] = 1

    plain: Callable[[System], Filter]

    @abc.abstractmethod
    def _first(
        self, system: System, probabilities: Probabilities, begin: Callable[..., Any], seed: Seed
    ) -> tuple[ModeBelief, Code]:
        """Make the first belief, whose components come from `begin(filter, system, seed)`."""

    def each(
        self, function: Callable[..., PyTree], system: System, modes: Int[Array, " c"], *items: Any
    ) -> PyTree:
        """Stack `function(filter, system, *item)` over the items, each in its own mode."""

        def call(item: PyTree) -> PyTree:
            own = in_mode(system, item[0])
            return function(self.plain(own), own, *item[1:])

        return self.mapped(call, (modes, *items))

    def mapped(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        """Map a function over components."""
        return map_in_batches(function, items, self.side_by_side)

    def start(self, system: System, prior: Prior, seed: Seed) -> ModeBelief:
        def begin(filter: Filter, own: System, seed: Seed) -> tuple[Any, Code]:
            return filter.start(own, prior, seed), first_cause()

        return self._first(system, jnp.ones(prior.modes, prior.mean.dtype), begin, seed)[0]

    def first_belief(self, system: System, rows: Row, seed: Seed) -> tuple[ModeBelief, Code]:
        probabilities, code = first_probabilities(system, *take((rows.time.rounded, rows.u), 0))
        belief, of_priors = self._first(
            system,
            probabilities,
            lambda filter, own, seed: filter.first_belief(own, rows, seed),
            seed,
        )
        return belief, first_cause(passed(code), passed(of_priors))

    def predict_measurement(
        self, system: System, belief: ModeBelief, measurement: Measurement
    ) -> tuple[Channels, FullOrDiagonal]:
        def predicted(filter: Filter, own: System, component: Any) -> PyTree:
            value, S = filter.predict_measurement(own, component, measurement)
            return value, dense(S)

        found = self.each(predicted, system, belief.modes, belief.components)
        return _mixed_prediction(system, belief, *found)

    def update(
        self, system: System, belief: ModeBelief, measurement: Measurement, seed: Seed
    ) -> tuple[ModeBelief, UpdateResult]:
        def updated(filter: Filter, own: System, component: Any) -> PyTree:
            after, (statistics, term, code, *_) = filter.update(own, component, measurement, seed)
            # That a mode rules the measurement out is no failure, unless they all do.
            possible = term != -jnp.inf
            kept = select(possible, (after, term, code), (component, 0, 0))
            return *kept, possible, statistics.predicted, dense(statistics.cov)

        components, terms, codes, possible, *predictions = self.each(
            updated, system, belief.modes, belief.components
        )
        factors, logs = belief.weights
        weights = ScaledWeights(jnp.where(possible, factors, 0), logs + terms)
        before, after = normalised(belief.weights)[1], normalised(weights)[1]
        log_likelihood = after.logs - before.logs + jnp.log(after.factors / before.factors)
        on_bound = codes == Cause.IMPOSSIBLE.value  # these keep a weight of next to nothing
        code = first_cause(
            passed(jnp.max(jnp.where(on_bound, 0, codes))),
            (jnp.isfinite(log_likelihood), Cause.NO_DENSITY),
            (jnp.any((weights.factors > 0) & ~on_bound), Cause.IMPOSSIBLE),
        )
        predicted = _mixed_prediction(system, belief, *predictions)
        statistics = Gates().statistics(system, measurement, *predicted)
        posterior = belief.changed(components=components, weights=weights)
        posterior = select(jnp.any(statistics.used), posterior, belief)
        return posterior, UpdateResult(statistics, log_likelihood, code)

    def jumped(
        self, system: System, modes: Int[Array, " c"], components: Any, jump: Jump
    ) -> PyTree:
        """Carry each component through its own mode's jump, and stack any linearisations."""

        def after(filter: Filter, own: System, component: Any) -> PyTree:
            in_own_mode = jump._replace(function=lambda x: own.jump(jump.t, x, jump.u, jump.event))
            return filter.jump(own, component, in_own_mode)

        return self.each(after, system, modes, components)


def _mixed_prediction(system: System, belief: ModeBelief, values: Array, covs: Array) -> PyTree:
    shares = belief.shares
    return mixture_moments(system.sensors.angles.wrap_about_mean(values, shares), covs, shares)

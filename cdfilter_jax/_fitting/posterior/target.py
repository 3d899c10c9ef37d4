"""The density that the chains sample.

A position holds `fit`'s coordinates z, and then any random effects as η = L v with L Lᵀ = Ω:

    log density = log-likelihood + log prior + log |det ∂parameters/∂z| - vᵀ v / 2
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._compiler import reads
from ..._inference.results import Estimate
from ..._model.free import plain
from ..._model.population import effect_count, has_effects, scaled_effects
from ..._model.status import Cause
from ..._numerics.arrays import Scalar
from ..coordinates import free_arrays, with_values
from ..problem import Groups, Problem, filter_batches, log_prior_of

Position = Float[Array, " size"]


class Target(NamedTuple):
    """A `problem` with so many free numbers, and the shape of its random effects."""

    problem: Problem
    groups: Groups
    parameters: int
    effects_shape: tuple[int, int]

    @staticmethod
    def of(problem: Problem, groups: Groups) -> "Target":
        """Count the parameters and the effects, and refuse a prior that has no finite mass."""
        _check_proper(problem)
        model: Any = problem.model
        shape = sum(map(len, groups)), effect_count(model) if has_effects(model) else 0
        return Target(problem, groups, len(problem.coordinates.parameters()), shape)

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.parameters + self.effects_shape[0] * self.effects_shape[1]

    def wrapped(
        self, positions: Float[np.ndarray, "*count size"]
    ) -> Float[np.ndarray, "*count size"]:
        """Take the whole turns out of each angle, so that equal parameters have equal positions."""
        is_angle = np.zeros(self.size, bool)
        is_angle[: self.parameters] = [x.is_angle for x in self.problem.coordinates.parameters()]
        return np.where(is_angle, (positions + np.pi) % (2 * np.pi) - np.pi, positions)

    def unpacked(self, position: Position) -> tuple[Any, Float[Array, "records effects"]]:
        """Give the model or the population at a position, and each record's effects."""
        model = self.problem.model_at(position[: self.parameters])
        white = position[self.parameters :].reshape(self.effects_shape)
        return model, jax.vmap(partial(scaled_effects, model))(white) if white.size else white

    def filtered(
        self, position: Position, key: PRNGKeyArray, read: Callable[[Estimate], PyTree]
    ) -> list[PyTree]:
        """Filter every record, and stack what `read` takes, batch by batch."""
        model, effects = self.unpacked(position)
        problem = self.problem._replace(key=key if self.problem.method.draws else None)
        by_group = [effects[np.array(group)] for group in self.groups]
        return filter_batches(problem, model, read, reverse=True, effects=by_group)

    def log_density(self, position: Position, key: PRNGKeyArray) -> Scalar:
        """Add the log-likelihood to `log_prior`. It is NaN where the filter fails."""
        results = self.filtered(position, key, attrgetter("log_likelihood", "status._code"))
        terms, codes = (jnp.concatenate(x) for x in zip(*results, strict=True))
        # That no particle fits is an estimate of zero, and no failure.
        if self.problem.method._has_noisy_likelihood:
            is_zero = (codes == Cause.NO_DENSITY.value) | (codes == Cause.IMPOSSIBLE.value)
            terms = jnp.where(is_zero, -jnp.inf, terms)
        prior = self.log_prior(position)
        return jnp.where(prior > -jnp.inf, prior + jnp.sum(terms), -jnp.inf)

    def log_prior(self, position: Position) -> Scalar:
        """Give the log prior density of a position, with its Jacobian and its random effects."""
        z, white = jnp.split(position, [self.parameters])
        prior = log_prior_of(self.problem, self.problem.model_at(z))
        return prior + self.problem.coordinates.log_jacobian(z) - jnp.sum(white**2) / 2


def _check_proper(problem: Problem) -> None:
    found = free_arrays(problem.model.params)

    def is_in_log_prior(index: int) -> bool:
        def at(value: Array) -> Any:
            values = [value if i == index else other for i, (*_, other) in enumerate(found)]
            assert problem.log_prior is not None
            return problem.log_prior(plain(with_values(problem.model.params, values)))

        return problem.log_prior is not None and reads(at, found[index][2])

    for index, (name, mark, value) in enumerate(found):
        is_bounded = np.isfinite(np.stack(mark.limits(value.shape))).all()
        if mark.prior is None and not is_bounded and not is_in_log_prior(index):
            raise ValueError(
                f"`{name}` needs a prior: a flat one without both limits has no finite mass, and "
                "the posterior may have none either. Give its `Free` a `prior`, or a finite "
                "`lower` and `upper`, or make `log_prior` read it."
            )

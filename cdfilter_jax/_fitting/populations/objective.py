"""The cost of a population's fit: minus the sum of its subjects' marginal log-likelihoods.

A subject's term F(z, v̂) is taken at the mode v̂, where the gradient g of its inner cost is zero.
So by the implicit function theorem its exact derivative is

    dF/dz = ∂F/∂z - ∂F/∂v (∂g/∂v)⁻¹ ∂g/∂z

One compiled program searches for the modes, and another gives these partial derivatives. The
Hessian comes from differences of the gradient, since third derivatives would compile for minutes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compiler import FastPath, jit_over_devices
from ..._data.data import Data
from ..._data.records import Records
from ..._inference.effects import (
    Modes,
    Subject,
    better_modes,
    expand,
    find_modes,
    other_starts,
    raise_on_subject,
)
from ..._model.population import effect_count
from ..._numerics.arrays import Scalar
from ..coordinates import Point
from ..objective import Details, Hessian, Objective, Problem, log_prior_of

_AT_ONCE = 16  # directions of derivatives
_STILL_NEAR = 1.0  # in log-likelihood: the modes at a worse point are no start for the next

_Z = Float[Array | np.ndarray, " parameters"]
_White = Float[Array | np.ndarray, "subjects k"]


def _subjects(problem: Problem, z: _Z) -> Subject:
    return Subject(problem.model_at(z), problem.method, problem.batches[0], problem.refinement)


@jit_over_devices
def _modes(problem: Problem, z: _Z, starts: _White) -> tuple[Modes, Scalar]:
    subjects = _subjects(problem, z)
    modes = find_modes(problem.contents, subjects, jnp.asarray(starts))
    return modes, log_prior_of(problem, subjects.population)


@jit_over_devices
def _partial_derivatives(
    problem: Problem, z: _Z, white: _White, directions: Float[Array, "count parameters+k"]
) -> tuple[
    Float[Array, "count subjects"], Float[Array, "count subjects k"], Float[Array, " count"]
]:
    """Differentiate each F, each g and the log prior along some directions in (z, v)."""
    enabled = _subjects(problem, z).population.model.fast_path

    def terms(change: Float[Array, " parameters+k"]) -> tuple[Array, Array, Scalar]:
        subjects = _subjects(problem, z + change[: len(z)])

        def one(inputs: tuple[Data, _White]) -> tuple[Scalar, Array]:
            record, own = inputs
            expansion = expand(subjects._replace(record=record), change[len(z) :] + own)
            return expansion.marginal_cost, expansion.gradient

        costs, gradients = FastPath(enabled, reverse=False).map(one, (subjects.record, white))
        return costs, gradients, log_prior_of(problem, subjects.population)

    def along(direction: Array) -> tuple[Array, Array, Scalar]:
        return jax.jvp(terms, (jnp.zeros_like(direction),), (direction,))[1]

    return FastPath(enabled).call(lambda: jax.vmap(along)(directions))


class PopulationObjective(Objective):
    """The cost on the host. It is infinite where the search for any subject's mode fails."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._forward = True
        shape = len(self.records.items), effect_count(arguments[0])
        self._starts: _White = np.zeros(shape, self._dtype)
        self._least = np.inf
        self._failed: set[int] = set()
        self._remembered: dict[str, tuple[Any, Any]] = {}

    def _batched(self, records: Records) -> list[tuple[list[int], Data]]:
        return [(list(range(len(records.items))), records.batch())]

    def _once(self, task: str, z: Point, compute: Callable[[], Any]) -> Any:
        """Keep a task's last result, since a fit often asks again at the same point."""
        key = z.tobytes(), self.refinement
        if self._remembered.get(task, (None,))[0] != key:
            self._remembered[task] = key, compute()
        return self._remembered[task][1]

    def _search(self, z: Point, finer: int = 1, starts: Any = None) -> tuple[Modes, Any]:
        starts = self._starts if starts is None else starts.astype(self._dtype)
        return jax.device_get(_modes(self._drawn(0, finer), z.astype(self._dtype), starts))

    def _modes(self, z: Point, finer: int = 1) -> tuple[Modes, Any]:
        return self._once(f"modes {finer}", z, lambda: self._search(z, finer))

    def _evaluate(self, z: Point, draw: int, finer: int = 1) -> tuple[float, Details]:
        modes, log_prior = self._modes(z, finer)
        terms = np.where(modes.found, modes.marginal_cost, np.inf).astype(float)
        cost = float(terms.sum() - log_prior)
        if cost < self._least:
            self._least, self._failed = cost, set()
        if cost < self._least + _STILL_NEAR:
            self._starts = modes.white
        self._failed |= set(np.flatnonzero(~modes.found).tolist())
        return cost, Details(-terms.sum(), [modes.status])

    def _scores(self, z: Point) -> tuple[Float[np.ndarray, "subjects parameters"], Point]:
        """Give the gradient of each subject's term, and that of the log prior."""
        white, p = self._modes(z)[0].white, len(z)
        size = p + white.shape[1]
        calls = -(-size // _AT_ONCE)
        directions = np.eye(calls * -(-size // calls), size, dtype=self._dtype)
        parts = [
            _partial_derivatives(self._drawn(0), z.astype(self._dtype), white, part)
            for part in np.split(directions, calls)
        ]
        dF, dg, prior = (np.concatenate(x).astype(float)[:size] for x in zip(*parts, strict=True))
        if not np.isfinite(dg[p:]).all():
            return np.full((len(white), p), np.nan), prior[:p]
        multipliers = np.linalg.pinv(np.moveaxis(dg[p:], 0, 1)) @ dF[p:].T[:, :, None]
        return (dF[:p] - np.sum(dg[:p] * multipliers[:, :, 0], axis=2)).T, prior[:p]

    def with_gradient(self, z: Point, draw: int = 0) -> tuple[float, Point]:
        if not np.isfinite(cost := self.cost(z)):
            return cost, np.full_like(z, np.nan)
        scores, prior = self._once("scores", z, lambda: self._scores(z))
        gradient = scores.sum(axis=0) - prior
        return cost if np.isfinite(gradient).all() else np.inf, gradient

    def search_hessian(self, z: Point) -> Hessian:
        """With enough subjects, take the covariance of their scores, which costs nothing more."""
        if len(self._starts) < 4 * len(z) or self._problem.log_prior is not None:
            return self.hessian(z)
        scores = self._once("scores", z, lambda: self._scores(z))[0]
        return len(scores) * np.atleast_2d(np.cov(scores.T))

    def hessian(self, z: Point) -> Hessian:
        return self._once("hessian", z, lambda: self._differences(z))

    def _differences(self, z: Point) -> Hessian:
        """Take central differences of the gradient. A curvature below their error counts as 0."""
        scores = self._once("scores", z, lambda: self._scores(z))[0]
        sizes = np.maximum(np.linalg.norm(np.nan_to_num(scores), axis=0), 1)
        steps = np.diag((3e-2 if self._dtype == np.float32 else 1e-3) / sizes)
        rows = [self.with_gradient(z + x)[1] - self.with_gradient(z - x)[1] for x in steps]
        hessian = np.array(rows) / (2 * np.diag(steps))[:, None]
        if not np.isfinite(hessian).all():
            return hessian
        scales = np.sqrt(np.abs(np.diag(hessian)))
        kept = scales > 1e-4 * sizes  # the others are flat, and too noisy to scale
        block, units = np.ix_(kept, kept), np.outer(scales[kept], scales[kept])
        scaled, hessian = hessian[block] / units, (hessian + hessian.T) / 2
        curvatures, axes = np.linalg.eigh((scaled + scaled.T) / 2)
        curvatures[np.abs(curvatures) < 1e-6 + 3 * np.abs(scaled - scaled.T).max(initial=0)] = 0
        hessian[block] = (axes * curvatures) @ axes.T * units
        return hessian

    def reconsider(self, z: Point) -> bool:
        """Search from other starts, since a subject's likelihood may have several modes."""
        modes, changed = self._modes(z)[0], False
        with self.progress.phase("looking for other modes"):
            for starts in other_starts(*self._starts.shape):
                modes, better = better_modes(modes, self._search(z, 1, starts)[0])
                changed |= better
        if changed:
            self._starts, self._least, self._remembered = modes.white, np.inf, {}
        return changed

    def failures(self) -> str:
        labels = [self.records.names.label(index) for index in sorted(self._failed)]
        if not 0 < len(labels) < len(self._starts):
            return ""
        return f" Nearby, the search for the random effects fails for {', '.join(labels[:8])}."

    def effects(self, z: Point) -> Float[np.ndarray, "records k"]:
        return np.asarray(self._modes(z)[0].effects)

    def traceable(self, draw: int) -> Callable[..., Scalar]:
        return _refuse_tracing

    def check_start(self, z: Point, *, needs_gradient: bool) -> None:
        raise_on_subject(self._modes(z)[0], self.records, " at the start of the fit")
        super().check_start(z, needs_gradient=needs_gradient)


def _refuse_tracing(z: _Z) -> Scalar:
    raise ValueError(
        "`optimizer` must have no line search of its own in a population's fit. Leave it out, or "
        "use one such as `optax.adam`."
    )

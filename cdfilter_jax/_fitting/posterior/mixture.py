"""The states' distribution with the parameters integrated out, as a mixture over their draws.

m = mean of mᵢ            P = mean of Pᵢ + (mᵢ - m) (mᵢ - m)ᵀ
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._compiler import MAX_BYTES, jit, map_over_devices
from ..._data.checks import as_numbers, refuse
from ..._data.clock import Clock
from ..._data.data import Data
from ..._data.records import without_clock
from ..._data.time import Time
from ..._inference.filter import filter
from ..._inference.forecast import forecast_plan
from ..._inference.marginals import marginal_quantiles
from ..._inference.outputs import as_outputs
from ..._inference.reports import names_or
from ..._inference.smooth import smooth
from ..._model.gaussian import Gaussian
from ..._model.model import Model
from ..._model.population import structural_model, subject_model
from ..._model.status import FilterError, Status
from ..._model.system import bind, labels_of
from ..._numerics.arrays import take
from ..._numerics.space import Space
from .target import Position, Target

_Positions = Float[np.ndarray, "draws size"]

_POINTS = 16  # that stand for one draw's distribution of one state
_LEAST_RESULTANT = 0.25  # that of a normal angle with a standard deviation of 1.7 radians


@final
@dataclass(frozen=True, eq=False)
class Mixture:
    """The states at N times, with the parameters' uncertainty. `plot.states` draws it.

    Attributes:
        mean: the means `(N, n)`.
        cov: the covariances `(N, n, n)`.
        names: the names of the states.
        measurement: a forecast has the same for the measurements, with their noise; else None.

    Examples:
        With the `posterior` of that function's example:

        >>> ahead = posterior.forecast([4, 5])
        >>> print(ahead.std.round(1)[:, 0], ahead.measurement.std.round(1)[:, 0])
        [0.5 0.5] [1.1 1.1]
    """

    mean: Float[np.ndarray, "N n"]
    cov: Float[np.ndarray, "N n n"]
    names: tuple[str, ...]
    measurement: "Mixture | None"
    _points: Float[np.ndarray, "points N n"] = field(repr=False)
    _times: Time = field(repr=False)
    _clock: Clock = field(repr=False)
    _space: Space = field(repr=False)

    @property
    def ts(self) -> Float[np.ndarray, " N"]:
        """The times `(N,)`."""
        return self._times.precise()

    @property
    def std(self) -> Float[np.ndarray, "N n"]:
        """The standard deviations `(N, n)`."""
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))

    def quantile(self, q: Any) -> Float[np.ndarray, "*levels N n"]:
        """Find each state's quantiles at the levels `q`, with the shape `(*q.shape, N, n)`.

        They are those of the mixture, which need not be Gaussian.
        """
        levels = np.asarray(as_numbers("q", q))
        refuse("q", levels, ~((levels >= 0) & (levels <= 1)), "between 0 and 1")
        return np.quantile(self._points, levels, axis=0)


class _Component(NamedTuple):
    """The distribution at one draw, with some of its quantiles."""

    mean: Float[Array, "N n"]
    cov: Float[Array, "N n n"]
    points: Float[Array, "points N n"]


def _of_states(model: Model, rows: Any, levels: Float[Array, " points"]) -> _Component:
    return _Component(rows.mean, rows.cov, bind(model).bounds.clip(rows.quantile(levels)))


def _of_gaussian(rows: Gaussian, levels: Float[Array, " points"]) -> _Component:
    return _Component(rows.mean, rows.cov, marginal_quantiles(levels, rows.mean, rows.std, None))


@jit
def _components(
    target: Target,
    positions: _Positions,
    key: PRNGKeyArray,
    index: Array,
    record: Data,
    plan: Data | None,
    options: dict[str, Any],
) -> tuple[list[_Component], Status]:
    """Smooth the record at each position, or else forecast from its end by the `plan`."""
    method, count = target.problem.method, len(positions)

    def at(draw: tuple[Position, PRNGKeyArray, Array]) -> tuple[list[_Component], Status]:
        position, own_key, levels = draw
        population, effects = target.unpacked(position)
        model = subject_model(population, record.covariates, effects[index])
        if plan is None:
            kept: dict[str, Any] = {"keep_particles": method._has_noisy_likelihood}
            rows = smooth(model, method, record, key=own_key, **kept, **options)
            return [_of_states(model, rows, levels)], rows.status
        state = filter(model, method, record, key=own_key, keep="std").state
        outputs = as_outputs(method, "cov", method._has_noisy_likelihood, MAX_BYTES)
        rows = forecast_plan(model, method, state, plan, outputs)
        found = [_of_states(model, rows, levels), _of_gaussian(rows.measurement, levels)]
        return found, rows.status

    # Together the levels are evenly spaced, and no draw's own depend on its place in a chain.
    shifts = (np.random.default_rng(0).permutation(count) + 0.5) / count
    levels = jnp.asarray((np.arange(_POINTS) + shifts[:, None]) / _POINTS, positions.dtype)
    return map_over_devices(at, (positions, jax.random.split(key, count), levels))


def whole_turns(angles: Float[np.ndarray, "draws *shape"]) -> Float[np.ndarray, "draws *shape"]:
    """Give the multiples of 2π that part each draw from the turn on which most of them lie.

    Draws that go all round the circle have no mean direction, and keep their turns.
    """
    resultant = np.exp(1j * angles).mean(axis=0)
    turns = np.round((angles - np.angle(resultant)) / (2 * np.pi))
    turns -= np.quantile(turns, 0.5, axis=0, method="lower")
    return np.where(np.abs(resultant) > _LEAST_RESULTANT, 2 * np.pi * turns, 0)


def _unwrapped(found: _Component, angles: tuple[int, ...]) -> _Component:
    """Move the draws of each channel that is an angle onto the same turn."""
    turns = np.zeros_like(found.mean)
    turns[..., list(angles)] = whole_turns(np.asarray(found.mean)[..., list(angles)])
    return found._replace(mean=found.mean - turns, points=found.points - turns[:, None])


def _mixed(found: _Component, names: Any, letter: str, rows: Data, space: Space) -> Mixture:
    means, covs, points = (np.asarray(x) for x in found)
    mean = means.mean(axis=0, dtype=float)
    between = np.einsum("dki,dkj->kij", means - mean, means - mean) / len(means)
    names, pooled = names_or(names, letter, mean.shape[1]), points.reshape(-1, *mean.shape)
    cov = covs.mean(axis=0, dtype=float) + between
    return Mixture(mean, cov, names, None, pooled, rows._times, rows._clock, space)


def mixture_of(
    target: Target,
    positions: _Positions,
    key: PRNGKeyArray,
    index: int,
    record: Data,
    plan: Data | None = None,
    **options: Any,
) -> Mixture:
    """Smooth the record of that index at each position, or else forecast by the `plan`."""
    model, rows = structural_model(target.problem.model), record if plan is None else plan
    first, last = rows._times.precise()[0], record._times.precise()[-1]
    if plan is not None and first < last:
        raise ValueError(f"`ts` must start at or after the record's {last:.12g}; got {first:.12g}.")
    arguments = positions, key, np.array(index), without_clock(record), plan, options
    (states, *sensors), statuses = jax.device_get(_components(target, *arguments))
    if failed := np.flatnonzero(~statuses.ok).tolist():
        status = take(statuses, failed[0])
        message = f"at {len(failed)} of the {len(positions)} draws, {status.message}"
        raise FilterError(message, int(status.row), float(rows._times.precise()[status.row]))
    typical = target.unpacked(jnp.asarray(positions[0]))
    labels = labels_of(subject_model(typical[0], record.covariates, typical[1][index]))
    mixture = _mixed(
        states, labels.states.of_entries(states.mean.shape[-1]), "x", rows, labels.space
    )
    if plan is None:
        return mixture
    names = record.channel_names or model.channel_names
    measurements = _unwrapped(sensors[0], model.angles)
    return replace(mixture, measurement=_mixed(measurements, names, "y", rows, Space()))

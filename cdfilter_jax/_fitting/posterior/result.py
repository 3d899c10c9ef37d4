"""What `posterior` returns."""

import itertools
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._compiler import jit, map_over_devices
from ..._data.batches import replaced
from ..._data.checks import as_count, as_switch
from ..._data.data import Data, Hold
from ..._data.records import Records
from ..._data.time import snapped
from ..._inference import reports
from ..._model.free import plain
from ..._numerics.arrays import take
from ..coordinates import with_values
from ..tables import Tabulated, parameter_rows, verdict_line
from .mixture import Mixture, mixture_of, whole_turns
from .sampler import Draw
from .target import Position, Target

_Numbers = Float[np.ndarray, " k"]
_Positions = Float[Any, "count size"]


class Verdict(NamedTuple):
    """The reasons not to trust the draws, a sampled filter's noise, and the diagnostics."""

    problems: list[str]
    noise: float | None
    rhat: _Numbers
    ess_bulk: _Numbers
    ess_tail: _Numbers


@jit
def _in_own_units(target: Target, positions: _Positions) -> PyTree:
    """Give the free arrays, the free numbers and the random effects at each position."""

    def at(position: Position) -> PyTree:
        coordinates, z = target.problem.coordinates, position[: target.parameters]
        return coordinates.arrays(z), coordinates.values(z), target.unpacked(position)[1]

    return jax.vmap(at)(positions)


def _by_chain(function: Any, target: Target, draws: Draw, *more: Any) -> PyTree:
    """Apply a function of positions to the draws, and give it back their axes (chains, draws)."""
    found = function(target, draws.position.reshape(-1, target.size), *more)
    return jax.tree.map(lambda x: np.asarray(x).reshape(*draws.failed.shape, *x.shape[1:]), found)


def values_of(target: Target, draws: Draw) -> tuple[list[str], Float[np.ndarray, "chains draws _"]]:
    """Name each free number, and each random effect that varies, and give its draws."""
    _, values, effects = _by_chain(_in_own_units, target, draws)
    varying = [x for x in np.ndindex(target.effects_shape) if effects[..., *x].any()]
    names = [parameter.name for parameter in target.problem.coordinates.parameters()]
    names += [f"effects{list(place)}" for place in varying]
    return names, np.concatenate([values, *(effects[..., *x, None] for x in varying)], axis=2)


@jit
def _row_log_likelihoods(target: Target, positions: _Positions, key: PRNGKeyArray) -> list[Array]:
    def at(draw: tuple[Position, PRNGKeyArray]) -> list[Array]:
        return target.filtered(*draw, attrgetter("row_log_likelihood"))

    return map_over_devices(at, (positions, jax.random.split(key, len(positions))))


@final
class Posterior(Tabulated):
    """The result of `posterior`: the draws, their diagnostics and a verdict. It prints as a table.

    Attributes:
        draws: NumPy arrays shaped like `model.params`, with the leading axes (chains, draws). What
            was not free is repeated.
        effects: a population's random effects `(chains, draws, subjects, k)`. Without any, k is 0.
        converged: whether the draws have passed every check.
        message: "converged", or else each cause with its cure.
        names: the names of the free numbers.
        values: their draws, `(chains, draws, len(names))`.
        rhat: the rank-normalised split R̂ of each, which compares the chains' halves.
        ess_bulk: the number of independent draws that would locate each one's centre as well.
        ess_tail: the same for its 5% and 95% quantiles.
        diverged: which transitions diverged, `(chains, draws)`.
        failed: in which of them the filter failed at a proposal, `(chains, draws)`.
        likelihood_noise: the standard deviation of a sampled filter's log-likelihood at the median
            draw; None for a Gaussian filter.

    Examples:
        With the `posterior` of that function's example:

        >>> print(posterior.names, posterior.to_frame("pandas").shape)
        ('level',) (4000, 3)
    """

    def __init__(
        self, target: Target, records: Records, key: PRNGKeyArray, draws: Draw, verdict: Verdict
    ) -> None:
        self._target, self._records, self._draws = target, records, draws
        self._key = jax.random.fold_in(key, 2**31 - 1)  # no chain has that number
        self._parameters = target.problem.coordinates.parameters()
        self.names = tuple(parameter.name for parameter in self._parameters)
        self._arrays, self.values, self.effects = _by_chain(_in_own_units, target, draws)
        self.diverged, self.failed = np.asarray(draws.diverged), np.asarray(draws.failed)

        def repeated(leaf: Any) -> Any:
            is_array = eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            return np.broadcast_to(leaf, self.failed.shape + leaf.shape) if is_array else leaf

        params = jax.tree.map(repeated, target.problem.model.params)
        self.draws: PyTree = plain(with_values(params, self._arrays))
        problems, self.likelihood_noise, *mixing = verdict
        self.rhat, self.ess_bulk, self.ess_tail = (x[: target.parameters] for x in mixing)
        self.converged = not problems
        self.message = "\nAlso, ".join(problems) or "converged"
        if caveat := target.problem.method._likelihood_caveat:
            self.message += (
                f", to a target that is approximate, since {caveat}"
                if self.converged
                else f"\nAlso, the target is approximate, since {caveat}."
            )

    def smooth(
        self, *, record: Any = None, draws: int = 200, lag: int | None = None, iterations: int = 1
    ) -> Mixture:
        """Smooth a record at each of some draws, so that its bands include their uncertainty.

        Args:
            record: the key or the index of the record, if there are several.
            draws: how many to use, which are spread evenly over all the chains.
            lag: as in `cdf.smooth`. So is `iterations`.

        Returns:
            A `Mixture` with the record's rows.

        Raises:
            FilterError: if the smoother fails at any of the draws.
        """
        index, positions = self._index(record), self._positions(draws)
        data = self._records.items[index]
        return mixture_of(
            self._target, positions, self._key, index, data, lag=lag, iterations=iterations
        )

    def forecast(
        self,
        ts: Any,
        us: PyTree = None,
        *,
        hold: Hold = "zero",
        events: PyTree = None,
        record: Any = None,
        draws: int = 200,
    ) -> Mixture:
        """Forecast from a record's end at each of some draws.

        Args:
            ts: as in `cdf.forecast`. So are `us`, `hold` and `events`.
            record: as in `smooth`. So is `draws`.

        Returns:
            A `Mixture` with a row for each time, and with its `measurement`.

        Raises:
            FilterError: if the filter or the forecast fails at any of the draws.
        """
        index, positions = self._index(record), self._positions(draws)
        data, plan = self._records.items[index], Data(ts, None, us, hold=hold, events=events)
        plan = replaced(plan, _times=snapped(plan._times, ts, take(data._times, -1)))
        end, first = data._times.precise()[-1], plan._times.precise()[0]
        if first > end and jax.tree.leaves(plan.us):
            reports.warn_of_unplanned_gap(end, first)
        return mixture_of(self._target, positions, self._key, index, data, plan)

    def to_frame(self, library: str | None = None, *, summary: bool = False) -> Any:
        """Make a frame with a row for each draw: its `chain`, its `draw` and each free number.

        Args:
            library: as in `Estimate.to_frame`.
            summary: give the printed table instead, with a row for each free number.
        """
        from ..._data import frames  # narwhals is imported only when a frame is used

        if as_switch("summary", summary):
            columns = [("parameter", np.array(self.names)), *self._statistics().items()]
        else:
            columns = list(zip(("chain", "draw"), np.indices(self.failed.shape), strict=True))
            columns += zip(self.names, np.moveaxis(self.values, 2, 0), strict=True)
        flat = [(name, np.ravel(values)) for name, values in columns]
        return frames.write_columns(flat, self._records.items[0]._clock, library)

    def to_arviz(self) -> Any:
        """Make ArviZ's container, with the draws, the sampler's statistics and the log-likelihood.

        The group `log_likelihood` has log p(yₖ given the earlier rows) for each row that has a
        measurement and is scored, record after record. That takes
        one run of the filter for each draw.

        Raises:
            ImportError: if ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("`to_arviz` needs ArviZ: `pip install arviz`.") from error
        self._positions(1)
        target, records, draws = self._target, self._records, self._draws
        batches = _by_chain(_row_log_likelihoods, target, draws, self._key)
        of_each = (np.moveaxis(batch, 2, 0) for batch in batches)
        terms = dict(zip(itertools.chain(*target.groups), itertools.chain(*of_each), strict=True))
        rows = [
            np.flatnonzero(~np.isnan(np.asarray(record.ys)).all(axis=1)) for record in records.items
        ]
        rows = [measured[measured >= target.problem.burn_in] for measured in rows]
        arrays = dict(zip(target.problem.coordinates.names, self._arrays, strict=True))
        groups = {
            "posterior": ({"effects": self.effects} if self.effects.size else {}) | arrays,
            "sample_stats": {
                "lp": draws.log_density,
                "diverging": self.diverged,
                "filter_failed": self.failed,
                "acceptance_rate": draws.acceptance,
                "n_steps": draws.evaluations.astype(int),
                **({} if target.problem.method._has_noisy_likelihood else {"energy": draws.energy}),
            },
            "log_likelihood": {
                "ys": np.concatenate(
                    [terms[i][..., measured] for i, measured in enumerate(rows)], axis=2
                )
            },
        }
        if int(arviz.__version__.split(".")[0]) < 1:  # which Python 3.11 gets
            return arviz.from_dict(**groups, dims={"ys": ["row"]})
        return arviz.from_dict(groups, dims={"ys": ["row"]})

    def _index(self, record: Any) -> int:
        keys = self._records.names.keys
        if record is None and len(keys) == 1:
            return 0
        if record not in keys:
            raise ValueError(
                f"`record` must be the key or the index of one of the {len(keys)} record(s), such "
                f"as {keys[0]!r}; got {record!r}."
            )
        return keys.index(record)

    def _positions(self, count: Any) -> _Positions:
        """Pick so many draws, evenly from all the chains."""
        positions = np.asarray(self._draws.position).reshape(-1, self._target.size)
        if not len(positions):
            raise ValueError("There are no draws, since the warm-up was interrupted.")
        count = min(as_count("draws", count, 1), len(positions))
        return positions[np.arange(count) * len(positions) // count]

    def _statistics(self) -> dict[str, _Numbers]:
        values = self.values.reshape(-1, len(self.names)).astype(float)
        values = values if len(values) else np.full((1, len(self.names)), np.nan)
        # An angle's draws may lie at both its limits, so they are unwrapped about their mean.
        values = values - np.where([x.is_angle for x in self._parameters], whole_turns(values), 0)
        low, median, high = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
        return {
            **{"mean": values.mean(axis=0), "std": values.std(axis=0)},
            **{"2.5%": low, "median": median, "97.5%": high},
            **{"rhat": self.rhat, "ess_bulk": self.ess_bulk, "ess_tail": self.ess_tail},
        }

    def _rows(self) -> list[list[str]]:
        statistics, formats = self._statistics(), [".4g", ".3g", *[".4g"] * 3, ".3f", ".0f", ".0f"]

        def cells(index: int) -> Iterable[str]:
            return map(format, (column[index] for column in statistics.values()), formats)

        return parameter_rows(list(statistics), self._parameters, cells)

    def _summary(self) -> list[str]:
        chains, draws = self.failed.shape
        counts = f"{chains} chain(s) of {draws} draws"
        if self.likelihood_noise is not None:
            counts += f"; the log-likelihood varies by ±{self.likelihood_noise:.2g} between runs"
        return [counts, verdict_line(self.converged, self.message)]

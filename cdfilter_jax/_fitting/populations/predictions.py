"""What a fit predicts for its own records: each subject's curve, and simulated percentiles."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._compiler import jit
from ..._data.batches import replaced
from ..._data.data import Data
from ..._data.events import rows_with_events
from ..._data.records import without_clock
from ..._inference.filter import filter
from ..._inference.simulate import simulate_many
from ..._inference.smooth import smooth
from ..._model.model import Model
from ..._model.population import Population
from ..._model.system import bind
from ..result import Fit

PERCENTILES = (5, 50, 95)

_POINTS = 200


class Curves(NamedTuple):
    """The measurement function along a subject's smoothed states, and along a typical subject's."""

    ts: Float[np.ndarray, " points"]
    individual: Float[np.ndarray, "points ny"]
    typical: Float[np.ndarray, "points ny"]


def _densely(record: Data) -> Data:
    """Add rows between the record's own, and one just after each event."""
    ts = record._times.precise()
    at_events = ts[rows_with_events(record.events, len(ts))]
    repeated = ts[np.isin(ts, at_events)]
    between = np.setdiff1d(np.linspace(ts[0], ts[-1], _POINTS), ts)
    grid = np.sort(np.concatenate([between, repeated, np.unique(at_events)]))
    return Data.merge(without_clock(record), Data(grid, None)) if grid.size else record


@jit
def _measurements(model: Model, record: Data, xs: Float[Any, "N n"]) -> Float[Any, "N ny"]:
    return jax.vmap(bind(model).sensors.measurement)(record.ts, xs, record.us)


def individual_curves(fit: Fit, indices: list[int], key: PRNGKeyArray | None) -> list[Curves]:
    """Smooth those records on a fine grid, and run a typical subject there without measurements."""
    (names, items, *_), method = fit._objective.records, fit._objective.method
    records = [_densely(items[index]) for index in indices]
    subjects = [fit.models[names.keys[index]] for index in indices]
    is_population = isinstance(fit.model, Population)
    typical = [
        fit.model.subject(None, x.covariates) if is_population else fit.model for x in records
    ]
    blank = [replaced(x, ys=jax.device_put(np.nan * np.asarray(x.ys))) for x in records]
    runs: Any = (
        (subjects, smooth(subjects, method, records, key=key)),
        (typical, filter(typical, method, blank, key=key)),
    )
    batch = Data.stack([without_clock(x) for x in records])

    def curves(index: int) -> Curves:
        padded, ts = jax.tree.map(lambda x: x[index], batch), records[index]._times.precise()
        values = [_measurements(x[index], padded, run._batch.mean[index]) for x, run in runs]
        return Curves(ts, *(np.asarray(x)[: len(ts)] for x in values))

    return [curves(index) for index in range(len(records))]


class PredictiveCheck(NamedTuple):
    """One channel's measurements, and their `PERCENTILES` in bins of time, real and simulated."""

    ts: Float[np.ndarray, " values"]
    ys: Float[np.ndarray, " values"]
    centres: Float[np.ndarray, " bins"]
    observed: Float[np.ndarray, "bins 3"]
    simulated: Float[np.ndarray, "replicates bins 3"]


def predictive_checks(
    fit: Fit, channels: list[int], key: PRNGKeyArray, replicates: int, bins: int
) -> list[PredictiveCheck]:
    """Simulate the whole study again and again, with new subjects on the same designs."""
    records, solver = fit._objective.records, fit._objective.solver
    batch = records.batch()
    keys = jax.random.split(key, replicates)
    draws = np.stack(
        [simulate_many(fit.model, solver, records, batch, draw_key).ys for draw_key in keys]
    )

    def check(channel: int) -> PredictiveCheck:
        values = np.asarray(batch.ys)[..., channel]
        if not (known := ~np.isnan(values)).any():
            raise ValueError(f"Channel {channel} has no measurement to check; pick with `which`.")
        ts, ys, simulated = (
            batch._times.precise()[known],
            values[known],
            draws[..., channel][:, known],
        )
        edges = np.quantile(ts, np.linspace(0, 1, bins + 1)[1:-1])
        places = np.searchsorted(edges, ts)
        groups = [places == place for place in np.unique(places)]
        return PredictiveCheck(
            ts,
            ys,
            np.array([np.median(ts[x]) for x in groups]),
            np.array([np.percentile(ys[x], PERCENTILES) for x in groups]),
            np.stack([np.percentile(simulated[:, x], PERCENTILES, axis=1).T for x in groups], 1),
        )

    return [check(channel) for channel in channels]

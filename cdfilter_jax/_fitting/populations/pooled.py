"""Diagnostics of many records, which are often too short to be tested alone."""

from dataclasses import dataclass
from typing import Any, final

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._inference.by_record import ByRecord, long_frame
from ..diagnostics import PASSED, VALUES_PER_LAG, Diagnostics, find_problems

_OWN_MODELS = (
    "Each record has a model of its own. If that was fitted to it, as random effects are, the "
    "innovations come out too small and correlated. Judge a population by `plot.predictive_check`."
)


@final
@dataclass(frozen=True, eq=False, repr=False)
class PooledDiagnostics(ByRecord[Diagnostics]):
    """The result of `diagnose` on many records: each one's `Diagnostics`, and a verdict on all."""

    _items: list[Diagnostics]
    _has_own_models: bool

    def _item(self, index: int) -> Diagnostics:
        return self._items[index]

    @property
    def problems(self) -> tuple[str, ...]:
        """A sentence for each test that the records' innovations fail together."""
        names, lags = self._items[0].estimate.channel_names, len(self._items[0].autocorrelation)
        channels = [
            [x[~np.isnan(x)] for x in (item.standardised[:, index] for item in self._items)]
            for index in range(len(names))
        ]
        whiteness = np.array([_whiteness(series, lags) for series in channels])
        return find_problems(names, [np.concatenate(series) for series in channels], whiteness)

    @property
    def ok(self) -> bool:
        """Whether they pass every test."""
        return not self.problems

    @property
    def caveats(self) -> tuple[str, ...]:
        """A sentence for each assumption of the tests that may not hold."""
        return self._items[0].caveats + (_OWN_MODELS,) * self._has_own_models

    def to_frame(self, library: str | None = None) -> Any:
        """Make one frame with the `record`, the time, each `<channel>_standardised` and `nis`."""
        estimates = [item.estimate for item in self._items]
        values = np.vstack([item.standardised for item in self._items])
        names = [f"{name}_standardised" for name in estimates[0].channel_names]
        columns: Any = list(zip(names, values.T, strict=True))
        columns.append(("nis", np.concatenate([item.nis.value for item in self._items])))
        times, clocks = [x._times.precise() for x in estimates], [x._clock for x in estimates]
        return long_frame(self._names, times, clocks, columns, library)

    def __repr__(self) -> str:
        return "\n".join(
            [f"Over {len(self)} records:", *(self.problems or [PASSED]), *self.caveats]
        )


def _whiteness(series: list[Float[np.ndarray, " count"]], lags: int) -> float:
    """Give the p-value of Σ Nₖ rₖ², where rₖ is the correlation of the Nₖ pairs within records."""
    values = np.concatenate(series)
    if not values.size or not np.ptp(values):
        return np.nan
    scaled, statistics = [(x - values.mean()) / values.std() for x in series], []
    for lag in range(1, min(lags, len(values) // VALUES_PER_LAG) + 1):
        products = np.concatenate([x[lag:] * x[:-lag] for x in scaled])
        if len(products) >= 2 * VALUES_PER_LAG:
            statistics.append(products.sum() ** 2 / len(products))
    return float(special.chdtrc(len(statistics), sum(statistics))) if statistics else np.nan

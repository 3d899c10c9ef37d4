"""Results for many records, which can be looked up by record or read as one frame."""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, final

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from .._data.checks import is_traced
from .._data.clock import Clock
from .._data.records import Names
from .._model.status import Status
from .results import Estimate

Item = TypeVar("Item")


# Not an Equinox module, which would look through all its records at each call of a method.
@dataclass(frozen=True, eq=False, repr=False)
class ByRecord(abc.ABC, Generic[Item]):
    """One result for each record. It acts as a dict if the records came in one, else as a list."""

    _names: Names = field(metadata={"static": True})

    @abc.abstractmethod
    def _item(self, index: int) -> Item: ...

    def __len__(self) -> int:
        return len(self._names.keys)

    def __getitem__(self, key: Any) -> Item:
        keys = self._names.keys
        if not self._names.in_dict:
            return self._item(range(len(keys))[key])
        if key not in keys:
            raise KeyError(key)
        return self._item(keys.index(key))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys() if self._names.in_dict else self.values())

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {len(self)} record(s)"

    def keys(self) -> tuple[Any, ...]:
        """Give the records' keys, or their indices."""
        return self._names.keys

    def values(self) -> list[Item]:
        """Give each record's result."""
        return [self._item(index) for index in range(len(self))]

    def items(self) -> list[tuple[Any, Item]]:
        """Give each record's key and result."""
        return list(zip(self.keys(), self.values(), strict=True))


def taken(batch: PyTree, index: Any) -> PyTree:
    """Index each array. Known ones go through NumPy, since JAX would compile for each shape."""
    if is_traced(batch):
        return jax.tree.map(lambda x: x[index], batch)
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], batch))


def long_frame(
    names: Names,
    times: Sequence[Float[np.ndarray, " rows"]],
    clocks: Sequence[Clock],
    columns: list[tuple[str, Shaped[np.ndarray, " all_rows"]]],
    library: str | None,
) -> Any:
    """Make one frame of the records' rows. It has their datetimes, if all have the same kind."""
    from .._data import frames  # narwhals is imported only when a frame is used

    clock, stamps = clocks[0], [x.stamps() for x in clocks]
    if len(set(map(jax.tree.structure, clocks))) > 1:
        clock = Clock(library=clock.library)
    elif clock.unit is not None:
        clock = clock.with_stamps(
            np.concatenate([x for x in stamps if x is not None]), clock.unit, clock.zone
        )
    plain = len(set(map(type, names.keys))) == 1 and not isinstance(names.keys[0], tuple)
    keys = [
        key if plain else str(key) for key, ts in zip(names.keys, times, strict=True) for _ in ts
    ]
    return frames.write(np.concatenate(times), clock, columns, library, keys)


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Estimates(ByRecord[Estimate]):
    """The result of `filter` or `smooth` on many records: an `Estimate` for each.

    If the records came in a dict, it is indexed and iterated by their keys. Otherwise it is
    indexed by position, and iterates over the estimates. It always has `keys()`, `values()` and
    `items()`.

    Examples:
        >>> estimates = cdf.filter(model, cdf.EKF(), {"a": data, "b": cdf.Data([0], [3.0])})
        >>> print(estimates["b"].mean, estimates.to_frame("pandas")["record"].tolist())
        [[1.5]] ['a', 'a', 'a', 'b']
    """

    _batch: Estimate
    _clocks: list[Clock]
    _lengths: tuple[int, ...] = field(metadata={"static": True})
    _has_own_models: bool = field(metadata={"static": True})

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The sum over the records. For a population it is that given each subject's effects."""
        return self._batch.log_likelihood.sum()

    @property
    def status(self) -> Status:
        """The status of the runs, whose `ok` and `row` have one entry for each record."""
        return self._batch.status

    def _item(self, index: int) -> Estimate:
        batch, length = self._batch, self._lengths[index]
        whole: Any = {"state": None, "log_likelihood": None, "paths": None}
        rows = taken(replace(batch, **whole), np.s_[index, :length])
        state, log_likelihood = taken((batch.state, batch.log_likelihood), index)
        return replace(
            rows,
            state=replace(state, _row=jax.device_put(np.int32(length))),
            log_likelihood=log_likelihood,
            paths=taken(batch.paths, np.s_[index, :, :length]),
            _clock=self._clocks[index],
        )

    def to_frame(self, library: str | None = None) -> Any:
        """Make one frame of all the records' rows, with a first column `record`.

        The other columns, and `library`, are those of `Estimate.to_frame`.
        """
        if is_traced(self) or self._batch.mean.ndim != 3:
            raise ValueError("A frame takes known estimates, not traced ones or a batch of them.")
        kept = np.arange(max(self._lengths)) < np.array(self._lengths)[:, None]
        columns = [(name, np.asarray(x)[kept]) for name, x in self._batch._columns()]
        times = [ts[mask] for ts, mask in zip(self._batch._times.exact(), kept, strict=True)]
        return long_frame(self._names, times, self._clocks, columns, library)

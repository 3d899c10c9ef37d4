"""Many records as one argument: a list, a dict or a stacked `Data`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .batches import outline, replaced, stacked, unstacked, with_events_in_all
from .checks import check_type
from .clock import Clock
from .data import Data

Groups = tuple[tuple[int, ...], ...]
"""The indices of the records in each batch."""


class Names(NamedTuple):
    """The records' keys if they came `in_dict`, and otherwise their indices."""

    keys: tuple[Any, ...]
    in_dict: bool

    @staticmethod
    def of(items: Any) -> "Names":
        """Take the names of a dict's or a list's items."""
        in_dict = isinstance(items, Mapping)
        return Names(tuple(items if in_dict else range(len(items))), in_dict)

    def label(self, index: int) -> str:
        """Name a record in a message."""
        return f"record {self.keys[index]!r}"

    def collected(self, values: Iterable[Any]) -> Any:
        """Put one value for each record into a dict or a list, as the records came."""
        return dict(zip(self.keys, values, strict=True)) if self.in_dict else list(values)


class Records(NamedTuple):
    """Some records, their names, and their `stack` if they came as one.

    A record that `came_alone`, and not in a list, is not named in messages.
    """

    names: Names
    items: list[Data]
    stack: Data | None = None
    came_alone: bool = False

    def label(self, index: int) -> str | None:
        """Name a record in a message, unless it came alone."""
        return None if self.came_alone else self.names.label(index)

    def groups(self) -> Groups:
        """Sort the records by what must be the same within a batch, such as their `hold`."""
        if self.stack is not None or len(self.items) == 1:
            return (tuple(range(len(self.items))),)
        kinds: dict[Any, list[int]] = {}
        for index, record in enumerate(with_events_in_all(list(map(without_clock, self.items)))):
            kinds.setdefault(outline(record), []).append(index)
        return tuple(map(tuple, kinds.values()))

    def part(self, indices: Sequence[int]) -> "Records":
        """Take some of the records, which keep their names."""
        if len(indices) == len(self.items):
            return self
        names = self.names._replace(keys=tuple(self.names.keys[i] for i in indices))
        return Records(names, [self.items[i] for i in indices])

    def batch(self) -> Data:
        """Stack them. Their clocks are left out, since those need not be alike."""
        if self.stack is not None and self.stack.ys.shape[1] == max(len(x.ys) for x in self.items):
            return without_clock(self.stack)
        labels = [self.names.label(index) for index in range(len(self.items))]
        return stacked([without_clock(record) for record in self.items], labels)


def without_clock(record: Data) -> Data:
    """Copy a record with plain numbers for its times."""
    return replaced(record, _clock=Clock())


def holds_many(data: Any) -> bool:
    """Test whether an argument stands for many records."""
    return isinstance(data, list | tuple | Mapping) or (isinstance(data, Data) and data.ys.ndim > 2)


def as_records(data: Any) -> Records:
    """Check one record or many. One becomes a list of one."""
    if isinstance(data, Data) and data.ys.ndim == 3:
        items = unstacked(data)
        return Records(Names.of(items), items, data)
    if came_alone := not isinstance(data, list | tuple | Mapping):
        data = [data]
    names, items = Names.of(data), list(data.values() if isinstance(data, Mapping) else data)
    if not items:
        raise ValueError("`data` must hold at least one experiment; got none.")
    for key, record in zip(names.keys, items, strict=True):
        name = f"data[{key!r}]" if len(items) > 1 else "data"
        check_type(name, record, Data, "a Data, as in `Data(ts, ys)`")
        if record.ys.ndim != 2:
            raise ValueError(f"`{name}` must hold one record; got `ys` of shape {record.ys.shape}.")
    return Records(names, items, came_alone=came_alone)

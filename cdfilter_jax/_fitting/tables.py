"""Results that show themselves as a table, in a terminal and in a notebook."""

import abc
import html
import itertools
from collections.abc import Callable, Iterable, Sequence

from .coordinates import Parameter

_MOST_ROWS = 12  # of one array, in a table


def parameter_rows(
    heading: Sequence[str], parameters: Sequence[Parameter], cells: Callable[[int], Iterable[str]]
) -> list[list[str]]:
    """Make a table with the `cells` of each parameter's index. A large array gets just one row."""
    rows = [["parameter", *heading]]
    for group, entries in itertools.groupby(enumerate(parameters), lambda entry: entry[1].group):
        if len(members := list(entries)) > _MOST_ROWS:
            rows.append([group, f"{len(members)} numbers", *[""] * (len(heading) - 1)])
        else:
            rows += [[parameter.name, *cells(index)] for index, parameter in members]
    return rows


def verdict_line(converged: bool, message: str) -> str:
    """Make the last line of a result's table."""
    return f"{message[0].upper()}{message[1:]}." if converged else f"NOT CONVERGED: {message}"


class Tabulated(abc.ABC):
    """A table, whose first row is its heading, and some lines below it."""

    @abc.abstractmethod
    def _rows(self) -> Sequence[Sequence[str]]: ...

    @abc.abstractmethod
    def _summary(self) -> Sequence[str]: ...

    def __repr__(self) -> str:
        rows = self._rows()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([x.ljust(first), *map(str.rjust, rest, widths)]) for x, *rest in rows]
        return "\n".join([*map(str.rstrip, lines), *self._summary()])

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

        head, *body = self._rows()
        table = row(head, "th") + "".join(row(cells, "td") for cells in body)
        return f"<table>{table}</table><p>{'<br>'.join(map(html.escape, self._summary()))}</p>"

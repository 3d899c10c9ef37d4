"""Results that show themselves as a table, in a terminal and in a notebook."""

import abc
import html
from collections.abc import Sequence

MOST_ROWS = 12  # of one array, in a table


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

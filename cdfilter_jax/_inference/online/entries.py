"""The parts of a state as the named arrays of a file, and back.

A name is the path of fields to its array, with dots between them. The user's own pytrees are
described in JSON under `<name>.structure`, and their arrays are `<name>.0`, `<name>.1` and so on.
"""

import json
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from ..._data.checks import working_dtype
from ..._methods.arguments import KeptArgument
from ..._methods.mhe.window import Window
from ..._methods.past_rows import PastRow

Arrays = dict[str, Shaped[np.ndarray, "..."]]

_STORED_AS = {"L": "loadings", "D": "weights"}
"""The fields of a belief that have other names in the file."""


def _fields(node: Any, name: str) -> list[tuple[str, Any]]:
    """Name a named tuple's fields. Those of a `PastRow` count as its owner's."""
    renamed = _STORED_AS
    if isinstance(node, PastRow):
        name = name.removesuffix(".past")
        renamed = {"measured": "closed"} if name.endswith("window") else {}
    prefix = f"{name}." if name else ""
    return [(prefix + renamed.get(field, field), x) for field, x in node._asdict().items()]


def _has_values(window: Window) -> Array:
    """Mark a window's rows that used any channel, which the format holds and nothing reads."""
    y, measured = window.past.arguments.y, window.past.measured
    return measured if y is None else measured & ~jnp.isnan(y.value).all(axis=-1)


def entries(node: Any, name: str = "") -> dict[str, Any]:
    """Name the arrays in nested named tuples."""
    if isinstance(node, KeptArgument):
        leaves, structure = jax.tree.flatten(node.value)
        outline = _outline(jax.tree.unflatten(structure, range(len(leaves))))
        numbered = {f"{name}.{index}": leaf for index, leaf in enumerate(leaves)}
        return numbered | {f"{name}.structure": json.dumps(outline)}
    if isinstance(node, tuple):
        found = {k: v for field, x in _fields(node, name) for k, v in entries(x, field).items()}
        return found | ({f"{name}.measured": _has_values(node)} if isinstance(node, Window) else {})
    return {} if node is None else {name: node}


def _outline(node: Any) -> Any:
    if node is None or type(node) is int:
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [_outline(x) for x in node]}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, _outline(x)] for key, x in node.items()]}
    raise TypeError(
        f"`state` keeps inputs or events in a {type(node).__name__}, which a file cannot hold. "
        "Give them as arrays, or as lists, tuples or dicts of arrays, with strings for keys."
    )


@dataclass(frozen=True)
class Reader:
    """Takes the arrays of the file at `path`, and checks them for the method of that `label`."""

    path: str
    arrays: Arrays
    label: str

    def _stored(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise ValueError(f"{self.path} is damaged: it has no {name!r}.")
        return self.arrays[name]

    def count(self, name: str) -> int:
        """Give the length of an array's last axis."""
        return max((1, *self._stored(name).shape[-1:]))

    def tree(self, name: str, like: PyTree) -> PyTree:
        """Read nested named tuples shaped `like` these. A None there may be a kept argument."""
        if isinstance(like, tuple):
            return type(like)(*(self.tree(*field) for field in _fields(like, name)))
        if like is not None:
            return self.array(name, like)
        if f"{name}.structure" not in self.arrays:
            return None
        try:
            outline = json.loads(str(self.arrays[f"{name}.structure"]))
            return KeptArgument(self._rebuilt(name, outline))
        except (json.JSONDecodeError, AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"{self.path} is damaged: its {name!r} has no structure.") from error

    def _rebuilt(self, name: str, outline: Any) -> PyTree:
        if outline is None:
            return None
        if isinstance(outline, int):
            array = self._stored(name := f"{name}.{outline}")
            return self._converted(
                name, array, working_dtype() if array.dtype.kind == "f" else None
            )
        ((kind, items),) = outline.items()
        if kind == "dict":
            return {key: self._rebuilt(name, x) for key, x in items}
        return {"list": list, "tuple": tuple}[kind](self._rebuilt(name, x) for x in items)

    def array(self, name: str, like: Any) -> Array:
        """Read an array of that shape and type, after the leading axes of a batch."""
        array, kind = self._stored(name), np.dtype(like.dtype)
        if array.shape != (needed := self._stored("row").shape + like.shape):
            raise ValueError(
                f"{self.path} belongs to another model or count: its {name!r} has shape "
                f"{array.shape}, and this {self.label} needs {needed}."
            )
        impossible = array == -np.inf if name.endswith("log_weights") else False
        if array.dtype.kind != kind.kind or not (np.isfinite(array) | impossible).all():
            raise ValueError(f"{self.path} is damaged: its {name!r} is not finite {kind}.")
        return self._converted(name, array, kind)

    def _converted(self, name: str, array: np.ndarray, kind: np.dtype | None) -> Array:
        kind = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype)) if kind is None else kind
        if array.dtype.itemsize > kind.itemsize:
            raise ValueError(
                f"{self.path} holds {array.dtype} in {name!r}, which {kind} would round. "
                "Turn on `jax_enable_x64` first."
            )
        return jnp.asarray(array, kind)

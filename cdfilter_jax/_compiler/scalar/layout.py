"""Splits a pytree of arrays into its distinct scalars, and joins them again."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, Shaped

from .elements import check_array

Scalars = list[Shaped[Array, ""]]

_Tuple = TypeVar("_Tuple", bound=type)
_symmetric_fields: dict[type, str] = {}


def symmetric_field(name: str) -> Callable[[_Tuple], _Tuple]:
    """Declare that a field of a named tuple is a symmetric matrix, so that half of it is enough."""

    def declare(kind: _Tuple) -> _Tuple:
        _symmetric_fields[kind] = name
        return kind

    return declare


class Layout:
    """A numbering of a pytree's entries, in which both halves of a symmetric matrix are one."""

    def __init__(self, tree: PyTree) -> None:
        self._structure = jax.tree.structure(tree)
        self.slots: list[Int[np.ndarray, ...]] = []
        self._distinct: list[Int[np.ndarray, " distinct"]] = []
        self.dtypes: list[np.dtype] = []
        for part in jax.tree.leaves(tree, is_leaf=lambda x: type(x) in _symmetric_fields):
            if (symmetric := _symmetric_fields.get(type(part))) is not None:
                for name, leaf in part._asdict().items():
                    if leaf is not None:
                        self._add(leaf, mirrored=name == symmetric)
            else:
                self._add(part, mirrored=False)

    def _add(self, leaf: Any, *, mirrored: bool) -> None:
        check_array(leaf.shape, leaf.dtype)
        positions = np.arange(leaf.size).reshape(leaf.shape)
        if mirrored:
            positions = np.minimum(positions, positions.T)
        distinct = np.unique(positions)
        self.slots.append(np.asarray(len(self.dtypes) + np.searchsorted(distinct, positions)))
        self._distinct.append(distinct)
        self.dtypes += [leaf.dtype] * len(distinct)

    def pick(self, leaves: Iterable[Any]) -> list[Any]:
        """One entry for each number, from leaves that have been flattened."""
        pairs = zip(leaves, self._distinct, strict=True)
        return [leaf[position] for leaf, distinct in pairs for position in distinct]

    def split(self, tree: PyTree) -> Scalars:
        """The distinct scalars of a pytree."""
        return self.pick(map(entries, jax.tree.leaves(tree)))

    def positions(self) -> Int[np.ndarray, " distinct"]:
        """Where each distinct scalar lies, if the leaves are flattened and joined."""
        starts = np.cumsum([0, *(x.size for x in self.slots)])
        return np.concatenate([start + x for start, x in zip(starts, self._distinct, strict=False)])

    def join(self, scalars: Scalars) -> PyTree:
        """The inverse of `split`."""
        leaves = [jnp.array([scalars[i] for i in x.flat]).reshape(x.shape) for x in self.slots]
        return jax.tree.unflatten(self._structure, leaves)


def entries(array: Shaped[Array, "..."]) -> Sequence[Shaped[Array, ""]]:
    """Split an array into its scalars."""
    return (array,) if jnp.ndim(array) == 0 else jnp.unstack(jnp.ravel(array))

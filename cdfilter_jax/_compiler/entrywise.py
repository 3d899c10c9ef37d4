"""Hands a whole `vmap` batch to a function as one array, in place of mapping the function.

A mapped loop runs on every member until the last one has finished. A function that sees the batch
can take it in chunks, each of which stops by itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree, Shaped

from .versions import define_batching


def entrywise(function: Callable[..., Array], *arguments: PyTree) -> Shaped[Array, "*shape"]:
    """Call a function of arrays of one shape, each of whose entries it must treat alone.

    The result has the shape and the type of the last array. It has no derivative.
    """
    arrays, structure = jax.tree.flatten(arguments)
    return _ENTRYWISE.bind(*arrays, function=function, structure=structure)[0]


def _call(*arrays: Array, function: Callable[..., Array], structure: Any) -> list[Array]:
    return [function(*jax.tree.unflatten(structure, arrays))]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _ENTRYWISE.bind(*(batching.bdim_at_front(*x, size) for x in pairs), **params), [0]


_ENTRYWISE = Primitive("entrywise")
_ENTRYWISE.multiple_results = True
_ENTRYWISE.def_impl(_call)
_ENTRYWISE.def_abstract_eval(lambda *kinds, **_: [kinds[-1]])
define_batching(_ENTRYWISE, _batch)
mlir.register_lowering(_ENTRYWISE, mlir.lower_fun(_call, multiple_results=True))

"""The primitives that only move entries about, and so cost nothing in scalar code."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Int, Shaped

Elements = Shaped[np.ndarray, "..."]
"""A NumPy array of `Element` objects."""

Positions = Int[np.ndarray, "..."]


def _broadcast(
    x: Elements, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> Elements:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions).tolist())
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    x: Elements,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Elements:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Elements, fill: Elements, *, padding_config: Sequence[Sequence[int]]) -> Elements:
    for axis, (low, high, between) in enumerate(padding_config):
        size = x.shape[axis]
        places = low + (between + 1) * np.arange(size)
        length = low + high + size + between * max(size - 1, 0)
        inside = (places >= 0) & (places < length)
        rows = np.moveaxis(x, axis, 0)
        padded = np.full((length, *rows.shape[1:]), fill, object)
        padded[places[inside]] = rows[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": lambda x, *, dimensions, **_: x if dimensions is None else x.transpose(dimensions),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, **_: x,
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}
"""A rule returns the entries in order; the caller gives them the result's shape."""


def gather_positions(
    shape: Sequence[int], indices: Positions, params: Mapping[str, Any]
) -> Positions:
    """The flat position that each entry of a gather reads."""
    flat = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    with jax.ensure_compile_time_eval():
        return np.asarray(lax.gather(flat, indices, numbers, sizes, mode="clip"))


def matching_gather(
    shape: Sequence[int], updates: Sequence[int], params: Mapping[str, Any]
) -> dict[str, Any]:
    """The parameters of the gather that reads what a scatter writes."""
    numbers = params["dimension_numbers"]
    windows = iter(updates[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    return {
        "slice_sizes": [1 if axis in single else next(windows) for axis in range(len(shape))],
        "dimension_numbers": lax.GatherDimensionNumbers(*numbers),
    }

"""Factorisations, sorting and searching, written out in the primitives that have a scalar form.

Each function takes the operands and parameters of the primitive of its name, and gives its results.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .graph import NotScalarisable

_MOST_ENTRIES = 16  # along the axis that is looped over


def _count(size: int) -> range:
    if not 0 < size <= _MOST_ENTRIES:
        raise NotScalarisable(f"it is too large: it factors, sorts or searches {size} entries")
    return range(size)


def _over_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of matrices over their leading axes."""

    def mapped(*matrices: Array, **params: Any) -> Any:
        one = partial(function, **params)
        for _ in matrices[0].shape[:-2]:
            one = jax.vmap(one)
        return one(*matrices)

    return mapped


def _exchange(flag: Bool[Array, "..."], items: list[Array], i: int, j: int) -> None:
    items[i], items[j] = jnp.where(flag, items[j], items[i]), jnp.where(flag, items[i], items[j])


def _argbest(
    beats: Callable[[Array, Array], Array],
    x: Shaped[Array, "..."],
    *,
    axes: tuple[int],
    index_dtype: Any,
) -> Int[Array, "..."]:
    """The first entry that no other beats. A NaN beats every number."""
    values = jnp.moveaxis(x, axes[0], 0)
    best, index = values[0], jnp.zeros(values.shape[1:], index_dtype)
    for i in _count(len(values))[1:]:
        better = beats(values[i], best) | (jnp.isnan(values[i]) & ~jnp.isnan(best))
        best, index = jnp.where(better, values[i], best), jnp.where(better, i, index)
    return index


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Exchange neighbours in turn, which is stable. A NaN goes last."""
    if num_keys > 1:
        raise NotScalarisable("it sorts by several keys")
    columns = [list(jnp.moveaxis(x, dimension, 0)) for x in operands]
    keys = columns[0]
    for sweep in _count(len(keys)):
        for i in range(sweep % 2, len(keys) - 1, 2):
            wrong = (keys[i] > keys[i + 1]) | (jnp.isnan(keys[i]) & ~jnp.isnan(keys[i + 1]))
            for column in columns:
                _exchange(wrong, column, i, i + 1)
    return [jnp.stack(column, dimension) for column in columns]


def _lu(matrix: Float[Array, "m n"]) -> tuple[Array, Int[Array, " k"], Int[Array, " m"]]:
    """Gaussian elimination with partial pivoting."""
    rows, pivots = list(matrix), []
    order = [jnp.asarray(i, np.int32) for i in _count(len(rows))]
    for k in range(min(matrix.shape)):
        sizes = jnp.abs(jnp.stack([row[k] for row in rows[k:]]))
        pivots.append(k + _argbest(jnp.greater, sizes, axes=(0,), index_dtype=np.int32))
        for i in range(k + 1, len(rows)):
            _exchange(pivots[k] == i, rows, k, i)
            _exchange(pivots[k] == i, order, k, i)
        pivot = jnp.where(rows[k][k] == 0, 1, rows[k][k])
        for i in range(k + 1, len(rows)):
            factor = rows[i][k] / pivot
            rest = rows[i][k + 1 :] - factor * rows[k][k + 1 :]
            rows[i] = jnp.concatenate([rows[i][:k], factor[None], rest])
    return jnp.stack(rows), jnp.stack(pivots), jnp.stack(order)


def _cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Column by column. As in LAPACK, it is all NaN unless the matrix is positive definite."""
    columns, positive = [], jnp.array(True)
    for k in _count(len(matrix)):
        positive &= matrix[0, 0] > 0
        root = jnp.sqrt(matrix[0, 0])
        below = matrix[1:, 0] / root
        columns.append(jnp.concatenate([jnp.zeros(k, matrix.dtype), root[None], below]))
        matrix = matrix[1:, 1:] - jnp.outer(below, below)
    return jnp.tril(jnp.where(positive, jnp.stack(columns, 1), jnp.nan))


def _triangular_solve(
    a: Float[Array, "n n"],
    b: Float[Array, "rows columns"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Float[Array, "rows columns"]:
    """Substitute forwards or backwards."""
    if transpose_a == left_side:
        a, lower = a.T, not lower
    rows, order = list(b if left_side else b.T), _count(len(a))[:: 1 if lower else -1]
    for done, i in enumerate(order):
        for j in order[:done]:
            rows[i] -= a[i, j] * rows[j]
        rows[i] = rows[i] if unit_diagonal else rows[i] / a[i, i]
    return jnp.stack(rows, 0 if left_side else 1)


REWRITES: dict[str, Callable[..., Any]] = {
    "argmax": partial(_argbest, jnp.greater),
    "argmin": partial(_argbest, jnp.less),
    "cholesky": _over_batch(_cholesky),
    "lu": _over_batch(_lu),
    "sort": _sort,
    "triangular_solve": _over_batch(_triangular_solve),
}

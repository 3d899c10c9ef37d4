"""The scalar forms of sums, products and extrema along axes."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from .elements import COMBINERS, MOST_ELEMENTS, cast, combiner, constants, objects, result_dtype
from .graph import Graph, NotScalarisable
from .movement import Elements


def _add_any(graph: Graph, eqn: JaxprEqn, x: Elements, y: Elements) -> Any:
    return np.frompyfunc(combiner(graph, "add", result_dtype(eqn)), 2, 1)(x, y)


def _identity(name: str, dtype: np.dtype) -> Any:
    """What a reduction makes of no entries."""
    if name not in ("max", "min") or dtype.kind == "b":
        return name in ("prod", "and", "min")
    least, most = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return least if name == "max" else most


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _extremum(name: str, *values: Any) -> Any:
    return reduce(COMBINERS[name], values)


@_extremum.defjvp
def _(name: str, values: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    """Entries that tie share the derivative equally. Taken in pairs, the last would get half."""
    result = _extremum(name, *values)
    ties = [(x == result).astype(result.dtype) for x in values]
    return result, reduce(lax.add, map(lax.mul, ties, tangents)) / reduce(lax.add, ties)


def _fold_last(graph: Graph, eqn: JaxprEqn, name: str, terms: Elements) -> Elements:
    """Combine the entries along the last axis."""
    rows, dtype = terms.reshape(math.prod(terms.shape[:-1]), terms.shape[-1]), result_dtype(eqn)
    if not rows.shape[1]:
        return constants(np.full(len(rows), _identity(name, dtype)), dtype)
    if name in ("max", "min") and dtype.kind == "f" and rows.shape[1] > 2:
        extremum = partial(graph.apply, f"reduce_{name}", partial(_extremum, name), dtype)
        return objects([extremum(*row) for row in rows])
    return objects([reduce(combiner(graph, name, result_dtype(eqn)), row) for row in rows])


def _group(x: Elements, *groups: Sequence[int]) -> Elements:
    """Give `x` one axis for each group of axes; the other axes merge into the last but one."""
    rest = [axis for axis in range(x.ndim) if not any(axis in group for group in groups)]
    order = [*groups[:-1], rest, groups[-1]]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in order]
    return x.transpose([axis for group in order for axis in group]).reshape(sizes)


def _reduce(graph: Graph, eqn: JaxprEqn, x: Elements) -> Elements:
    name = eqn.primitive.name.removeprefix("reduce_")
    return _fold_last(graph, eqn, name, _group(x, eqn.params["axes"]))


def _dot_general(graph: Graph, eqn: JaxprEqn, x: Elements, y: Elements) -> Elements:
    summed, batch = eqn.params["dimension_numbers"]
    x, y = (
        _group(cast(graph, z, result_dtype(eqn)), batch[i], summed[i]) for i, z in enumerate((x, y))
    )
    if x.size * y.shape[1] > 4 * MOST_ELEMENTS:
        raise NotScalarisable("it is too large: it multiplies big matrices")
    products = np.frompyfunc(combiner(graph, "mul", result_dtype(eqn)), 2, 1)(
        x[:, :, None], y[:, None]
    )
    return _fold_last(graph, eqn, "sum", np.asarray(products))


def _accumulate(graph: Graph, eqn: JaxprEqn, x: Elements) -> Elements:
    axis = eqn.params["axis"]
    flip = partial(np.flip, axis=axis if eqn.params["reverse"] else ())
    combine = np.frompyfunc(
        combiner(graph, eqn.primitive.name.removeprefix("cum"), result_dtype(eqn)), 2, 1
    )
    return flip(combine.accumulate(flip(x), axis))


def _iota(graph: Graph, eqn: JaxprEqn) -> Elements:
    return constants(np.indices(eqn.params["shape"])[eqn.params["dimension"]], result_dtype(eqn))


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "add_any": _add_any,
    "dot_general": _dot_general,
    "iota": _iota,
    **{f"cum{name}": _accumulate for name in ("sum", "prod")},
    **{f"reduce_{name}": _reduce for name in ("sum", "prod", "max", "min", "and", "or")},
}

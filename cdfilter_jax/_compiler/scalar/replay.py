"""Replays a jaxpr on NumPy arrays whose entries are scalars of a `Graph`."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Shaped

from ..once import once
from .graph import Element, Graph, Node, NotScalarisable
from .movement import MOVES, Elements, gather_positions, scatter_positions

MOST_ELEMENTS = 4096
"""An array with more entries than this is left to array code without a closer look."""

MOST_UNROLLED = 32
"""A loop inside a step is written out if it has at most this many rounds."""

ELEMENTWISE = frozenset(
    [
        "abs",
        "acos",
        "acosh",
        "add",
        "and",
        "asin",
        "asinh",
        "atan",
        "atan2",
        "atanh",
        "cbrt",
        "ceil",
        "clamp",
        "convert_element_type",
        "cos",
        "cosh",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "floor",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "log2",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "one_minus_square",
        "or",
        "pow",
        "rem",
        "round",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "xor",
    ]
)
_COMBINERS: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "and": lax.bitwise_and,
    "max": lax.max,
    "min": lax.min,
    "mul": lax.mul,
    "or": lax.bitwise_or,
}
_WAVES = {"cos", "sin", "tan"}  # XLA takes them for cheap, and would repeat one for each use
_ALIASES = {"sum": "add", "prod": "mul", "any": "add"}
_ON_TRUTH_VALUES = {"add": "or", "max": "or", "mul": "and", "min": "and"}
DTYPES = {np.dtype(name) for name in ("bool", "int32", "int64", "float32", "float64")}


def check_array(shape: Sequence[int], dtype: Any) -> None:
    """Refuse an array that scalar code cannot hold."""
    if dtype not in DTYPES:
        raise NotScalarisable(f"it has an array of type {dtype}")
    if math.prod(shape) > MOST_ELEMENTS:
        raise NotScalarisable(f"it is too large: it has an array of shape {tuple(shape)}")


def constants(value: Any, dtype: Any) -> Elements:
    """A known array as elements."""
    check_array(np.shape(value), dtype)
    array = np.asarray(value, dtype)
    return _objects([Element(x) for x in array.flat]).reshape(array.shape)


def replay(graph: Graph, jaxpr: Any, *args: Elements) -> list[Elements]:
    """The outputs of a jaxpr, given its constants and then its arguments."""
    body = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*body.constvars, *body.invars], args, strict=True))

    def read(atom: Any) -> Elements:
        kind: Any = atom.aval
        return constants(atom.val, kind.dtype) if isinstance(atom, Literal) else values[atom]

    for eqn in body.eqns:
        if eqn.effects:
            raise NotScalarisable(f"`{eqn.primitive.name}` has a side effect")
        for var in eqn.outvars:
            check_array(var.aval.shape, var.aval.dtype)
        results = _evaluate(graph, eqn, *map(read, eqn.invars))
        results = results if eqn.primitive.multiple_results else [results]
        for var, result in zip(eqn.outvars, results, strict=True):
            values[var] = np.asarray(result, object).reshape(var.aval.shape)
    return [read(atom) for atom in body.outvars]


def _evaluate(graph: Graph, eqn: JaxprEqn, *args: Elements) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in ELEMENTWISE:
        return _elementwise(graph, eqn, *args)
    if name == "once":
        return args[0]
    if name in MOVES:
        return MOVES[name](*args, **params)
    if name in _RULES:
        return _RULES[name](graph, eqn, *args)
    if name.startswith("custom_"):
        raise NotScalarisable(f"it has a custom derivative or batching rule (`{name}`)")
    raise NotScalarisable(f"it uses `{name}`, which has no scalar form")


def _objects(elements: Sequence[Element]) -> Elements:
    return np.array(elements, object)


def _dtype(eqn: JaxprEqn) -> np.dtype:
    result: Any = eqn.outvars[0].aval
    return np.dtype(result.dtype)


def _known(elements: Elements, purpose: str) -> Shaped[np.ndarray, "..."]:
    if any(isinstance(x.value, Node) for x in elements.flat):
        raise NotScalarisable(f"it has {purpose} that is known only at run time")
    return np.array([x.value for x in elements.flat], np.int32).reshape(elements.shape)


def _cast(graph: Graph, elements: Elements, dtype: np.dtype) -> Elements:
    def cast(x: Element) -> Element:
        if x.value.dtype == dtype:
            return x
        return graph.apply("convert_element_type", lambda x: x.astype(dtype), dtype, x)

    return np.asarray(np.frompyfunc(cast, 1, 1)(elements), object)


def _combiner(graph: Graph, eqn: JaxprEqn, name: str) -> Callable[[Element, Element], Element]:
    name = _ALIASES.get(name, name)
    name = _ON_TRUTH_VALUES.get(name, name) if _dtype(eqn).kind == "b" else name
    return partial(graph.apply, name, _COMBINERS[name], _dtype(eqn))


def _computed(eqn: JaxprEqn, *operands: Any) -> Any:
    value = eqn.primitive.bind(*operands, **eqn.params)
    return once(value) if eqn.primitive.name in _WAVES else value


def _elementwise(graph: Graph, eqn: JaxprEqn, *args: Elements) -> Any:
    name, dtype = eqn.primitive.name, _dtype(eqn)
    if name == "convert_element_type":
        return _cast(graph, args[0], dtype)
    if name == "mul":  # it may widen its operands
        args = tuple(_cast(graph, x, dtype) for x in args)
    settings = tuple((key, value) for key, value in eqn.params.items() if value is not None)
    compute = partial(_computed, eqn)
    apply = partial(graph.apply, name, compute, dtype, settings=settings)
    return np.frompyfunc(apply, len(args), 1)(*args)


def _add_any(graph: Graph, eqn: JaxprEqn, x: Elements, y: Elements) -> Any:
    return np.frompyfunc(_combiner(graph, eqn, "add"), 2, 1)(x, y)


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
    return reduce(_COMBINERS[name], values)


@_extremum.defjvp
def _(name: str, values: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    """Entries that tie share the derivative equally. Taken in pairs, the last would get half."""
    result = _extremum(name, *values)
    ties = [(x == result).astype(result.dtype) for x in values]
    return result, reduce(lax.add, map(lax.mul, ties, tangents)) / reduce(lax.add, ties)


def _fold_last(graph: Graph, eqn: JaxprEqn, name: str, terms: Elements) -> Elements:
    """Combine the entries along the last axis."""
    rows, dtype = terms.reshape(math.prod(terms.shape[:-1]), terms.shape[-1]), _dtype(eqn)
    if not rows.shape[1]:
        return constants(np.full(len(rows), _identity(name, dtype)), dtype)
    if name in ("max", "min") and dtype.kind == "f" and rows.shape[1] > 2:
        extremum = partial(graph.apply, f"reduce_{name}", partial(_extremum, name), dtype)
        return _objects([extremum(*row) for row in rows])
    return _objects([reduce(_combiner(graph, eqn, name), row) for row in rows])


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
    x, y = (_group(_cast(graph, z, _dtype(eqn)), batch[i], summed[i]) for i, z in enumerate((x, y)))
    if x.size * y.shape[1] > 4 * MOST_ELEMENTS:
        raise NotScalarisable("it is too large: it multiplies big matrices")
    products = np.frompyfunc(_combiner(graph, eqn, "mul"), 2, 1)(x[:, :, None], y[:, None])
    return _fold_last(graph, eqn, "sum", np.asarray(products))


def _accumulate(graph: Graph, eqn: JaxprEqn, x: Elements) -> Elements:
    axis = eqn.params["axis"]
    flip = partial(np.flip, axis=axis if eqn.params["reverse"] else ())
    combine = np.frompyfunc(_combiner(graph, eqn, eqn.primitive.name.removeprefix("cum")), 2, 1)
    return flip(combine.accumulate(flip(x), axis))


def _iota(graph: Graph, eqn: JaxprEqn) -> Elements:
    return constants(np.indices(eqn.params["shape"])[eqn.params["dimension"]], _dtype(eqn))


def _window(x: Elements, starts: Sequence[Elements], sizes: Sequence[int]) -> Any:
    first = np.clip([_known(i, "an index") for i in starts], 0, np.subtract(x.shape, sizes))
    return tuple(slice(start, start + size) for start, size in zip(first, sizes, strict=True))


def _dynamic_slice(graph: Graph, eqn: JaxprEqn, x: Elements, *starts: Elements) -> Elements:
    return x[_window(x, starts, eqn.params["slice_sizes"])]


def _dynamic_update(
    graph: Graph, eqn: JaxprEqn, x: Elements, update: Elements, *starts: Elements
) -> Elements:
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


def _gather(graph: Graph, eqn: JaxprEqn, x: Elements, indices: Elements) -> Any:
    positions = gather_positions(x.shape, _known(indices, "an index"), eqn.params)
    if (positions < 0).any():
        raise NotScalarisable("it reads outside an array")
    return x.ravel()[positions]


def _scatter(
    graph: Graph, eqn: JaxprEqn, x: Elements, indices: Elements, updates: Elements
) -> Elements:
    positions = scatter_positions(x.shape, _known(indices, "an index"), updates.shape, eqn.params)
    if (positions < 0).any():
        raise NotScalarisable("it writes outside an array")
    name = eqn.primitive.name[len("scatter-") :]
    if not name and (eqn.params["update_jaxpr"] or len(np.unique(positions)) < positions.size):
        raise NotScalarisable("it writes twice to one entry, or through `.at[].apply`")
    combine = _combiner(graph, eqn, name) if name else lambda old, new: new
    result = x.flatten()
    for position, update in zip(positions.flat, updates.flat, strict=True):
        result[position] = combine(result[position], update)
    return result


def _inline(graph: Graph, jaxpr: Any, *args: Elements) -> list[Elements]:
    consts = getattr(jaxpr, "consts", ())
    if any(isinstance(x, jax.core.Tracer) for x in consts):
        raise NotScalarisable("a nested function closes over a traced value")
    return replay(graph, jaxpr, *(constants(x, jax.typeof(x).dtype) for x in consts), *args)


def _call(graph: Graph, eqn: JaxprEqn, *args: Elements) -> list[Elements]:
    return _inline(graph, eqn.params["jaxpr"], *args)


def _platform_index(graph: Graph, eqn: JaxprEqn) -> Elements:
    """The default branch, where the others are for Pallas kernels alone, as in `jnp.diag`."""
    *special, default = eqn.params["platforms"]
    if default is not None or any(names != ("mosaic",) for names in special):
        raise NotScalarisable("it depends on the platform")
    return constants(len(special), _dtype(eqn))


def _cond(graph: Graph, eqn: JaxprEqn, index: Elements, *args: Elements) -> list[Elements]:
    return _inline(graph, eqn.params["branches"][int(_known(index, "a `lax.cond`"))], *args)


def _scan(graph: Graph, eqn: JaxprEqn, *args: Elements) -> list[Elements]:
    params = eqn.params
    if not 0 < params["length"] <= MOST_UNROLLED:
        raise NotScalarisable(f"it has a loop of {params['length']} rounds")
    if "ft_in" in params:  # jax 0.12
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    direction = -1 if params["reverse"] else 1
    carry, rows = list(args[fixed : fixed + carried]), []
    for i in range(params["length"])[::direction]:
        row = (x[i, ...] for x in args[fixed + carried :])
        results = _inline(graph, params["jaxpr"], *args[:fixed], *carry, *row)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *(np.stack(column) for column in zip(*rows[::direction], strict=True))]


_RULES: dict[str, Callable[..., Any]] = {
    "add_any": _add_any,
    "cond": _cond,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": _iota,
    "jit": _call,
    "platform_index": _platform_index,
    "scan": _scan,
    **{f"cum{name}": _accumulate for name in ("sum", "prod")},
    **{f"reduce_{name}": _reduce for name in ("sum", "prod", "max", "min", "and", "or")},
    **{f"scatter{name}": _scatter for name in ("", "-add", "-mul")},
}

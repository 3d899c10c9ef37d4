"""Arrays whose entries are scalars of a `Graph`, and the operations that act on each entry."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..arithmetic import fusion_barrier
from .graph import Element, Graph, NotScalarisable
from .movement import Elements

MOST_ELEMENTS = 4096
"""An array with more entries than this is left to array code without a closer look."""

DTYPES = {np.dtype(name) for name in ("bool", "int32", "int64", "uint32", "float32", "float64")}
ELEMENTWISE = {
    *("abs", "acos", "acosh", "add", "and", "asin", "asinh", "atan", "atan2", "atanh"),
    *("bessel_i0e", "bessel_i1e", "bitcast_convert_type", "cbrt", "ceil", "clamp"),
    *("convert_element_type", "cos", "cosh", "digamma", "div", "eq", "erf", "erf_inv", "erfc"),
    *("exp", "exp2", "expm1", "floor", "ge", "gt", "igamma", "igammac", "integer_pow"),
    *("is_finite", "le", "le_to", "lgamma", "log", "log1p", "log2", "logistic", "lt", "lt_to"),
    *("max", "min", "mul", "ne", "neg", "nextafter", "not", "one_minus_square", "or"),
    *("polygamma", "polynomial", "pow", "regularized_incomplete_beta", "rem", "round"),
    *("rsqrt", "select_n", "shift_left", "shift_right_arithmetic", "shift_right_logical"),
    *("sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor"),
}
COMBINERS: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "and": lax.bitwise_and,
    "max": lax.max,
    "min": lax.min,
    "mul": lax.mul,
    "or": lax.bitwise_or,
}

_LEAST_TABLE = 65
_WAVES = {"cos", "sin", "tan"}  # XLA takes them for cheap, and would repeat one for each use
_ALIASES = {"sum": "add", "prod": "mul", "any": "add"}
_ON_TRUTH_VALUES = {"add": "or", "max": "or", "mul": "and", "min": "and"}


class Table:
    """A large array from a function's closure, which stays whole while it is only looked up."""

    def __init__(self, graph: Graph, array: Any) -> None:
        self._graph, self.array, self.shape = graph, array, jax.typeof(array).shape
        self.is_traced = isinstance(array, jax.core.Tracer)

    @cached_property
    def elements(self) -> Elements:
        """Its entries, for any other use."""
        kind = jax.typeof(self.array)
        if not self.is_traced:
            return constants(self.array, kind.dtype)
        check_array(kind.shape, kind.dtype)
        return objects(self._graph.capture(self.array)).reshape(kind.shape)


Operand = Elements | Table


def captured(graph: Graph, array: Any) -> Operand:
    """Bring a closed-over array into the graph."""
    table = Table(graph, array)
    check_array((), jax.typeof(array).dtype)
    return table if math.prod(table.shape) >= _LEAST_TABLE else table.elements


def as_elements(operand: Operand) -> Elements:
    """The entries of an operand."""
    return operand.elements if isinstance(operand, Table) else operand


def check_array(shape: Sequence[int], dtype: Any) -> None:
    """Refuse an array that scalar code cannot hold."""
    if dtype not in DTYPES:
        raise NotScalarisable(f"it has an array of type {dtype}")
    if math.prod(shape) > MOST_ELEMENTS:
        raise NotScalarisable(f"it is too large: it has an array of shape {tuple(shape)}")


def objects(elements: Sequence[Element]) -> Elements:
    """A list of elements as an array."""
    return np.array(elements, object)


def constants(value: Any, dtype: Any) -> Elements:
    """A known array as elements."""
    check_array(np.shape(value), dtype)
    array = np.asarray(value, dtype)
    return objects([Element(x) for x in array.flat]).reshape(array.shape)


def result_dtype(eqn: JaxprEqn) -> np.dtype:
    """The type of an operation's first result."""
    result: Any = eqn.outvars[0].aval
    return np.dtype(result.dtype)


def cast(graph: Graph, elements: Elements | Element, dtype: np.dtype) -> Any:
    """Convert to another type."""

    def convert(x: Element) -> Element:
        if x.value.dtype == dtype:
            return x
        return graph.apply("convert_element_type", lambda x: x.astype(dtype), dtype, x)

    if isinstance(elements, Element):
        return convert(elements)
    return np.asarray(np.frompyfunc(convert, 1, 1)(elements), object)


def combiner(graph: Graph, name: str, dtype: np.dtype) -> Callable[[Element, Element], Element]:
    """The operation on two elements by which a reduction or a scatter of that name combines."""
    name = _ALIASES.get(name, name)
    name = _ON_TRUTH_VALUES.get(name, name) if dtype.kind == "b" else name
    return partial(graph.apply, name, COMBINERS[name], dtype)


def select(graph: Graph, which: Element, *cases: Element) -> Element:
    """Choose one of the cases."""
    return graph.apply("select_n", lax.select_n, cases[0].value.dtype, which, *cases)


def equals(graph: Graph, x: Element, y: Element | int) -> Element:
    """Compare two integers."""
    y = y if isinstance(y, Element) else Element(x.value.dtype.type(y))
    return graph.apply("eq", lax.eq, np.dtype(bool), x, y)


def elementwise(graph: Graph, eqn: JaxprEqn, *args: Elements) -> Any:
    """Apply one of the `ELEMENTWISE` primitives."""
    name, dtype = eqn.primitive.name, result_dtype(eqn)
    if name == "convert_element_type":
        return cast(graph, args[0], dtype)
    if name == "bitcast_convert_type" and any(
        x.value.dtype.itemsize != dtype.itemsize for x in args[0].flat
    ):
        raise NotScalarisable("it splits or joins the bits of numbers")
    if name == "mul":  # it may widen its operands
        args = tuple(cast(graph, x, dtype) for x in args)
    settings = tuple((key, value) for key, value in eqn.params.items() if value is not None)
    apply = partial(graph.apply, name, partial(_computed, eqn), dtype, settings=settings)
    shape = np.broadcast_shapes(*{x.shape for x in args})
    return objects(list(map(apply, *(np.broadcast_to(x, shape).flat for x in args))))


def _computed(eqn: JaxprEqn, *operands: Any) -> Any:
    value = eqn.primitive.bind(*operands, **eqn.params)
    return fusion_barrier(value) if eqn.primitive.name in _WAVES else value

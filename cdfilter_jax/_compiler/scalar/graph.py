"""A straight-line program on scalars, simplified as it is built."""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import lax


class NotScalarisable(Exception):
    """The function has to run as array code. The message says why."""


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """A scalar that is known only at run time: an input, or the result of one operation."""

    index: int
    dtype: np.dtype
    compute: Callable[..., Any] | None  # None for an input
    operands: tuple["Node | np.generic", ...]
    varies: bool  # False if it depends on closed-over values alone
    exposes: int  # bit i is set if this node is non-finite whenever node i is


Value = Node | np.generic


@dataclass(frozen=True, eq=False, slots=True)
class Element:
    """One entry of an array.

    `hidden` has a bit for each node x that was folded out of this entry as `0 * x`. Array
    code gives NaN here when such an x is not finite, and `Graph.finish` restores that.
    """

    value: Value
    hidden: int = 0


_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": operator.add,
    "and": operator.and_,
    "convert_element_type": lambda x: x,
    "div": operator.truediv,
    "eq": operator.eq,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "log": np.log,
    "lt": operator.lt,
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "reduce_max": lambda *values: np.max(values),
    "reduce_min": lambda *values: np.min(values),
    "rem": np.fmod,
    "sqrt": np.sqrt,
    "stop_gradient": lambda x: x,
    "sub": operator.sub,
}
_XLA_DEFINES = {"convert_element_type", "div", "rem"}  # as an integer: overflow, division by zero
_READS_SIGN_OF_ZERO = {
    "atan2": (0, 1),
    "bitcast_convert_type": (0,),
    "div": (1,),
    "integer_pow": (0,),
    "pow": (0,),
    "rsqrt": (0,),
}
_COMMUTATIVE = {"add", "and", "eq", "max", "min", "mul", "ne", "or"}
_KEEPS_NON_FINITE = {"abs", "add", "cos", "log", "mul", "neg", "sin", "sqrt", "square", "sub"}


def _equals(value: Value, number: int) -> bool:
    return not isinstance(value, Node) and bool(value == number)


def _is_folded_zero(element: Element) -> bool:
    """Whether it is `0 * x`, or a function of that alone, which has lost the sign of x."""
    value = element.value
    while isinstance(value, Node) and len(value.operands) == 1:
        value = value.operands[0]
    return bool(element.hidden) and _equals(value, 0)


def _identity(value: Value) -> tuple[int, str]:
    return (value.index, "") if isinstance(value, Node) else (-1, repr(value))


def _exposed(value: Value) -> int:
    return value.exposes if isinstance(value, Node) else 0


class Graph:
    """Builds nodes in order, folding constants, zeros and ones, and sharing repeats.

    `subprogram` makes a `Program` of a function within an operation, such as a loop's body.
    """

    def __init__(self, most_nodes: int, subprogram: Callable[..., Any]) -> None:
        self.subprogram = subprogram
        self.nodes: list[Node] = []
        self.captured: list[tuple[list[Value], Any]] = []
        self._most_nodes = most_nodes
        self._known: dict[Hashable, Node] = {}

    def input(self, dtype: np.dtype, *, varies: bool = True) -> Element:
        """A new input of the program."""
        return Element(self._append(dtype, None, (), varies, 0))

    def capture(self, array: jax.Array) -> list[Element]:
        """An input for each entry of a closed-over array."""
        inputs = [self.input(array.dtype, varies=False) for _ in range(array.size)]
        self.captured.append(([x.value for x in inputs], array))
        return inputs

    def apply(
        self,
        name: str,
        compute: Callable[..., Any],
        dtype: np.dtype,
        *operands: Element,
        settings: Hashable = (),
    ) -> Element:
        """The scalar operation `compute`, which `name` and `settings` identify."""
        if name == "select_n":
            return self._select(*operands)
        if any(_is_folded_zero(operands[i]) for i in _READS_SIGN_OF_ZERO.get(name, ())):
            raise NotScalarisable(f"`{name}` reads the sign of a product with zero")
        if dtype.kind != "f":  # an integer or a truth value cannot carry a NaN onwards
            operands = tuple(Element(self._reveal(x.value, x.hidden)) for x in operands)
        values = [x.value for x in operands]
        hidden = reduce(operator.or_, (x.hidden for x in operands), 0)
        if name in _ON_CONSTANTS and not any(isinstance(x, Node) for x in values):
            if name in _XLA_DEFINES and dtype.kind in "iu":
                with jax.ensure_compile_time_eval():
                    return Element(dtype.type(compute(*map(jax.numpy.asarray, values))), hidden)
            with np.errstate(all="ignore"):
                return Element(_ON_CONSTANTS[name](*values).astype(dtype), hidden)
        if name in _COMMUTATIVE:
            values.sort(key=_identity)  # a constant comes first
        if not values:
            return Element(self._node(name, compute, dtype, (), settings))
        first, last = values[0], values[-1]
        if name == "mul" and _equals(first, 0):
            return Element(first, hidden | self._watch(last))
        if (name == "add" and _equals(first, 0)) or (name == "mul" and _equals(first, 1)):
            result = last
        elif (name == "sub" and _equals(last, 0)) or (name == "div" and _equals(last, 1)):
            result = first
        elif name == "div" and dtype.kind == "f" and _equals(first, 0):
            reciprocal = self._node(name, compute, dtype, (dtype.type(1), last), settings)
            return Element(first, hidden | self._watch(reciprocal))
        else:
            result = self._node(name, compute, dtype, tuple(values), settings)
        return Element(result, hidden & ~_exposed(result))

    def apply_together(
        self, compute: Callable[..., Any], like: Sequence[Element], others: Sequence[Element]
    ) -> list[Element]:
        """The results of `compute(*like, *others)`, which has one for each entry of `like`."""
        operands = tuple(x.value for x in (*like, *others))
        joint = self._node("together", compute, np.dtype(object), operands, compute)
        return [
            Element(
                self._node("part", operator.itemgetter(i), x.value.dtype, (joint,), i), x.hidden
            )
            for i, x in enumerate(like)
        ]

    def finish(self, outputs: Sequence[Element]) -> list[Value]:
        """The outputs' values, such that one is non-finite if array code would give a NaN."""
        exposed = reduce(operator.or_, (_exposed(x.value) for x in outputs), 0)
        values = []
        for output in outputs:
            values.append(self._reveal(output.value, output.hidden & ~exposed))
            exposed |= output.hidden
        return values

    def needed_for(self, values: Iterable[Value]) -> list[Node]:
        """The nodes that `values` depend on, in the order of evaluation."""
        needed = {x for x in values if isinstance(x, Node)}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(x for x in node.operands if isinstance(x, Node))
        return [node for node in self.nodes if node in needed]

    def _select(self, which: Element, *cases: Element) -> Element:
        if not isinstance(which.value, Node):
            return cases[int(which.value)]
        values = [case.value for case in cases]
        hidden = 0
        for position, case in enumerate(cases):
            for node in self._members(case.hidden):  # it counts only while its case is chosen
                gated: list[Value] = [node.dtype.type(0)] * len(cases)
                gated[position] = node
                hidden |= self._watch(self._choice(which.value, gated))
        result = self._choice(which.value, values)
        return Element(result, hidden & ~_exposed(result))

    def _choice(self, which: Node, values: Sequence[Value]) -> Value:
        if len({_identity(x) for x in values}) == 1:
            return values[0]
        return self._node("select_n", lax.select_n, values[0].dtype, (which, *values))

    def _watch(self, value: Value) -> int:
        if not isinstance(value, Node) or value.dtype.kind != "f":
            return 0
        return 1 << value.index

    def _members(self, bits: int) -> Iterable[Node]:
        while bits:
            node = self.nodes[bits.bit_length() - 1]
            yield node
            bits &= ~node.exposes

    def _reveal(self, value: Value, hidden: int) -> Value:
        """`value + 0 * x` for each hidden x, really computed."""
        for node in self._members(hidden):
            zero = self._node("mul", lax.mul, node.dtype, (node.dtype.type(0), node))
            if (dtype := value.dtype) != node.dtype:
                zero = self._node("cast", lambda x, to=dtype: x.astype(to), dtype, (zero,))
            value = self._node("add", lax.add, dtype, (value, zero))
        return value

    def _node(
        self,
        name: str,
        compute: Callable[..., Any],
        dtype: np.dtype,
        operands: tuple[Value, ...],
        settings: Hashable = (),
    ) -> Node:
        key = (name, dtype, settings, *map(_identity, operands))
        if key not in self._known:
            passed_on = (
                operands if name in _KEEPS_NON_FINITE else operands[: name in ("div", "gate")]
            )
            exposes = reduce(operator.or_, map(_exposed, passed_on), 0)
            varies = any(isinstance(x, Node) and x.varies for x in operands)
            self._known[key] = self._append(dtype, compute, operands, varies, exposes)
        return self._known[key]

    def _append(
        self,
        dtype: np.dtype,
        compute: Callable[..., Any] | None,
        operands: tuple[Value, ...],
        varies: bool,
        exposes: int,
    ) -> Node:
        index = len(self.nodes)
        if index >= self._most_nodes:
            raise NotScalarisable("it is too large")
        self.nodes.append(Node(index, dtype, compute, operands, varies, exposes | 1 << index))
        return self.nodes[-1]

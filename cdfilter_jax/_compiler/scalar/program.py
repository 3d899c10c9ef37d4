"""Turns a function of small arrays into a program on scalars."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from ..tracing import trace
from .elements import Operand, as_elements, captured, objects
from .graph import Element, Graph, Node, NotScalarisable, Value
from .layout import Layout, Scalars, entries
from .replay import replay

MOST_OPERATIONS = 1500
"""Beyond this many scalar operations, compiling takes longer than the speed is worth."""

MOST_INPUTS = 128


class Program:
    """A function as scalar operations. What depends on its closure alone is computed here, once.

    If it gives the rates of its last argument, `zeros` may mark the entries of that which start
    at zero. Those that nothing can move from there are taken as constants.
    """

    def __init__(
        self, function: Callable[..., PyTree], *args: PyTree, zeros: PyTree = None
    ) -> None:
        self.arguments = Layout(args)
        if len(self.arguments.dtypes) > MOST_INPUTS:
            raise NotScalarisable(f"it is too large: it has {len(self.arguments.dtypes)} inputs")
        traced, closure = trace(function, *args)
        self.result = Layout(traced.result)
        needed = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)[0]
        resting = [] if zeros is None else self.result.pick(map(np.ravel, jax.tree.leaves(zeros)))
        while True:
            graph = Graph(most_nodes=2 * MOST_OPERATIONS, subprogram=Program)
            inputs = [graph.input(x) for x in self.arguments.dtypes]
            closed_over = [captured(graph, value) for value in closure]
            results = self._replay(graph, needed, closed_over, inputs, resting)
            still = [a and _is_zero(x.value) for a, x in zip(resting, results, strict=False)]
            if still == resting:
                break
            resting = still
        self._inputs = [x.value for x in inputs]
        self._outputs = graph.finish(results)
        operations = [node for node in graph.needed_for(self._outputs) if node.compute]
        self.operations = [node for node in operations if node.varies]
        if len(operations) > MOST_OPERATIONS:
            raise NotScalarisable(f"it is too large: it has {len(operations)} operations")
        self._fixed: dict[Any, Any] = {}
        for nodes, array in graph.captured:
            self._fixed.update(zip(nodes, entries(array), strict=True))
        _run((node for node in operations if not node.varies), self._fixed)

    def _replay(
        self,
        graph: Graph,
        jaxpr: Jaxpr,
        closed_over: list[Operand],
        inputs: list[Element],
        resting: list[bool],
    ) -> list[Element]:
        """The split results, with zero for each of the last inputs that is `resting`."""
        marks = [False] * (len(inputs) - len(resting)) + resting
        pairs = zip(inputs, marks, strict=True)
        elements = np.array([Element(x.value.dtype.type(0)) if a else x for x, a in pairs], object)
        arguments = (np.asarray(elements[slots], object) for slots in self.arguments.slots)
        with np.errstate(all="ignore"):  # folding a constant may overflow, as it would in XLA
            outputs = replay(graph, jaxpr, *closed_over, *arguments)
        return self.result.pick(as_elements(x).ravel() for x in outputs)

    def nonzero(self) -> list[bool]:
        """Which of the split results can be other than zero."""
        return [not _is_zero(x) for x in self._outputs]

    def on_scalars(self, scalars: Scalars) -> Scalars:
        """Run the program on the split arguments."""
        values = self._fixed | dict(zip(self._inputs, scalars, strict=True))
        _run(self.operations, values)
        return [values[x] if isinstance(x, Node) else jnp.asarray(x) for x in self._outputs]

    def __call__(self, *args: PyTree) -> PyTree:
        return self.result.join(self.on_scalars(self.arguments.split(args)))


def known_zeros(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Mark the entries of a function's result that are zero whatever its arguments hold.

    An entry is also marked if it is zero times something that need not be finite.
    """
    traced, closure = trace(function, *args)
    graph = Graph(most_nodes=20 * MOST_OPERATIONS, subprogram=Program)
    try:
        inputs = [captured(graph, value) for value in closure]
        inputs += [
            objects([graph.input(x.dtype) for _ in range(x.size)]).reshape(x.shape)
            for x in jax.tree.leaves(args)
        ]
        with np.errstate(all="ignore"):
            outputs = map(as_elements, replay(graph, traced.jaxpr, *inputs))
    except NotScalarisable:
        return jax.tree.map(lambda x: np.zeros(x.shape, bool), traced.result)
    is_zero = np.vectorize(lambda x: _is_zero(x.value), otypes=[bool])
    return traced.unflatten([is_zero(x) for x in outputs])


def _is_zero(value: Value) -> bool:
    return not isinstance(value, Node) and bool(value == 0)


def _run(nodes: Iterable[Node], values: dict[Any, Any]) -> None:
    for node in nodes:
        assert node.compute is not None
        values[node] = node.compute(*(values.get(x, x) for x in node.operands))

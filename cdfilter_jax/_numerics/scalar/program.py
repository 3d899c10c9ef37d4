"""Turns a function of small arrays into a function of scalars, or leaves it as it is."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jax.flatten_util import ravel_pytree
from jax.interpreters import partial_eval
from jaxtyping import Array, Int, PyTree, Shaped

from ..linalg import Moments, Scalar, Vector
from ..tracing import chosen, merged, trace
from .fold import folded
from .graph import Element, Graph, Node, NotScalarisable, Value
from .replay import check_array, constants, replay

MOST_OPERATIONS = 1500
"""Beyond this many scalar operations, compiling takes longer than the speed is worth."""

MOST_INPUTS = 128

Scalars = list[Shaped[Array, ""]]


class _Layout:
    """Numbers the entries of a pytree; the halves of a covariance share their numbers."""

    def __init__(self, tree: PyTree) -> None:
        self._structure = jax.tree.structure(tree)
        self.slots: list[Int[np.ndarray, ...]] = []
        self._distinct: list[Int[np.ndarray, " distinct"]] = []
        self.dtypes: list[np.dtype] = []
        for part in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Moments)):
            if isinstance(part, Moments):
                self._add(part.mean, mirrored=False)
                self._add(part.cov, mirrored=True)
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
        return [entries[position] for entries, distinct in pairs for position in distinct]

    def split(self, tree: PyTree) -> Scalars:
        """The distinct scalars of a pytree."""
        return self.pick(map(_entries, jax.tree.leaves(tree)))

    def join(self, scalars: Scalars) -> PyTree:
        """The inverse of `split`."""
        leaves = [jnp.array([scalars[i] for i in x.flat]).reshape(x.shape) for x in self.slots]
        return jax.tree.unflatten(self._structure, leaves)


def _entries(array: Shaped[Array, "..."]) -> Sequence[Shaped[Array, ""]]:
    return (array,) if jnp.ndim(array) == 0 else jnp.unstack(jnp.ravel(array))


class _Program:
    """A function as scalar operations. What depends on its closure alone is computed here, once.

    If it gives the rates of its last argument, `zeros` may mark the entries of that which start
    at zero. Those that nothing can move from there are taken as constants.
    """

    def __init__(
        self, function: Callable[..., PyTree], *args: PyTree, zeros: PyTree = None
    ) -> None:
        self.arguments = _Layout(args)
        if len(self.arguments.dtypes) > MOST_INPUTS:
            raise NotScalarisable(f"it is too large: it has {len(self.arguments.dtypes)} inputs")
        traced, closure = trace(function, *args)
        self.result = _Layout(traced.result)
        needed = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)[0]
        resting = [] if zeros is None else self.result.pick(map(np.ravel, jax.tree.leaves(zeros)))
        while True:
            graph = Graph(most_nodes=2 * MOST_OPERATIONS)
            inputs = [graph.input(x, varies=True) for x in self.arguments.dtypes]
            captured = [_capture(graph, value) for value in closure]
            results = self._replay(graph, needed, captured, inputs, resting)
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
        for elements, value in zip(captured, closure, strict=True):
            if isinstance(value, jax.core.Tracer):
                nodes = (x.value for x in elements.flat)
                self._fixed.update(zip(nodes, _entries(value), strict=True))
        _run((node for node in operations if not node.varies), self._fixed)

    def _replay(
        self,
        graph: Graph,
        jaxpr: Jaxpr,
        captured: list[Shaped[np.ndarray, "..."]],
        inputs: list[Element],
        resting: list[bool],
    ) -> list[Element]:
        """The split results, with zero for each of the last inputs that is `resting`."""
        marks = [False] * (len(inputs) - len(resting)) + resting
        pairs = zip(inputs, marks, strict=True)
        elements = np.array([Element(x.value.dtype.type(0)) if a else x for x, a in pairs], object)
        arguments = (np.asarray(elements[slots], object) for slots in self.arguments.slots)
        with np.errstate(all="ignore"):  # folding a constant may overflow, as it would in XLA
            outputs = replay(graph, jaxpr, *captured, *arguments)
        return self.result.pick(x.ravel() for x in outputs)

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


def _is_zero(value: Value) -> bool:
    return not isinstance(value, Node) and bool(value == 0)


def _capture(graph: Graph, value: Any) -> Shaped[np.ndarray, "..."]:
    kind = jax.typeof(value)
    if not isinstance(value, jax.core.Tracer):
        return constants(value, kind.dtype)
    check_array(kind.shape, kind.dtype)
    inputs: list[Element] = [graph.input(kind.dtype, varies=False) for _ in range(kind.size)]
    return np.array(inputs, object).reshape(kind.shape)


def _run(nodes: Iterable[Node], values: dict[Any, Any]) -> None:
    for node in nodes:
        assert node.compute is not None
        values[node] = node.compute(*(values.get(x, x) for x in node.operands))


class Packed(NamedTuple):
    """A differential equation's rates, and the maps from its state to one vector and back."""

    rates: Callable[[Scalar, PyTree], PyTree]
    pack: Callable[[PyTree], Vector]
    unpack: Callable[[Vector], PyTree]


class Scalariser:
    """Speeds up the functions that it can, and notes why it left the others as array code.

    Without `reverse`, the caller takes only forward derivatives, and folds around them itself.
    """

    def __init__(self, enabled: bool, *, reverse: bool = True) -> None:
        self.enabled, self.reverse = enabled, reverse
        self.operations: dict[str, int] = {}
        self.refusals: dict[str, str] = {}

    def function(
        self, label: str, function: Callable[..., PyTree], *args: PyTree
    ) -> Callable[..., PyTree]:
        """A function equal to `function` on arguments that are shaped like `args`."""
        return self._compile(label, function, *args) or function

    def packed(
        self,
        label: str,
        rates: Callable[[Scalar, PyTree], PyTree],
        t: Scalar,
        start: PyTree,
        *,
        batched: bool,
        with_constants: bool,
        zeros: PyTree = None,
    ) -> Packed:
        """The equation dy/dt = rates(t, y) from `start`, on as short a vector as can be found.

        That holds half of a covariance and, unless `with_constants`, no entry whose rate is zero.
        If `batched`, `rates` is mapped over the first axis of y. `zeros` is shaped like `start`,
        and marks entries that are known to be zero there.
        """
        one = example(start, 0 if batched else None)
        program = self._compile(label, rates, t, one, zeros=None if with_constants else zeros)
        if program is None or batched:
            rates = jax.vmap(program or rates, (None, 0)) if batched else rates
            return Packed(rates, lambda y: ravel_pytree(y)[0], ravel_pytree(start)[1])
        layout, kept = program.result, program.nonzero()
        kept = [True] * len(kept) if with_constants or not any(kept) else kept
        constants = layout.split(start)
        return Packed(
            program,
            lambda y: jnp.array(chosen(layout.split(y), kept)),
            lambda vector: layout.join(merged(constants, kept, _entries(vector))),
        )

    def fold(self, function: Callable[[], PyTree]) -> PyTree:
        """`function()`, as one kernel if that is safe."""
        return folded(function) if self.enabled and self.reverse else function()

    def repeat(
        self,
        label: str,
        step: Callable[[Int[Array, ""], PyTree, PyTree], PyTree],
        start: PyTree,
        count: Int[Array, ""] | int,
        *,
        batched: bool,
        drive: Callable[[Int[Array, ""]], PyTree] = lambda index: None,
    ) -> PyTree:
        """Apply `step(index, state, drive(index))` to the state `count` times.

        If `batched`, `step` is mapped over the first axis of the state and the last of the drive.
        """
        zero, last = np.int32(0), np.int32(count) if isinstance(count, int) else count

        def lift(function: Callable[..., PyTree], axes: Any = 0) -> Callable[..., PyTree]:
            return jax.vmap(function, axes) if batched else function

        def loop(body: Callable[..., PyTree], state: PyTree) -> PyTree:
            mapped = lift(body, (None, 0, -1))
            return lax.fori_loop(zero, last, lambda i, x: mapped(i, x, drive(i)), state)

        one = example(start, 0 if batched else None)
        push = example(jax.eval_shape(drive, zero), -1 if batched else None)
        program = self._compile(label, step, zero, one, push)
        if program is None:
            return loop(step, start)

        def scalar_step(index: Int[Array, ""], state: Scalars, pushed: PyTree) -> Scalars:
            return program.on_scalars([index, *state, *_Layout(push).split(pushed)])

        layout = program.result
        return self.fold(lambda: lift(layout.join)(loop(scalar_step, lift(layout.split)(start))))

    def _compile(
        self, label: str, function: Callable[..., PyTree], *args: PyTree, zeros: PyTree = None
    ) -> _Program | None:
        try:
            if not self.enabled:
                raise NotScalarisable("the model has `fast_path=False`")
            program = _Program(function, *args, zeros=zeros)
        except NotScalarisable as reason:
            self.refusals[label] = str(reason)
            return None
        self.operations[label] = len(program.operations)
        return program


def example(tree: PyTree, axis: int | None = 0) -> PyTree[jax.ShapeDtypeStruct]:
    """The shapes of one item of a batch that runs along `axis`."""

    def item(leaf: Any) -> jax.ShapeDtypeStruct:
        shape = list(leaf.shape)
        if axis is not None:
            del shape[axis]
        return jax.ShapeDtypeStruct(tuple(shape), leaf.dtype)

    return jax.tree.map(item, tree)

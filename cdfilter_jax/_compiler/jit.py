"""The compile boundary, whose cache is keyed on the programs that the user's functions trace to.

`jax.jit` looks a function up by its identity. It would miss an edit of a helper or a global, and
would compile an unchanged function again once its notebook cell has run again. Here each compiled
version notes which calls it made of the user's functions, and the key of each call's program. It
serves any functions that trace to those same programs.
"""

import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .devices import MAX_BYTES, needs_one_device, on_one_device_if
from .gpu.choice import with_gpu_form
from .program_key import comparable, program_key
from .versions import is_being_traced

Result = TypeVar("Result")

_MOST_OUTLINES, _MOST_VERSIONS = 4096, 256


class Source:
    """A user's callable without its arrays, and the keys of its programs when it was last read.

    Two are equal if they hold the same callable, which is how a user's own `jax.jit` tells.
    """

    def __init__(self, function: PyTree) -> None:
        leaves, structure = jax.tree.flatten(function)
        self.function, self._parts = function, (structure, *map(comparable, leaves))
        self._hash = hash(self._parts[1:])
        self.keys: dict[_Outline, Hashable] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and self._parts == other._parts

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.function,)

    def __repr__(self) -> str:
        return repr(self.function)


class Function(eqx.Module):
    """A user's callable, as a pytree whose only leaves are its arrays."""

    arrays: PyTree[Array]
    source: Source = eqx.field(static=True)

    @property
    def unwrapped(self) -> Callable[..., Any]:
        """The callable itself."""
        return eqx.combine(self.arrays, self.source.function)

    def note_call(self, args: tuple[Any, ...]) -> None:
        """Tell the program that is being compiled that it depends on this call."""
        if (calls := _calls.get()) is not None:
            calls[self.source, _split((self, args)).outline] = None


def read_anew(tree: PyTree) -> None:
    """Make the next compiled call trace the tree's functions again, and so see any edit."""
    for node in jax.tree.leaves(tree, _is_function):
        if _is_function(node):
            node.source.keys.clear()


class _Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool


class _Value(NamedTuple):
    kind: type
    value: Any


class _Outline(NamedTuple):
    """A pytree without its numbers and its code. A `Function` stands as the list of its shapes."""

    structure: Any
    leaves: tuple[_Shape | _Value | tuple[_Shape, ...], ...]


class _Code(NamedTuple):
    """A `Function` without its arrays."""

    source: Source
    structure: Any


class _Parts(NamedTuple):
    outline: _Outline
    codes: list[_Code]
    arrays: list[Any]

    def joined(self) -> PyTree:
        arrays, codes = iter(self.arrays), iter(self.codes)

        def leaf(kind: Any) -> Any:
            if isinstance(kind, _Value):
                return kind.value
            if isinstance(kind, _Shape):
                return next(arrays)
            return jax.tree.unflatten(next(codes).structure, [next(arrays) for _ in kind])

        return jax.tree.unflatten(self.outline.structure, map(leaf, self.outline.leaves))


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _split(tree: PyTree) -> _Parts:
    leaves, structure = jax.tree.flatten(tree, _is_function)
    codes, arrays = [], []

    def shape_of(array: Any) -> _Shape:
        arrays.append(array)
        return _Shape(array.shape, array.dtype, getattr(array, "weak_type", False))

    def kind_of(leaf: Any) -> Any:
        if not _is_function(leaf):
            return shape_of(leaf) if eqx.is_array(leaf) else _Value(type(leaf), leaf)
        held, own_structure = jax.tree.flatten(leaf)
        codes.append(_Code(leaf.source, own_structure))
        return tuple(map(shape_of, held))

    return _Parts(_Outline(structure, tuple(map(kind_of, leaves))), codes, arrays)


_calls: ContextVar[dict[tuple[Source, _Outline], None] | None] = ContextVar("calls", default=None)
"""The calls of users' functions within the program that is being traced, in their order."""


def _key_of_call(code: _Code, call: _Outline) -> Hashable:
    """Give the key of the program that a function traces to, on arguments with that outline."""
    if (key := code.source.keys.get(call)) is None:
        shapes = jax.tree.leaves(call.leaves, lambda x: isinstance(x, _Shape | _Value))
        kinds = [jax.ShapeDtypeStruct(**x._asdict()) for x in shapes if isinstance(x, _Shape)]

        def run(*arrays: Array) -> PyTree:
            function, args = _Parts(call, [code], list(arrays)).joined()
            return function(*args)

        outer = _calls.set(None)
        try:
            key = program_key(run, *kinds)
        except Exception:  # it then matches nothing, and the real trace reports the error
            key = object()
        finally:
            _calls.reset(outer)
        code.source.keys[call] = key
    return key


@dataclass(eq=False)
class _Version:
    """One traced form of a core, with the key of each call that it makes of each function."""

    keys: dict[tuple[int, _Outline], Hashable] = field(default_factory=dict)
    traced_from: list[Sequence[_Code]] = field(default_factory=list)

    def can_be_transformed(self, codes: Sequence[_Code]) -> bool:
        """Test that the functions that it was traced from have not been edited since.

        JAX traces a custom derivative's rule only when it is needed, and would take it from those.
        """
        others = [x for x in self.traced_from if x != codes]
        for code in itertools.chain(*others):
            code.source.keys.clear()
        return all(map(self.serves, others))

    def serves(self, codes: Sequence[_Code]) -> bool:
        for (place, call), key in list(self.keys.items()):
            found = _key_of_call(codes[place], call)
            if found is not key and found != key:
                return False
            codes[place].source.keys[call] = key  # so that the next comparison takes no time
        return True

    def note(self, codes: Sequence[_Code], source: Source, call: _Outline) -> None:
        for place in (i for i, code in enumerate(codes) if code.source == source):
            key = _key_of_call(codes[place], call)
            if self.keys.setdefault((place, call), key) != key:
                self.keys[place, call] = object()  # it has been traced from two different programs


@dataclass(frozen=True)
class _Static:
    """What `jax.jit` looks a program up by. The rest is there in case it must trace."""

    version: _Version
    outline: _Outline = field(compare=False)
    codes: list[_Code] = field(compare=False)
    confined: bool


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Returned:
    """All of a result but its arrays. A function in it is one of the arguments', by its place."""

    outline: _Outline
    places: list[int]


def jit(core: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function of arrays, `Function`s and hashable values.

    It may spread its work over `spare_devices`. On a GPU it runs in its GPU form, whose memory a
    call may limit by the keyword `max_bytes`.
    """

    def run(static: _Static, arrays: list[Array]) -> tuple[_Returned, list[Array]]:
        args, calls = _Parts(static.outline, static.codes, arrays).joined(), {}  # type: ignore[var-annotated]
        if _calls.get() is None:
            read_anew(args)  # the trace runs the present code, so the keys must be that code's
        outer = _calls.set(calls)
        try:
            with on_one_device_if(static.confined):
                result = _split(core(*args))
        finally:
            _calls.reset(outer)
        static.version.traced_from.append(static.codes)
        for source, call in calls:
            static.version.note(static.codes, source, call)
        places = [static.codes.index(code) for code in result.codes]
        return _Returned(result.outline, places), result.arrays

    def run_on_any_platform(static: _Static, max_bytes: float, always: bool, arrays: Any) -> Any:
        return with_gpu_form(lambda: as_traced(static, arrays), max_bytes, always=always)

    for function in run, run_on_any_platform:
        function.__name__ = function.__qualname__ = core.__name__  # as JAX's logs show it
    as_traced = jax.jit(run, static_argnums=0)
    for_any_platform = jax.jit(run_on_any_platform, static_argnums=(0, 1, 2))

    @functools.lru_cache(_MOST_OUTLINES)
    def versions_of(outline: _Outline, x64: bool) -> deque[_Version]:
        return deque(maxlen=_MOST_VERSIONS)

    @functools.wraps(core)
    def call(*args: Any, max_bytes: float = MAX_BYTES) -> Result:
        outline, codes, arrays = _split(args)
        versions = versions_of(outline, jax.config.jax_enable_x64)
        serving, transformed = (x for x in list(versions) if x.serves(codes)), is_being_traced()
        known = next((x for x in serving if not transformed or x.can_be_transformed(codes)), None)
        static = _Static(known or _Version(), outline, codes, needs_one_device(arrays))
        chosen, enclosing = os.environ.get("CDFILTER_GPU_FORM"), _calls.get()
        always, may_meet_gpu = chosen == "1", transformed or jax.default_backend() != "cpu"
        # The outermost call rewrites the whole program, unless it is known to run on a CPU.
        if enclosing is None and (always or (may_meet_gpu and chosen != "0")):
            returned, results = for_any_platform(static, max_bytes, always, arrays)
        else:
            returned, results = as_traced(static, arrays)
        if known is None:
            versions.appendleft(static.version)
        if enclosing is not None:
            enclosing.update({(codes[i].source, made): None for i, made in static.version.keys})
        return _Parts(returned.outline, [codes[i] for i in returned.places], results).joined()

    return call

"""What a model's Python objects hold, as a key for the cache of compiled code.

JAX looks an object up by `==`, and keeps the object itself as the key. Change it afterwards, and
the code that was compiled for its old contents passes for that of its new ones.
"""

import dataclasses
import functools
import types
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_BY_VALUE = (type(None), bool, int, float, complex, str, bytes, np.generic)
_BY_IDENTITY = (types.FunctionType, types.ModuleType, type, jax.Array)
_MOST_DEPTH = 12
_MOST_REMEMBERED = 256

_Names = frozenset[str]

_changed_by_tracing: OrderedDict[Hashable, Hashable] = OrderedDict()


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class _Identity:
    """Equal only for the very same object, which it keeps alive so that its `id` is not reused."""

    item: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


@dataclasses.dataclass(frozen=True)
class Fingerprinted:
    """An object that is compared by what it held when it was wrapped."""

    item: Any = dataclasses.field(compare=False)
    fingerprint: Hashable = dataclasses.field(repr=False)


def fingerprint(item: Any, readers: tuple[Any, ...] = ()) -> Hashable:
    """Equal for two objects only if code that was compiled for one serves the other.

    Functions count by identity, and frozen dataclasses and pytrees by value. Any other object
    counts by identity and by the attributes that its code or the `readers` name. So a class may
    keep its results beside its constants, and not be compiled again for each.
    """
    found = _of(item, frozenset().union(*map(_names, readers)), ())
    return _changed_by_tracing.get(found, found) if _changed_by_tracing else found


@dataclasses.dataclass(frozen=True)
class Contents:
    """The fingerprints of some objects, as one static argument of a compiled function."""

    fingerprints: tuple[Hashable, ...]

    def after_tracing(self, now: "Contents") -> None:
        """Note what tracing has changed, such as a counter of calls. That makes no new model."""
        for before, after in zip(self.fingerprints, now.fingerprints, strict=True):
            if before != after:
                _changed_by_tracing[after] = before
        while len(_changed_by_tracing) > _MOST_REMEMBERED:
            _changed_by_tracing.popitem(last=False)


def _of(item: Any, names: _Names, path: tuple[int, ...]) -> Any:
    if isinstance(item, _BY_VALUE):
        return type(item), repr(item)
    if isinstance(item, _BY_IDENTITY) or id(item) in path or len(path) > _MOST_DEPTH:
        return _Identity(item)
    if isinstance(item, np.ndarray):
        return item.dtype.str, item.shape, hash(item.tobytes())

    def of_each(parts: Any, names: _Names) -> tuple[Hashable, ...]:
        return tuple(_of(part, names, (*path, id(item))) for part in parts)

    if isinstance(item, types.MethodType):
        return of_each([item.__func__, item.__self__], names | _names(item.__func__))
    if isinstance(item, functools.partial):
        parts = of_each([item.func, item.args, item.keywords], names | _names(item.func))
        return None if isinstance(item, jax.tree_util.Partial) else _Identity(item), parts
    if isinstance(item, dict):
        return type(item), of_each(item.items(), names)
    if type(item) in (list, tuple, set, frozenset):
        return type(item), of_each(item, names)
    kind: Any = type(item)
    names = _with_methods(kind, names)
    if dataclasses.is_dataclass(item) and _is_compared_by_value(item):
        fields = [getattr(item, field.name, None) for field in dataclasses.fields(item)]
        return type(item), of_each(fields, names.union(*map(_names, fields)))
    children, structure = jax.tree.flatten(item, is_leaf=lambda node: node is not item)
    if not jax.tree_util.treedef_is_leaf(structure):
        return structure, of_each(children, names)
    held = {*getattr(item, "__dict__", ()), *getattr(type(item), "__slots__", ())}
    read = [(name, getattr(item, name, None)) for name in sorted(names & held)]
    by_value = isinstance(item, Hashable) and type(item).__hash__ is not object.__hash__
    return item if by_value else _Identity(item), of_each(read, names)


def _is_compared_by_value(item: Any) -> bool:
    return item.__dataclass_params__.frozen and type(item).__eq__ is not object.__eq__


def _names(function: Any) -> _Names:
    """The attributes that a function, or one of its own module that it calls, may read."""
    function = getattr(function, "__func__", function)
    if isinstance(function, types.FunctionType):
        return _names_in_module(function)
    if isinstance(function, functools.partial):
        return _names(function.func)
    kind: Any = type(function)
    return _with_methods(kind, frozenset()) if callable(function) else frozenset()


@functools.lru_cache(_MOST_REMEMBERED)
def _names_in_module(function: types.FunctionType) -> _Names:
    names: set[str] = set()
    functions: list[Any] = [function]
    for current in functions:
        own = _names_in_code(current.__code__)
        names |= own
        for called in [*map(current.__globals__.get, own), getattr(current, "__wrapped__", None)]:
            is_function = isinstance(called, types.FunctionType)
            if is_function and called.__module__ == function.__module__ and called not in functions:
                functions.append(called)
    return frozenset(names)


def _names_in_code(code: types.CodeType) -> set[str]:
    nested = (_names_in_code(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return {*code.co_names, *(x for x in code.co_consts if isinstance(x, str))}.union(*nested)


@functools.lru_cache(_MOST_REMEMBERED)
def _with_methods(kind: Any, names: _Names) -> _Names:
    """The names, and those that the class's methods and properties of these names read."""
    members = [getattr(kind, name, None) for name in {*names, "__call__"}]
    functions = [x.fget if isinstance(x, property) else x for x in members]
    grown = names.union(*(_names(x) for x in functions if isinstance(x, types.FunctionType)))
    return names if grown == names else _with_methods(kind, grown)

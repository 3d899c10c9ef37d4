"""Turns a traced program into a value that is equal for two programs only if they compute the same.

It holds each operation with its settings, each constant by its contents, and each custom derivative
rule as a traced program of its own. Names, and the Python objects that were traced, play no part.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from .tracing import arrays_apart, evaluated, replace_by_mask, select_by_mask

_RULE_ORDER = 3  # a rule may call a function that has a rule, and an EKF's Hessian runs three deep
_MOST_NESTED = 8  # a callback may refer to itself
_PLACEMENT = {"sharding", "out_sharding"}

_keys_of_jitted: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class _Identity:
    """Equal only for the very same object, which it keeps alive so that its `id` is not reused."""

    item: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


def comparable(item: Any) -> Any:
    """Compare an object by its type and value, or by its identity if it has no hash."""
    try:
        hash(item)
    except TypeError:
        return _Identity(item)
    return type(item), item


def program_key(function: Callable[..., PyTree], *args: PyTree) -> Hashable:
    """Trace a function on arguments that are shaped like `args`, and give its program's key."""
    others = []

    def arrays_alone(*args: PyTree) -> PyTree:
        arrays, completed = arrays_apart(functools.partial(function, *args))
        found = arrays()
        leaves, structure = jax.tree.flatten(completed(jax.tree.map(lambda _: ..., found)))
        others.append((structure, *map(comparable, leaves)))
        return found

    return _of_jaxpr(jax.make_jaxpr(arrays_alone)(*args), _RULE_ORDER), *others


def _of_jaxpr(jaxpr: Any, order: int) -> Hashable:
    body: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    numbers: dict[Any, int] = {}

    def defined(variables: Any) -> Hashable:
        for var in variables:
            numbers[var] = len(numbers)
        return tuple(_of_type(var.aval) for var in variables)

    def read(atoms: Any) -> Hashable:
        return tuple(_of_array(x.val) if isinstance(x, Literal) else numbers[x] for x in atoms)

    inputs = defined([*body.constvars, *body.invars])
    operations = tuple(
        (eqn.primitive, _of_settings(body, eqn, order), read(eqn.invars), defined(eqn.outvars))
        for eqn in body.eqns
    )
    constants = tuple(map(_of_array, getattr(jaxpr, "consts", ())))
    return inputs, constants, operations, read(body.outvars)


def _of_type(aval: Any) -> Hashable:
    """Leave out the devices that an array lies on, which change nothing that is computed."""
    return (aval.shape, aval.dtype) if isinstance(aval, jax.core.ShapedArray) else aval.str_short()


def _of_array(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer | jax.Ref):
        return _Identity(array)
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    values = np.asarray(array)
    return values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()


def _of_settings(body: Jaxpr, eqn: JaxprEqn, order: int) -> Hashable:
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":  # most are those of `jax.numpy`, which JAX traces once for each shape
        known = _keys_of_jitted.setdefault(params["jaxpr"], {})
        return known.get(order) or known.setdefault(order, _of_jaxpr(params["jaxpr"], order))
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _of_jaxpr(params["call_jaxpr"], order), order and _of_rule(body, eqn, order - 1)
    return tuple((x, _of_value(params[x], order, 0)) for x in sorted(params.keys() - _PLACEMENT))


def _of_rule(body: Jaxpr, eqn: JaxprEqn, order: int) -> Hashable:
    """Trace the derivative of a call that has a custom rule."""
    kinds: list[Any] = [atom.aval for atom in eqn.invars]
    varied = [
        place >= eqn.params["num_consts"] and jnp.issubdtype(kind.dtype, jnp.inexact)
        for place, kind in enumerate(kinds)
    ]

    def differentiated(*operands: Any) -> PyTree:
        def call(*point: Any) -> PyTree:
            return evaluated(body, eqn, replace_by_mask(operands, varied, point))

        point = select_by_mask(operands, varied)
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        results, pull_back = jax.vjp(call, *point)
        return pull_back(results)

    try:
        return _of_jaxpr(jax.make_jaxpr(differentiated)(*kinds), order)
    except Exception as error:  # a rule may refuse, and only a derivative need report that
        return type(error).__name__


def _of_value(value: Any, order: int, depth: int) -> Hashable:
    """Give the key of an operation's setting.

    A callback runs in Python, and so reads its globals anew. Each trace may wrap it in a new
    closure, so it counts by its code and by what that closes over.
    """
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _of_jaxpr(value, order)
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    parts: Any
    is_from_jax = type(value).__module__.startswith("jax.")
    if isinstance(value, tuple):
        parts = value
    elif isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if value.__globals__.get("__name__", "").startswith("jax."):  # it makes its dicts anew
            cells = [tuple(x.items()) if isinstance(x, dict) else x for x in cells]
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        parts = value.__code__, _Identity(value.__globals__), *defaults, *cells
    elif isinstance(value, functools.partial):
        parts = value.func, *value.args, *value.keywords.items()
    elif is_from_jax and dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif is_from_jax and isinstance(getattr(value, "params", None), dict):  # as in `custom_root`
        parts = value.params.items()
    else:
        return comparable(value)
    if depth == _MOST_NESTED:
        return comparable(value)
    return type(value), *(_of_value(part, order, depth + 1) for part in parts)

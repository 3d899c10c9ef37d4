"""Replays a jaxpr on NumPy arrays whose entries are scalars of a `Graph`.

It refuses a primitive with a parameter that it does not know. A later JAX may add one that changes
what an operation means, and a rule would ignore it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from ..versions import scan_operands
from .custom import with_own_derivative
from .elements import (
    ELEMENTWISE,
    Operand,
    Table,
    as_elements,
    captured,
    check_array,
    constants,
    elementwise,
    equals,
    result_dtype,
    select,
)
from .graph import Element, Graph, Node, NotScalarisable
from .indexing import READS, WRITES
from .loops import while_loop
from .movement import MOVES, Elements
from .reductions import REDUCTIONS
from .rewrites import REWRITES

_HARMLESS = {"accuracy", "out_sharding", "precision", "sharding", "weak_type"}
_INDEXING = "dimension_numbers indices_are_sorted mode unique_indices"
_CUSTOM = "call_jaxpr num_consts symbolic_zeros"
_KNOWN = {
    **dict.fromkeys(["argmax", "argmin"], "axes index_dtype"),
    **dict.fromkeys(["bitcast_convert_type", "convert_element_type"], "new_dtype"),
    **dict.fromkeys(["cumprod", "cumsum"], "axis reverse"),
    **{f"reduce_{x}": "axes" for x in ("and", "max", "min", "or", "prod", "sum")},
    **{
        f"scatter{x}": f"{_INDEXING} update_consts update_jaxpr"
        for x in ("", "-add", "-max", "-min", "-mul", "-sub")
    },
    **dict.fromkeys(["stack", "unstack"], "axis"),
    "broadcast_in_dim": "broadcast_dimensions shape",
    "call_hi_primitive": "_prim",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "custom_jvp_call": f"{_CUSTOM} jvp_jaxpr_fun",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vjp_call": f"{_CUSTOM} bwd fwd_jaxpr_thunk out_trees",
    "dot_general": "dimension_numbers preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} fill_value slice_sizes",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "mul": "out_dtype",
    "pad": "padding_config",
    "platform_index": "platforms",
    "polynomial": "unroll",
    "reshape": "dimensions new_sizes",
    "reshard": "concrete_mesh dst_sharding reduction_order",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_ANY_PARAMETERS = {"jit", "remat2"}  # theirs say how to compile a function, not what it computes


def check_parameters(eqn: JaxprEqn) -> None:
    """Refuse an operation that has a parameter which its scalar rule was not written for."""
    name = eqn.primitive.name
    unknown = eqn.params.keys() - _HARMLESS - set(_KNOWN.get(name, "").split())
    if unknown and name not in _ANY_PARAMETERS:
        raise NotScalarisable(
            f"this version of JAX gives `{name}` the parameter `{min(unknown)}`, which its scalar "
            "form does not know"
        )


MOST_UNROLLED = 32
"""A loop inside a step is written out if it has at most this many rounds."""


def replay(graph: Graph, jaxpr: Any, *args: Operand) -> list[Operand]:
    """The outputs of a jaxpr, given its constants and then its arguments."""
    body = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*body.constvars, *body.invars], args, strict=True))

    def read(atom: Any) -> Operand:
        kind: Any = atom.aval
        return constants(atom.val, kind.dtype) if isinstance(atom, Literal) else values[atom]

    for eqn in body.eqns:
        if eqn.effects:
            raise NotScalarisable(f"`{eqn.primitive.name}` has a side effect")
        results = _evaluate(graph, eqn, *map(read, eqn.invars))
        results = results if eqn.primitive.multiple_results else [results]
        for var, result in zip(eqn.outvars, results, strict=True):
            whole = isinstance(result, Table)
            values[var] = result if whole else np.asarray(result, object).reshape(var.aval.shape)
    return [read(atom) for atom in body.outvars]


def _evaluate(graph: Graph, eqn: JaxprEqn, *operands: Operand) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if not any(name in rules for rules in (_CALLS, READS, ELEMENTWISE, MOVES, REWRITES, _RULES)):
        raise NotScalarisable(f"it uses `{name}`, which has no scalar form")
    check_parameters(eqn)
    if name in _CALLS:
        return _CALLS[name](graph, eqn, *operands)
    if name in _KEEPS_TABLE and len(operands) == 1 and isinstance(table := operands[0], Table):
        with jax.ensure_compile_time_eval():
            return captured(graph, eqn.primitive.bind(table.array, **params))
    for var in eqn.outvars:
        check_array(var.aval.shape, var.aval.dtype)  # type: ignore[attr-defined]
    if name in READS:
        return READS[name](graph, eqn, operands[0], *map(as_elements, operands[1:]))
    args = [as_elements(x) for x in operands]
    if name in ELEMENTWISE:
        return elementwise(graph, eqn, *args)
    if name in MOVES:
        return MOVES[name](*args, **params)
    if name in REWRITES:
        results = _rewritten(graph, eqn, REWRITES[name], *args)
        return results if eqn.primitive.multiple_results else results[0]
    return _RULES[name](graph, eqn, *args)


def _inline(graph: Graph, jaxpr: Any, *args: Operand) -> list[Operand]:
    consts = getattr(jaxpr, "consts", ())
    if any(isinstance(x, jax.core.Tracer) for x in consts):
        raise NotScalarisable("a nested function closes over a traced value")
    return replay(graph, jaxpr, *(captured(graph, x) for x in consts), *args)


def _rewritten(
    graph: Graph, eqn: JaxprEqn, function: Callable[..., Any], *args: Operand
) -> list[Operand]:
    """Replay a function that stands for the operation."""
    kinds: list[Any] = [atom.aval for atom in eqn.invars]
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds)
    return _inline(graph, jax.make_jaxpr(partial(function, **eqn.params))(*shapes), *args)


def _call(graph: Graph, eqn: JaxprEqn, *args: Operand) -> list[Operand]:
    return _inline(graph, eqn.params["jaxpr"], *args)


def _custom(graph: Graph, eqn: JaxprEqn, *args: Operand) -> list[Elements]:
    """An operation that has a derivative rule of its own."""
    name, params = eqn.primitive.name, eqn.params
    if name == "call_hi_primitive":  # jax 0.12
        found = _rewritten(graph, eqn, eqn.primitive.to_lojax, *args)  # type: ignore[attr-defined]
    elif name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        needed = *args[first : first + lengths.solve], *args[sum(lengths) :]
        found = _inline(graph, params["jaxprs"].solve, *needed)
    else:
        found = _inline(graph, params["call_jaxpr"], *args)
    results = [as_elements(x) for x in found]
    if all(x.value.dtype.kind != "f" for result in results for x in result.flat):
        return results
    return with_own_derivative(graph, eqn, [as_elements(x) for x in args], results)


def _platform_index(graph: Graph, eqn: JaxprEqn) -> Elements:
    """The default branch, where the others are for Pallas kernels alone, as in `jnp.diag`."""
    *special, default = eqn.params["platforms"]
    if default is not None or any(names != ("mosaic",) for names in special):
        raise NotScalarisable("it depends on the platform")
    return constants(len(special), result_dtype(eqn))


def _cond(graph: Graph, eqn: JaxprEqn, index: Operand, *args: Operand) -> list[Operand]:
    """Take every branch that may be chosen, and select among their results."""
    branches, which = eqn.params["branches"], as_elements(index).item()
    if not isinstance(which.value, Node):
        return _inline(graph, branches[int(which.value)], *args)
    ways = []
    for number, branch in enumerate(branches):
        gated = (_gated(graph, equals(graph, which, number), x) for x in args)
        ways.append([as_elements(x) for x in _inline(graph, branch, *gated)])
    choose: Any = np.frompyfunc(partial(select, graph, which), len(branches), 1)
    return [choose(*cases) for cases in zip(*ways, strict=True)]


def _gated(graph: Graph, taken: Element, operand: Operand) -> Operand:
    """Stop the derivative of a branch that is not taken, which may be NaN."""

    def gate(x: Element) -> Element:
        if not isinstance(x.value, Node) or x.value.dtype.kind != "f":
            return x
        gated = graph.apply("gate", _differentiable_if, x.value.dtype, Element(x.value), taken)
        return Element(gated.value, x.hidden)

    if isinstance(operand, Table) and not operand.is_traced:
        return operand
    return np.asarray(np.frompyfunc(gate, 1, 1)(as_elements(operand)), object)


def _differentiable_if(x: jax.Array, flag: jax.Array) -> jax.Array:
    return lax.select(flag, x, lax.stop_gradient(x))


def _scan(graph: Graph, eqn: JaxprEqn, *args: Operand) -> list[Operand]:
    params = eqn.params
    if not 0 < params["length"] <= MOST_UNROLLED:
        raise NotScalarisable(f"it has a loop of {params['length']} rounds")
    fixed, carried = scan_operands(params)
    direction = -1 if params["reverse"] else 1
    carry, rows = list(args[fixed : fixed + carried]), []
    for i in range(params["length"])[::direction]:
        row = (as_elements(x)[i, ...] for x in args[fixed + carried :])
        results = _inline(graph, params["jaxpr"], *args[:fixed], *carry, *row)
        carry = results[:carried]
        rows.append([as_elements(x) for x in results[carried:]])
    return [*carry, *(np.stack(column) for column in zip(*rows[::direction], strict=True))]


_KEEPS_TABLE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"}
_CALLS: dict[str, Callable[..., Any]] = {
    "call_hi_primitive": _custom,
    "cond": _cond,
    "custom_jvp_call": _custom,
    "custom_linear_solve": _custom,
    "custom_vjp_call": _custom,
    "jit": _call,
    "remat2": _call,
    "scan": _scan,
    "while": while_loop,
}
_RULES: dict[str, Callable[..., Any]] = {
    "fusion_barrier": lambda graph, eqn, x: x,
    "platform_index": _platform_index,
    "reshard": lambda graph, eqn, x: x,  # JAX adds it where an argument lies on a mesh
    **REDUCTIONS,
    **WRITES,
}

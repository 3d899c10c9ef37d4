"""Helpers for code that gives a traced function derivative or batching rules of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import ad, partial_eval
from jaxtyping import Array, PyTree

CALLS = {"closed_call", "custom_jvp_call", "custom_vjp_call", "eval_jaxpr", "jit", "remat2"}
"""The operations that only call another jaxpr."""


@dataclass(frozen=True, eq=False)
class Traced:
    """A function as a jaxpr, whose first inputs are the values that it closed over."""

    jaxpr: Jaxpr
    result: PyTree[jax.ShapeDtypeStruct]

    def __call__(self, closure: Sequence[Array], *args: PyTree) -> PyTree:
        """The function's result, with `closure` in place of the values it closed over."""
        return self.unflatten(jax.core.eval_jaxpr(self.jaxpr, (), *closure, *jax.tree.leaves(args)))

    def unflatten(self, outputs: Sequence[Any]) -> PyTree:
        """Give flat outputs the structure of the function's result."""
        return jax.tree.unflatten(jax.tree.structure(self.result), outputs)


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[Array]]:
    """Trace `function`, and return it with the values that it closed over."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = closed.jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    opened = Jaxpr(
        (), inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names()
    )
    return Traced(opened, result), list(closed.consts)


def arrays_apart(
    function: Callable[[], PyTree],
) -> tuple[Callable[[], PyTree], Callable[[PyTree], PyTree]]:
    """Make a function that returns only the result's arrays, and so can be traced.

    Once that has run, the second function puts the rest of the result back around such arrays.
    """
    others = []

    def arrays_alone() -> PyTree:
        arrays, rest = eqx.partition(function(), eqx.is_array)
        others.append(rest)
        return arrays

    return arrays_alone, lambda arrays: eqx.combine(arrays, *others)


def without_dead_code(function: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """The function on arguments shaped like `args`, less the operations that nothing reads."""
    traced, closure = trace(function, *args)
    needed = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)[0]
    return partial(Traced(needed, traced.result), closure)


def select_by_mask(values: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    """The values at which `mask` is true."""
    return [value for value, keep in zip(values, mask, strict=True) if keep]


def replace_by_mask(values: Sequence[Any], mask: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    """`values`, with the items of `new` put in where `mask` is true."""
    items = iter(new)
    return [next(items) if swap else value for value, swap in zip(values, mask, strict=True)]


def perturbed(tangents: Sequence[Any]) -> list[bool]:
    """Mark the tangents, or cotangents, that JAX does not know to be zero."""
    return [not isinstance(x, SymbolicZero | ad.Zero) for x in tangents]


def restricted(
    function: Callable[[list[Any]], PyTree], values: Sequence[Any], mask: Sequence[bool]
) -> Callable[..., PyTree]:
    """Make a function of a list into one of its masked items, with the others held at `values`."""
    return lambda *masked: function(replace_by_mask(values, mask, masked))


def sparse_jvp(
    function: Callable[[list[Any]], PyTree], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[PyTree, PyTree]:
    """Do as `jax.jvp` for a function of a list, some of whose tangents are symbolic zeros."""
    mask = perturbed(tangents)
    return jax.jvp(
        restricted(function, primals, mask),
        select_by_mask(primals, mask),
        select_by_mask(tangents, mask),
    )


def pushed_forward(
    function: Callable[[list[Any]], PyTree], mask: Sequence[bool], values: Any, tangents: Any
) -> PyTree:
    """Give the tangent of a function of a list, from those of its masked items."""
    return jax.jvp(restricted(function, values, mask), select_by_mask(values, mask), [*tangents])[1]


def pulled_back(
    function: Callable[[list[Any]], PyTree], mask: Sequence[bool], values: Any, cotangents: Any
) -> list[Array]:
    """Give the cotangents of the masked items, from those of a function's list of results."""
    pull = jax.vjp(restricted(function, values, mask), *select_by_mask(values, mask))[1]
    return list(pull([*cotangents]))


def mapped_with(inputs: Sequence[Array], results: Sequence[Array]) -> list[Array]:
    """Return the results, of which `vmap` then maps each real one if it maps any of the inputs.

    JAX needs a function and its derivative's rule to map the same results, but does not see to it.
    """
    numbers = [x for x in inputs if x.size and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    never = reduce(jnp.logical_and, (x.ravel()[0].astype(bool) for x in numbers), jnp.array(False))
    return [jnp.where(never, x, x) if eqx.is_inexact_array(x) else x for x in results]


def contains(jaxpr: Jaxpr, test: Callable[[JaxprEqn], bool]) -> bool:
    """Whether any operation passes the test, in the jaxpr or in one that it calls."""
    return any(
        test(eqn) or any(contains(inner, test) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def has_operation(jaxpr: Jaxpr, names: set[str]) -> bool:
    """Whether it `contains` an operation with one of these names."""
    return contains(jaxpr, lambda eqn: eqn.primitive.name in names)


def evaluated(body: Jaxpr, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Array]:
    """Run one of the body's operations as a jaxpr, since JAX's versions bind calls differently."""
    pairs = zip(eqn.invars, operands, strict=True)
    inputs = {var: x for var, x in pairs if not isinstance(var, Literal)}
    names = body.debug_info.with_unknown_names()
    alone = Jaxpr((), list(inputs), eqn.outvars, [eqn], eqn.effects, names)
    return jax.core.eval_jaxpr(alone, (), *inputs.values())


def literal_array(atom: Any) -> Array:
    """Give the value of a constant that stands within a jaxpr."""
    return jnp.asarray(atom.val, atom.aval.dtype)


def interpreted(
    jaxpr: Any,
    arguments: Sequence[Any],
    evaluate: Callable[[Jaxpr, JaxprEqn, list[Any]], Sequence[Any]],
    literal: Callable[[Any], Any] = literal_array,
) -> list[Any]:
    """Run an open or closed jaxpr by `evaluate(jaxpr, operation, operands)` for each operation."""
    body = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = (*getattr(jaxpr, "consts", ()), *arguments)
    values = dict(zip([*body.constvars, *body.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [literal(x) if isinstance(x, Literal) else values[x] for x in atoms]

    for eqn in body.eqns:
        values.update(zip(eqn.outvars, evaluate(body, eqn, read(eqn.invars)), strict=True))
    return read(body.outvars)


class _Marked(NamedTuple):
    """A value that depends on the point of `visited`."""

    value: Array


def visited(
    jaxpr: Jaxpr,
    closure: Sequence[Array],
    point: Array,
    is_entered: Callable[[JaxprEqn], bool],
    visit: Callable[[JaxprEqn, list[Array], list[bool]], Array | None],
) -> list[Array]:
    """Run a jaxpr, and `visit` each operation that depends on its last input, the point.

    `visit(operation, operands, depends)` is told which operands do, and may give a result in place
    of the operation's own. A call that `is_entered` is replaced by the operations within it.
    """

    def bare(values: Sequence[Any]) -> list[Array]:
        return [x.value if isinstance(x, _Marked) else x for x in values]

    def evaluate(body: Jaxpr, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        depends = [isinstance(x, _Marked) for x in operands]
        if not any(depends):
            return evaluated(body, eqn, operands)
        if is_entered(eqn):
            return interpreted(called_jaxpr(eqn), operands, evaluate)
        replaced = visit(eqn, bare(operands), depends)
        results = evaluated(body, eqn, bare(operands)) if replaced is None else [replaced]
        return list(map(_Marked, results))

    return bare(interpreted(jaxpr, [*closure, _Marked(point)], evaluate))


def called_jaxpr(eqn: JaxprEqn) -> Any:
    """Give the body of an operation that is one of the `CALLS`."""
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def parts_of_while(
    params: dict[str, Any], operands: Sequence[Any], run: Callable[..., list[Any]]
) -> tuple[Callable[..., list[Any]], Callable[..., list[Any]], list[Any]]:
    """Give a `while` operation's test, step and first carry. `run(jaxpr, *arguments)` runs each."""
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = partial(run, params["cond_jaxpr"], *operands[:tested])
    step = partial(run, params["body_jaxpr"], *operands[tested:fixed])
    return test, step, list(operands[fixed:])


def split_at(jaxpr: Jaxpr, inputs: set[Any]) -> tuple[Jaxpr, Jaxpr]:
    """Split off the operations that do not depend on these of its inputs.

    Both parts take all the inputs. The second also takes what the first returns.
    """
    later = set(inputs)
    parts: tuple[list[JaxprEqn], list[JaxprEqn]] = [], []
    for eqn in jaxpr.eqns:
        depends = any(not isinstance(x, Literal) and x in later for x in eqn.invars)
        parts[depends].append(eqn)
        later.update(eqn.outvars if depends else ())
    read = [*(x for eqn in parts[1] for x in eqn.invars), *jaxpr.outvars]
    needed = {x for x in read if not isinstance(x, Literal)}
    passed = [x for eqn in parts[0] for x in eqn.outvars if x in needed]
    names = jaxpr.debug_info.with_unknown_names()
    return (
        Jaxpr((), jaxpr.invars, passed, parts[0], jaxpr.effects, names),
        Jaxpr((), [*jaxpr.invars, *passed], jaxpr.outvars, parts[1], jaxpr.effects, names),
    )

"""Rewrites a traced program so that a GPU starts few kernels, and seldom waits for its host.

It runs after every transformation, so it needs no derivatives of its own, and a backward pass is
rewritten like any other code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from ..tracing import (
    CALLS,
    called_jaxpr,
    evaluated,
    has_operation,
    interpreted,
    parts_of_while,
    trace,
)
from .scans import Scan, in_batches, is_independent
from .sizes import peak_bytes
from .unrolling import unrolled

_Arrays = Sequence[Array]

_EXPANDED = {"entrywise", "fold", "linear_map"}  # the library's own, made of ordinary operations
_LOOPS = {"scan", "while"}
_PRODUCTS = {"conv_general_dilated", "dot_general"}
_OPAQUE = {"custom_partitioning", "ffi_call", "pallas_call", "pure_callback"}


@dataclass(frozen=True)
class GpuForm:
    """The rewriting. Rounds that run side by side may take about `max_bytes` between them."""

    max_bytes: float

    def call(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """Compute `function(*args)` in this form."""
        traced, closure = trace(function, *args)
        needed = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)[0]
        return traced.unflatten(self._run(needed, *closure, *jax.tree.leaves(args)))

    def _run(self, jaxpr: Any, *arguments: Any) -> list[Any]:
        results = interpreted(jaxpr, arguments, self._evaluate, attrgetter("val"))
        atoms = getattr(jaxpr, "jaxpr", jaxpr).outvars
        return [jnp.asarray(x, atom.aval.dtype) for x, atom in zip(results, atoms, strict=True)]

    def _evaluate(self, body: Jaxpr, eqn: JaxprEqn, operands: list[Any]) -> _Arrays:
        name, params = eqn.primitive.name, eqn.params
        if name in CALLS:
            return self._run(called_jaxpr(eqn), *operands)
        if name in _EXPANDED:
            return self.call(lambda: eqn.primitive.impl(*operands, **params))
        if name == "scan":
            return self._scan(Scan.of(eqn, operands))
        if name == "while":
            return self._while(params, operands)
        if name == "cond" and params.get("branches_platforms") is None:
            return self._cond(params["branches"], *operands)
        if name == "shard_map":
            options = {x: params[x] for x in ("mesh", "in_specs", "out_specs", "check_vma")}
            each = jax.shard_map(lambda *x: tuple(self._run(params["jaxpr"], *x)), **options)
            return each(*operands)
        if name == "in_float64":
            function = partial(self.call, params["function"])
            return eqn.primitive.bind(*operands, **params | {"function": function})
        if eqn.primitive.call_primitive or name.startswith("custom_"):
            return evaluated(body, eqn, operands)
        if name in _PRODUCTS and params["precision"] is None:  # from a custom derivative's rule
            params = params | {"precision": (lax.Precision.HIGHEST,) * 2}
        with eqn.ctx.manager:
            results = eqn.primitive.bind(*operands, **params)
        return results if eqn.primitive.multiple_results else [results]

    def _scan(self, scan: Scan) -> _Arrays:
        rewritten = scan.with_body(partial(self.call, scan.step))
        if is_independent(scan) and not has_operation(scan.body.jaxpr, _OPAQUE):
            spare = self.max_bytes - scan.stacked_bytes
            most = int(min(spare / max(peak_bytes(rewritten.body.jaxpr), 1), scan.length))
            if most > 1:
                return in_batches(scan, most, self.call)
        return unrolled(rewritten)

    def _while(self, params: dict[str, Any], operands: list[Any]) -> _Arrays:
        test, step, start = parts_of_while(params, operands, self._run)

        def advance(carry: list[Array]) -> list[Array]:
            active = test(*carry)[0]  # under `vmap`, there is a flag for each member
            if active.ndim == 0:
                return step(*carry)
            flags = (lax.broadcast_in_dim(active, x.shape, range(active.ndim)) for x in carry)
            return list(map(lax.select, flags, step(*carry), carry))

        return lax.while_loop(lambda x: jnp.any(test(*x)[0]), advance, start)

    def _cond(self, branches: Sequence[Any], index: Array, *operands: Any) -> _Arrays:
        """Compute every branch and select, unless one has a loop that is worth a wait to skip."""
        ways = [trace(partial(self._run, branch, *operands)) for branch in branches]
        if any(has_operation(way.jaxpr, _LOOPS | _OPAQUE) for way, _ in ways):
            return lax.switch(index, [partial(way, closure) for way, closure in ways])
        results = [way(closure) for way, closure in ways]
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

"""Compiles the core of a public function, and keeps the cache of compiled code up to date."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from .._compiler import jit_over_devices, with_nan_derivatives
from .._data.time import Time
from .._model.fingerprint import Contents
from .._model.model import Model, present_contents
from .._model.population import Population
from .._model.status import Status
from .._numerics.arrays import Flag

Result = TypeVar("Result")


def compiled(core: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `core(model, ...)`, whose result holds a `Status`.

    It compiles again if an object in the model has changed, and a failed run has NaN derivatives.
    """

    def run(contents: Contents, model: Model | Population, *args: Any) -> Result:
        result = with_nan_derivatives(lambda: core(model, *args), _succeeded, _is_bookkeeping)
        contents.after_tracing(present_contents(model))
        return result

    run.__name__ = run.__qualname__ = core.__name__  # as JAX's logs and profiles show it
    jitted = jit_over_devices(run)
    return lambda model, *args: jitted(present_contents(model), model, *args)


def _is_bookkeeping(node: Any) -> bool:
    return isinstance(node, Status | Time)


def _succeeded(result: PyTree) -> Flag:
    return next(x.ok for x in jax.tree.leaves(result, _is_bookkeeping) if isinstance(x, Status))

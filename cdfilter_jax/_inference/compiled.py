"""Compiles the core of a public function, and keeps the cache of compiled code up to date."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from .._compiler import jit_over_devices, with_failure_derivatives
from .._data.time import Time
from .._model.fingerprint import Contents
from .._model.model import Model, present_contents
from .._model.noiseless import is_known_zero, marked_if_noiseless
from .._model.population import Population
from .._model.status import Status
from .._numerics.arrays import Flag
from .._numerics.moments import Moments
from .._numerics.square_root import LDL
from .state import State

Result = TypeVar("Result")


def compiled(core: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `core(model, ...)`, whose result holds a `Status`.

    It compiles again if an object in the model has changed, and a failed run has NaN derivatives
    unless its results are masked.
    """

    def run(contents: Contents, model: Model | Population, *args: Any) -> Result:
        result = with_failure_derivatives(lambda: core(model, *args), _succeeded, _is_bookkeeping)
        contents.after_tracing(present_contents(model))
        return result

    run.__name__ = run.__qualname__ = core.__name__  # as JAX's logs and profiles show it
    jitted = jit_over_devices(run)

    def call(model: Model | Population, *args: Any) -> Result:
        marked = marked_if_noiseless(model)
        if marked is not model and all(_is_certain(x) for x in args if isinstance(x, State)):
            model = marked
        return jitted(present_contents(model), model, *args)

    return call


def _is_certain(state: State) -> bool:
    """A state may come from another model, and so have a variance that this one could not give."""
    belief = state._belief
    if state._history is not None or not isinstance(belief, Moments | LDL):
        return False
    return is_known_zero(belief.cov if isinstance(belief, Moments) else belief.D)


def _is_bookkeeping(node: Any) -> bool:
    return isinstance(node, Status | Time)


def _succeeded(result: PyTree) -> Flag:
    return next(x.ok for x in jax.tree.leaves(result, _is_bookkeeping) if isinstance(x, Status))

"""Compiles the core of a public function."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from .._compiler import jit, with_failure_derivatives
from .._data.time import Time
from .._model.model import Model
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

    A failed run has NaN derivatives, unless its results are masked.
    """

    @jit
    @functools.wraps(core)
    def jitted(*args: Any) -> Result:
        return with_failure_derivatives(functools.partial(core, *args), _succeeded, _is_bookkeeping)

    def call(model: Model | Population, *args: Any) -> Result:
        marked = marked_if_noiseless(model)
        if marked is not model and all(_is_certain(x) for x in args if isinstance(x, State)):
            model = marked
        return jitted(model, *args)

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

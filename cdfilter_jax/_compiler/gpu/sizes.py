"""Estimates the memory that a traced program needs."""

import math
from collections.abc import Iterable
from typing import Any

from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

_MARGIN = 2  # XLA keeps copies of a loop's state, and orders operations in its own way


def bytes_of(arrays: Iterable[Any]) -> int:
    """Add up the sizes of arrays, or of their abstract values."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)


def peak_bytes(jaxpr: Jaxpr) -> int:
    """Estimate the most that its intermediate results and outputs take at one time."""
    return _MARGIN * _live_bytes(jaxpr)


def _live_bytes(jaxpr: Jaxpr) -> int:
    """Go backwards, so that a value is live from its last use to its definition."""
    inputs = {*jaxpr.constvars, *jaxpr.invars}
    live = {x for x in jaxpr.outvars if not isinstance(x, Literal)} - inputs
    peak = size = bytes_of(x.aval for x in live)
    for eqn in reversed(jaxpr.eqns):
        read = {x for x in eqn.invars if not isinstance(x, Literal)} - inputs - live
        size += bytes_of(x.aval for x in read)
        peak = max(peak, size + max(map(_live_bytes, jaxprs_in_params(eqn.params)), default=0))
        size -= bytes_of(x.aval for x in eqn.outvars if x in live)
        live |= read
    return peak

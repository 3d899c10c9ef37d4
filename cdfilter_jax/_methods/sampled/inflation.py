"""Inflation and rotation, which keep a small ensemble from collapsing after its analysis."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._compiler import Seed, matmul
from ..._data.checks import as_floats, as_numbers, refuse
from ..._numerics.arrays import Points, Scalar
from ..._numerics.ensemble_space import random_rotation
from ..._numerics.moments import centred


def as_inflation(value: Any) -> Scalar | float:
    """Check the factor. It becomes an array that can be tuned, unless it is a plain 1."""
    inflation = as_numbers("inflation", value)
    if inflation.ndim:
        raise ValueError(f"`inflation` must be a scalar; got shape {inflation.shape}.")
    if isinstance(inflation, np.ndarray):
        refuse("inflation", inflation, ~(np.isfinite(inflation) & (inflation > 0)), "positive")
        if inflation == 1:
            return 1.0
    return as_floats("inflation", inflation)


def inflated_and_rotated(
    members: Points, inflation: Float[Array, "*each_state"] | None, rotation_seed: Seed | None
) -> Points:
    """Multiply the anomalies by the inflation and by a random rotation, where each is given."""
    if inflation is None and rotation_seed is None:
        return members
    old = new = centred(members)
    if rotation_seed is not None:
        new = matmul(random_rotation(rotation_seed, new, len(members)), new)
    return members + ((new if inflation is None else inflation * new) - old)

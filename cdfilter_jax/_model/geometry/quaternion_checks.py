"""The checks of a model's `quaternions`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._data.checks import as_indices, is_traced
from ..._numerics.arrays import Flag, Vector
from ..._numerics.space import Space, SpaceWithQuaternions
from .bounds import Limits


def as_quaternions(value: Any) -> tuple[int, ...]:
    """Check the indices at which quaternions start, and sort them."""
    indices = sorted(as_indices("quaternions", value, "first states, such as [0] for x[0:4]"))
    if indices and indices[0] < 0:
        raise ValueError(f"`quaternions` must count states from 0; got {indices[0]}.")
    for first, second in zip(indices, indices[1:], strict=False):
        if second < first + 4:
            raise ValueError(
                f"`quaternions` overlap: the one at {first} takes the states up to {first + 3}, "
                f"and another starts at {second}. Give just the first index of each."
            )
    return tuple(indices)


def space_of(indices: tuple[int, ...]) -> Space:
    """Give the space of a model that has these quaternions."""
    return SpaceWithQuaternions(indices) if indices else Space()


def check_quaternions(indices: tuple[int, ...], mean: Vector, bounds: Limits | None) -> None:
    """Refuse quaternions that lie beyond the state, or are known to be zero or bounded."""
    for index in indices:
        entries = np.s_[index : index + 4]
        if index + 4 > len(mean):
            raise ValueError(
                f"`quaternions` must each have four states; got one that starts at {index}, "
                f"and the prior has {len(mean)} state(s)."
            )
        if not is_traced(mean) and not np.asarray(mean)[entries].any():
            raise ValueError(
                f"`prior` has a quaternion of length zero at x[{index}:{index + 4}], which is no "
                "attitude. For no rotation, give (1, 0, 0, 0)."
            )
        limits = [np.asarray(x) for x in bounds or () if not is_traced(x)]
        if any(np.isfinite(x[entries] if x.ndim else x).any() for x in limits):
            raise ValueError(
                f"`bounds` must be infinite at the quaternion x[{index}:{index + 4}], which is "
                "kept on its sphere. Give a bound for each state."
            )


def are_attitudes(indices: tuple[int, ...], mean: Vector, bounds: Limits | None) -> Flag:
    """Test the same of values that are traced."""
    mask = SpaceWithQuaternions(indices).mask(len(mean))
    nonzero = [jnp.sum(mean[index : index + 4] ** 2) > 0 for index in indices]
    free = [~jnp.any(jnp.isfinite(jnp.broadcast_to(x, mean.shape)) & mask) for x in bounds or ()]
    return jnp.all(jnp.array([*nonzero, *free]))

"""What the filters that carry a sample of states have in common."""

from typing import Any, ClassVar

import equinox as eqx
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import PyTree

from .._numerics.linalg import Flag
from .._numerics.sampling import Points, Seed
from .._problem.checks import check_type
from .._problem.system import System
from .._problem.time import Interval
from .base import Method
from .time_update import propagate


def _as_sharding(sharding: Any) -> NamedSharding | None:
    """The same split on a mesh of automatic axes, so that a model need not know of it."""
    check_type("sharding", sharding, NamedSharding | None, "a `jax.NamedSharding`, or None")
    if sharding is None:
        return None
    mesh, spec = sharding.mesh, sharding.spec
    if any(axis is not None for axis in tuple(spec)[1:]):
        raise ValueError(f"`sharding` may split only the first axis, the sample's; got {spec}.")
    check_type("sharding.mesh", mesh, Mesh, "a mesh of devices")
    automatic = (AxisType.Auto,) * len(mesh.axis_names)
    return NamedSharding(Mesh(mesh.devices, mesh.axis_names, axis_types=automatic), spec)


def _constrained(tree: PyTree, sharding: NamedSharding) -> PyTree:
    if get_abstract_mesh().explicit_axes:
        raise ValueError(
            "`sharding` cannot be used under `jax.set_mesh` with explicit axes. Leave `set_mesh` "
            "out, or make the mesh with `axis_types` of `AxisType.Auto`."
        )
    return lax.with_sharding_constraint(tree, sharding)


class SampledMethod(Method):
    """A filter whose belief is a sample, which may be split over devices."""

    draws: ClassVar[bool] = True
    sharding: NamedSharding | None = eqx.field(
        default=None, converter=_as_sharding, static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.sharding is None:
            return
        try:
            self.sharding.shard_shape((self.sample_size(), 1))
        except ValueError as error:
            raise ValueError(
                f"`sharding` must split the sample of {self.sample_size()} into equal parts; got "
                f"{self.sharding.spec} on a mesh of {dict(self.sharding.mesh.shape)}."
            ) from error

    def _placed(self, points: Points) -> Points:
        """The points, on their devices. XLA splits the work around them to match."""
        return points if self.sharding is None else _constrained(points, self.sharding)

    def _everywhere(self, tree: PyTree) -> PyTree:
        """A whole copy on each device, for work that is too small to split."""
        if self.sharding is None:
            return tree
        return _constrained(tree, NamedSharding(self.sharding.mesh, PartitionSpec()))

    def _propagate(
        self, system: System, points: Points, interval: Interval, seed: Seed
    ) -> tuple[Points, Flag]:
        points = self._placed(points)
        ends, accurate = propagate(system, self.solver, points, interval, seed, self.sharding)
        return self._placed(ends), accurate

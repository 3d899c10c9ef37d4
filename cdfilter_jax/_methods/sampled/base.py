"""What the filters that carry a sample of states have in common."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jax.sharding import AxisType, Mesh, NamedSharding
from jaxtyping import PyTree

from ..._compiler import Seed, replicated, sharded, spare_devices
from ..._numerics.arrays import Flag, Points, Vector
from ..._problem.checks import check_type
from ..._problem.system import System
from ..._problem.time import Interval
from ..._solvers.fixed import FixedStepSolver
from ..base import Method
from ..time_update import propagate

_LEAST_SPREAD = 1000  # the devices meet at every row, which a smaller sample does not repay


def _as_sharding(sharding: Any) -> NamedSharding | None:
    """Check it, and move it to a mesh of automatic axes, so that a model need not know of it."""
    check_type("sharding", sharding, NamedSharding | None, "a `jax.NamedSharding`, or None")
    if sharding is None:
        return None
    mesh, spec = sharding.mesh, sharding.spec
    if any(axis is not None for axis in tuple(spec)[1:]):
        raise ValueError(f"`sharding` may split only the first axis, the sample's; got {spec}.")
    check_type("sharding.mesh", mesh, Mesh, "a mesh of devices")
    automatic = (AxisType.Auto,) * len(mesh.axis_names)
    return NamedSharding(Mesh(mesh.devices, mesh.axis_names, axis_types=automatic), spec)


class SampledFilter(Method):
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

    def _sharded(self, points: Points) -> Points:
        """Place the points on their devices."""
        return sharded(points, self.sharding)

    def _replicated(self, tree: PyTree) -> PyTree:
        """Place a whole copy on each device."""
        return replicated(tree, self.sharding)

    def _propagate(
        self, system: System, points: Points, interval: Interval, seed: Seed
    ) -> tuple[Points, Flag]:
        """Move each point along a path of its own of dx = f dt + g dw."""
        if (spare := self._spare_devices()) is not None:
            # Only the paths are split. Every other step would cost more in meetings than it gains.
            points = sharded(replicated(points, spare), spare)
            ends, accurate = propagate(system, self.solver, points, interval, seed, spare)
            return replicated(sharded(ends, spare), spare), accurate
        points = self._sharded(points)
        ends, accurate = propagate(system, self.solver, points, interval, seed, self.sharding)
        return self._sharded(ends), accurate

    def _spare_devices(self) -> NamedSharding | None:
        """Give the devices of `use_all_cores`, if they pay. Under error control they do not."""
        pays = self.sample_size() >= _LEAST_SPREAD and isinstance(self.solver, FixedStepSolver)
        return spare_devices() if pays and self.sharding is None else None

    def _mapped(
        self, system: System, function: Callable[[Vector], Vector], points: Points
    ) -> Points:
        """Apply a jump to each point."""
        return self._sharded(system.bounds.clip(system.fast_path.vmap("jump", function, points)))

"""What the filters that carry a sample of states have in common."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding
from jaxtyping import PyTree

from ..._compiler import Seed, replicated, sharded, spare_devices
from ..._data.checks import check_type
from ..._dynamics.base import Dynamics, ends_cause
from ..._model.rule import Function
from ..._model.status import Code, first_cause, passed
from ..._model.system import System
from ..._numerics.arrays import Points
from ..._numerics.moments import Belief
from ..._solvers.fixed import FixedStepSolver
from ..base import NO_CONSTRAINTS, NO_ITERATED_SMOOTHING, Feature, Method, Nominal
from ..filter import Filter, Jump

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


class SampledFilter(Method, Filter):
    """A filter whose belief is a sample, which may be split over devices."""

    draws: ClassVar[bool] = True
    _is_sampled: ClassVar[bool] = True
    _has_noisy_likelihood: ClassVar[bool] = True
    _refusals: ClassVar[Mapping[Feature, str]] = {
        **NO_CONSTRAINTS,
        **NO_ITERATED_SMOOTHING,
        Feature.RANDOM_EFFECTS: "Random effects need a Gaussian filter, such as `EKF()`; got "
        "{method}, whose likelihood is too noisy to have a mode.",
    }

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

    @abc.abstractmethod
    def _moved(self, system: System, belief: Any, points: Points) -> Belief:
        """Give the belief whose points have moved to these."""

    def _filter(self, system: System, nominal: Nominal | None = None) -> Filter:
        return self

    def predict(self, dynamics: Dynamics, belief: Any, seed: Seed) -> tuple[Belief, Code]:
        """Move each point along a path of its own."""
        points, code = self._propagate(dynamics, belief.sample[0], seed)
        predicted = self._moved(dynamics.system, belief, points)
        # The moments would tell as well, but are computed only for a caller who reads them.
        code = ends_cause(code, jnp.sum(jnp.square(points - points[:1])))
        return predicted, first_cause(passed(code), dynamics.stability(belief, predicted))

    def jump(self, system: System, belief: Any, jump: Jump) -> tuple[Belief, None]:
        return self.mapped(system, belief, jump.function), None

    def mapped(self, system: System, belief: Any, function: Function) -> Belief:
        """Apply a function to each point."""
        points = system.fast_path.vmap("jump", function, belief.sample[0])
        return self._moved(system, belief, self._sharded(system.bounds.clip(points)))

    def _sharded(self, points: Points) -> Points:
        """Place the points on their devices."""
        return sharded(points, self.sharding)

    def _replicated(self, tree: PyTree) -> PyTree:
        """Place a whole copy on each device."""
        return replicated(tree, self.sharding)

    def _propagate(self, dynamics: Dynamics, points: Points, seed: Seed) -> tuple[Points, Code]:
        if (spare := self._spare_devices()) is not None:
            # Only the paths are split. Every other step would cost more in meetings than it gains.
            ends, code = dynamics.sample(sharded(replicated(points, spare), spare), seed, spare)
            return replicated(sharded(ends, spare), spare), code
        ends, code = dynamics.sample(self._sharded(points), seed, self.sharding)
        return self._sharded(ends), code

    def _spare_devices(self) -> NamedSharding | None:
        """Give the devices of `use_all_cores`, if they pay. Under error control they do not."""
        pays = self.sample_size() >= _LEAST_SPREAD and isinstance(self.solver, FixedStepSolver)
        return spare_devices() if pays and self.sharding is None else None

"""A step that the model draws by itself, x′ = sample(x, key), which only a sample can take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._compiler import Seed, if_any, with_derivative_if, with_pathwise_derivative
from .._data.checks import as_count, working_dtype
from .._data.time import Interval
from .._model.geometry.bounds import Limits, Unbounded, bounds_of
from .._model.model import SIGNATURE, UserFunction, as_function
from .._model.process import Process
from .._model.status import Cause, Code, first_cause
from .._model.system import System
from .._numerics.arrays import Points, Scalar, Vector
from .._numerics.random import split_keys
from .._solvers.base import Solver
from .base import Dynamics, SampledDynamics
from .discrete import checked_step

_NO_DERIVATIVE = (
    "The `sample` of `RandomStep` rounds or compares a value that is being differentiated, as a "
    "Poisson or binomial draw does, so its derivative is not the likelihood's. Use `fit` without "
    "an `optimizer` and with at most 20 parameters, or `posterior`. If the step is continuous, "
    "write it with `jnp.maximum` and `jnp.minimum` in place of `jnp.where`."
)


@final
class RandomStep(Process):
    """Dynamics that can only be simulated, for a `Model`'s `dynamics`.

        x′ = sample(t, x, u, p, dt, key)

    t and u are those at the start of the step, and dt is its length. If no time passes, there is no
    step. `EnKF`, `ParticleFilter` and `simulate` take it, with no `solver`. A derivative through it
    raises a `TypeError` unless the draw is continuous in what is varied.

    Args:
        sample: a callable `(t, x, u, p, dt, key)` that draws the next state `(n,)`.
        steps: the number of equal steps between two rows, whatever the gap.

    Examples:
        >>> def arrivals(t, x, u, p, dt, key):
        ...     return x + cdf.random.poisson(key, 3 * dt)
        >>> queue = cdf.Model(
        ...     dynamics=cdf.RandomStep(arrivals),
        ...     measurement=lambda t, x, u, p: x,
        ...     measurement_cov=1.0,
        ...     prior=cdf.Gaussian(0, 0),
        ... )
        >>> print(cdf.simulate(queue, [0, 1, 2], key=jax.random.key(0)).xs[:, 0] % 1)
        [0. 0. 0.]
    """

    sample: UserFunction
    steps: int = eqx.field(static=True)

    def __init__(self, sample: Callable[..., Any], *, steps: int = 1) -> None:
        self.sample = as_function("sample", sample, (*SIGNATURE, "dt", "key"))
        self.steps = as_count("steps", steps, 1)

    def _dynamics(
        self, system: System, solver: Solver, interval: Interval, *, sampled: bool
    ) -> Dynamics:
        return _RandomSteps(system, interval, self.steps)

    def _why_not_exact(self, system: System, interval: Interval, *, sampled: bool) -> str:
        return "it draws them itself"

    def _fields(self, system: System, t: Scalar, x: Vector, u: PyTree) -> list[Array]:
        return [system.evaluate("dynamics.sample", t, x, u, t, jax.random.key(0))]

    def _check_method(self, solver: Solver, *, sampled: bool) -> None:
        if not sampled:
            raise ValueError(
                "This method cannot take a `RandomStep`, since it needs the step's mean and "
                "covariance. Use `ParticleFilter` or `EnKF`, or write those two as `Discrete`."
            )
        super()._check_method(solver, sampled=sampled)

    def _bounds(self, limits: Limits | None, size: int, *, sampled: bool) -> Unbounded:
        return bounds_of(limits, working_dtype(), exact=True)


@dataclass(frozen=True)
class _RandomSteps(SampledDynamics):
    steps: int

    def sample(
        self, points: Points, seed: Seed, sharding: NamedSharding | None = None
    ) -> tuple[Points, Code]:
        system, dt = self.system, self.interval.duration / self.steps
        free = system.without_bounds()  # the points are within them already

        def take_step(points: Points, index: Int[Array, ""]) -> tuple[Points, None]:
            t, u = self.interval.at(index.astype(dt.dtype) / self.steps)

            def draw(x: Vector, key: PRNGKeyArray) -> Vector:
                return checked_step("sample", free.evaluate("dynamics.sample", t, x, u, dt, key), x)

            draw_all = partial(jax.vmap(draw), points, split_keys(seed, index, len(points)))
            ends = with_pathwise_derivative(draw_all, _NO_DERIVATIVE)
            return system.space.normalised(system.bounds.clip(ends)), None

        def take_steps() -> Points:
            return lax.scan(take_step, points, jnp.arange(self.steps, dtype=np.int32))[0]

        ends = if_any(dt > 0, partial(with_derivative_if, dt > 0, take_steps), lambda: points)
        return ends, first_cause()

    @property
    def _causes(self) -> Mapping[Cause, Cause]:
        return {Cause.DYNAMICS: Cause.RANDOM_STEP}

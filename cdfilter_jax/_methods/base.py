"""What a filter must provide, and the pieces that the filters share."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.kalman import Channels, Observed
from .._numerics.linalg import Compact, Flag, Matrix, Moments, Scalar, Vector, all_finite
from .._numerics.sampling import Points, Seed
from .._numerics.scalar import example
from .._problem.checks import as_probability, check_type
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import Solver
from .._solvers.default import DefaultSolver
from .gates import pass_alone, pass_jointly

MEASUREMENT = "measurement"


class Belief(Protocol):
    """A method's own picture of the state: a named tuple of arrays that has these moments."""

    @property
    def mean(self) -> Vector: ...

    @property
    def cov(self) -> Matrix: ...

    @property
    def variances(self) -> Vector: ...


class Reading(NamedTuple):
    """One row of measurements. `y` is zero where it is not `observed`.

    Unless the `whole` innovation covariance is wanted, a method may give just its diagonal.
    """

    t: Scalar
    u: PyTree
    y: Channels
    observed: Observed
    whole: bool = False


class Comparison(NamedTuple):
    """A reading beside its prediction. The channels that are `used` have passed the gate."""

    expected: Channels
    innovation: Channels
    cov: Compact
    used: Observed


class Outcome(NamedTuple):
    """What a measurement update found. Only a method that resamples has the last three fields.

    `weighed` is its belief before resampling, in which each new particle has one of the `parents`.
    """

    comparison: Comparison
    log_likelihood: Scalar
    code: Code
    effective_size: Scalar | None = None
    weighed: Belief | None = None
    parents: Int[Array, " count"] | None = None


class Record(NamedTuple):
    """All that happened in one row's update. `seed` is the one that it drew from."""

    predicted: Any
    reading: Reading
    seed: Any
    measured: Flag
    weighed: Any
    parents: Any
    belief: Any


class Hindsight(NamedTuple):
    """A smoothed row, with its part of the drawn paths."""

    belief: Belief
    paths: Points | None
    effective_size: Scalar | None = None
    valid: Flag | bool = True


class Smoother(abc.ABC):
    """A backward pass. It carries what the later rows have to say, in a form of its own."""

    @abc.abstractmethod
    def last(self, record: Record, seed: Seed) -> PyTree:
        """What it carries at a row that no other follows."""

    @abc.abstractmethod
    def link(
        self, before: Record, after: Record, interval: Interval, seed: Seed
    ) -> tuple[Callable[[PyTree], PyTree], Code]:
        """The function that takes it one row back."""

    @abc.abstractmethod
    def view(self, record: Record, later: PyTree) -> Hindsight:
        """The estimate at a row, from what it carries there."""


def as_solver(solver: Any) -> Solver:
    """The named solver, or the default."""
    check_type("solver", solver, Solver | None, "a solver such as `RK4(10)`, or None")
    return DefaultSolver() if solver is None else solver


def _as_gate(name: str, gate: Any) -> float | None:
    return None if gate is None else as_probability(name, gate)


class Method(eqx.Module):
    """A way to approximate the filtering distribution. Seeds are None unless it `draws`."""

    draws: ClassVar[bool]
    takes_density: ClassVar[bool] = False
    linearises: ClassVar[bool] = False
    needs_jacobian: ClassVar[bool] = False
    rate_multiple: ClassVar[int] = 1
    """How many times as fast as the drift the equations that it hands its solver can be."""

    solver: Solver = eqx.field(default=None, converter=as_solver, kw_only=True)
    gate: float | None = eqx.field(
        default=None, converter=partial(_as_gate, "gate"), static=True, kw_only=True
    )
    joint_gate: float | None = eqx.field(
        default=None, converter=partial(_as_gate, "joint_gate"), static=True, kw_only=True
    )

    @abc.abstractmethod
    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Belief:
        """The belief that stands for the prior."""

    @abc.abstractmethod
    def predict(
        self, system: System, belief: Any, interval: Interval, seed: Seed
    ) -> tuple[Belief, Code]:
        """The time update."""

    @abc.abstractmethod
    def update(
        self, system: System, belief: Any, reading: Reading, seed: Seed
    ) -> tuple[Belief, Outcome]:
        """The measurement update."""

    @abc.abstractmethod
    def smoother(self, system: System, paths: int) -> Smoother:
        """Its backward pass, which also draws that many whole paths."""

    def about(self, before: Moments, here: Moments) -> "Method":
        """The method for one row, linearised about the smoothed states of it and the one before."""
        return self

    @property
    def label(self) -> str:
        """The name under which its states are stored."""
        return type(self).__name__

    @property
    def has_gate(self) -> bool:
        """Whether it may drop a measurement."""
        return self.gate is not None or self.joint_gate is not None

    def sample_size(self) -> int:
        """How many states its belief holds beside the moments."""
        return 0

    def matrix_size(self, n: int) -> int:
        """How many floats it works on beside its sample, for n states."""
        return n * n

    def _compare(
        self, system: System, reading: Reading, expected: Channels, cov: Compact
    ) -> Comparison:
        """Wrap the angles, and put the channels to the gates."""
        innovation, used = system.near(reading.y, expected) - expected, reading.observed
        if self.gate is not None:
            used = pass_alone(innovation, cov, used, self.gate)
        if self.joint_gate is not None:
            used = pass_jointly(innovation, cov, used, self.joint_gate)
        return Comparison(expected, innovation, cov, used)


def measure(system: System, points: Points, reading: Reading) -> Float[Array, "count ny"]:
    """h at each point."""

    def measurement(x: Vector) -> Channels:
        return system.measurement(reading.t, x, reading.u)

    return jax.vmap(system.scalariser.function(MEASUREMENT, measurement, example(points)))(points)


def update_cause(
    reading: Reading, values: Float[Array, "count ny"], noise_code: Code, log_likelihood: Scalar
) -> Code:
    """Why an update is unusable, if it is. `values` are what it took from `measurement`."""
    return first_cause(
        (all_finite(jnp.where(reading.observed[None], values, 0)), Cause.MEASUREMENT),
        passed(noise_code),
        (jnp.isfinite(log_likelihood), Cause.NO_DENSITY),
    )

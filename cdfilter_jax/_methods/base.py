"""What every filter must provide."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx

from .._compiler import Seed
from .._numerics.arrays import Channels, FullOrDiagonal, Vector
from .._numerics.linearisation import Linearisation
from .._problem.checks import as_probability
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import Solver
from .._solvers.default import as_solver
from .belief import Belief
from .gates import channel_gate, chi_square_gate
from .measurement import InnovationStatistics, Measurement, UpdateResult
from .smoothers.base import Smoother
from .stability import blame_jacobian, is_stable, mean_and_std


def _as_gate(name: str, gate: Any) -> float | None:
    return None if gate is None else as_probability(name, gate)


class Method(eqx.Module):
    """A filter: a way to approximate the distribution of the state given the measurements so far.

    Attributes:
        draws: whether it draws random numbers. If not, the seeds that it gets are None.
        takes_density: whether it can use a model's `measurement_log_density`.
        keeps_constraints: whether its update keeps a model's `constraints`, measured or not.
        linearises: whether it linearises the model, and so has an iterated smoother.
        needs_jacobian: whether its time update takes the Jacobian of the drift at the mean.
        rate_multiple: how many times as fast as the drift its solver's equations can decay.
    """

    draws: ClassVar[bool]
    takes_density: ClassVar[bool] = False
    keeps_constraints: ClassVar[bool] = False
    linearises: ClassVar[bool] = False
    needs_jacobian: ClassVar[bool] = False
    rate_multiple: ClassVar[int] = 1

    solver: Solver = eqx.field(default=None, converter=as_solver, kw_only=True)
    gate: float | None = eqx.field(
        default=None, converter=partial(_as_gate, "gate"), static=True, kw_only=True
    )
    joint_gate: float | None = eqx.field(
        default=None, converter=partial(_as_gate, "joint_gate"), static=True, kw_only=True
    )

    @abc.abstractmethod
    def start(self, system: System, mean: Vector, cov: FullOrDiagonal, seed: Seed) -> Belief:
        """Make the belief that stands for the prior."""

    @abc.abstractmethod
    def predict(
        self, system: System, belief: Any, interval: Interval, seed: Seed
    ) -> tuple[Belief, Code]:
        """Do the time update."""

    @abc.abstractmethod
    def update(
        self, system: System, belief: Any, measurement: Measurement, seed: Seed
    ) -> tuple[Belief, UpdateResult]:
        """Do the measurement update."""

    @abc.abstractmethod
    def jump(
        self, system: System, belief: Any, function: Callable[[Vector], Vector]
    ) -> tuple[Belief, Linearisation | None]:
        """Carry the belief through x ← function(x), and give the linearisation if one was used."""

    @abc.abstractmethod
    def smoother(self, system: System, paths: int) -> Smoother:
        """Make the filter's backward pass, which also draws that many whole paths."""

    def checked_predict(
        self, system: System, belief: Any, interval: Interval, seed: Seed
    ) -> tuple[Belief, Code]:
        """Do the time update, and look in the drift for failures that the solver cannot tell."""
        predicted, code = self.predict(system, belief, interval, seed)
        if self.needs_jacobian and interval.exact is None:
            code = blame_jacobian(system, interval, belief.mean, code)
        stable = is_stable(
            system,
            self.solver,
            self.rate_multiple,
            interval,
            *map(mean_and_std, (belief, predicted)),
        )
        return predicted, first_cause(passed(code), (stable, Cause.UNSTABLE))

    @property
    def label(self) -> str:
        """The name under which its states are stored."""
        return type(self).__name__

    @property
    def has_gate(self) -> bool:
        """Whether it may drop a measurement."""
        return self.gate is not None or self.joint_gate is not None

    def sample_size(self) -> int:
        """Count the particles or members that its belief holds."""
        return 0

    def matrix_size(self, n: int) -> int:
        """Count the floats that it works on beside its sample, for n states."""
        return n * n

    def _innovation_statistics(
        self, system: System, measurement: Measurement, predicted: Channels, S: FullOrDiagonal
    ) -> InnovationStatistics:
        """Compute the innovation y - ŷ, and put it to the gates."""
        innovation, used = system.residual(measurement.y, predicted), measurement.observed
        if self.gate is not None:
            used = channel_gate(innovation, S, used, self.gate)
        if self.joint_gate is not None:
            used = chi_square_gate(innovation, S, used, self.joint_gate)
        return InnovationStatistics(predicted, innovation, S, used)

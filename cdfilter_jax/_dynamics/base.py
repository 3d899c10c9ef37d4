"""What every kind of time update must provide."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PyTree

from .._compiler import Seed
from .._data.time import Interval
from .._model.rule import Rule
from .._model.status import Cause, Code, finite_inputs, first_cause, passed
from .._model.system import System
from .._numerics.arrays import Flag, Matrix, Points, Vector, all_finite
from .._numerics.forms import Normal, form_of
from .._numerics.linearisation import Linearisation
from .._numerics.moments import Belief, Moments
from .._numerics.rounding import is_valid

RowStep = Callable[[PyTree, Any, PyTree], tuple[PyTree, PyTree]]
"""Takes the carry, the `Dynamics` over a row's interval and the row's inputs, as in `lax.scan`."""


@dataclass(frozen=True)
class GaussianDynamics(abc.ABC):
    """How a Gaussian crosses one interval."""

    system: System
    interval: Interval

    @abc.abstractmethod
    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> tuple[Linearisation, Flag]:
        """Linearise the state at the interval's end in z, where x = m + L z and L Lᵀ = P.

        The value is the predicted mean, the Jacobian is Φ L, and the error covariance is Q. The
        flag says whether the solver kept its accuracy.
        """

    def predict(self, rule: Rule, belief: Normal) -> tuple[Normal, Code]:
        """Compute P ← Φ P Φᵀ + Q, and give the cause of any failure."""
        form = form_of(belief)
        moments, L = Moments(belief.mean, belief.cov), form.square_root(belief)
        (mean, propagated, Q), accurate = self.transition(rule, moments, L)
        predicted = form.from_square_root(mean, propagated, Q)
        code = prediction_cause(accurate, predicted, is_valid(predicted.cov))
        return predicted, first_cause(passed(code), self.stability(belief, predicted))

    def stability(self, before: Belief, after: Belief) -> tuple[Flag, Cause]:
        """Make the check that the steps from one belief to the other did not blow it up."""
        return jnp.array(True), Cause.UNSTABLE

    @property
    def is_skipped(self) -> Flag:
        """Whether the time update is left out, because no time passes."""
        return self.interval.duration == 0

    def truncation_error(self, cov: Matrix, predicted: Matrix) -> Matrix | None:
        """Say by how much the cov = Φ P Φᵀ + Q of `transition` exceeds that of `predict`."""
        return None


@dataclass(frozen=True)
class Dynamics(GaussianDynamics):
    """How a Gaussian or a sample crosses one interval. A loop over rows goes through `scan`."""

    @abc.abstractmethod
    def sample(
        self, points: Points, seed: Seed, sharding: NamedSharding | None = None
    ) -> tuple[Points, Code]:
        """Move each point along a path of its own. The caller checks that the ends are finite."""

    @abc.abstractmethod
    def flow(self, x: Vector) -> tuple[Vector, Code]:
        """Move a certain state where there is no noise, and give the cause of any failure."""

    @property
    def least_paths(self) -> int:
        """How many paths must be sampled side by side to sample one well."""
        return 1

    @property
    def repeats_for_equal_gaps(self) -> bool:
        """Whether `predict` applies a Φ and a Q that depend on nothing but the gap."""
        return False

    def scan(
        self, step: RowStep, start: PyTree, intervals: Interval, inputs: PyTree, **options: bool
    ) -> tuple[PyTree, PyTree]:
        """Run `lax.scan` over stacked intervals that are like this one.

        A subclass may prepare for all of them at once, or carry work from one to the next.
        """

        def over_interval(carry: PyTree, row: tuple[Interval, PyTree]) -> tuple[PyTree, PyTree]:
            return step(carry, replace(self, interval=row[0]), row[1])

        return self.system.fast_path.scan(over_interval, start, (intervals, inputs), **options)

    def cause(self, code: Code) -> Code:
        """Find why a time update failed: a bad interval, or else the `code` that it ended with."""
        _, _, duration, u, u_end = self.interval
        for general, specific in self._causes.items():
            code = jnp.where(code == general.value, np.int32(specific), code)
        return first_cause(
            (jnp.isfinite(duration) & (duration >= 0), Cause.TIME),
            finite_inputs(u, u_end),
            *self._interval_checks(),
            ((duration == 0) | (code == 0), code),
        )

    @property
    def _causes(self) -> Mapping[Cause, Cause]:
        """The general causes of failure that this kind can name more exactly."""
        return self.system.equation.causes

    def _interval_checks(self) -> list[tuple[Flag, Cause]]:
        return []


class SampledDynamics(Dynamics):
    """Dynamics that only a sample can cross. No Gaussian filter is ever given them."""

    def transition(self, rule: Rule, belief: Moments, L: Matrix) -> NoReturn:
        raise TypeError(f"{type(self).__name__} cannot carry a Gaussian.")

    def flow(self, x: Vector) -> NoReturn:
        raise TypeError(f"{type(self).__name__} cannot carry a certain state.")


def solver_cause(accurate: Flag, *ends: Float[Array, "..."]) -> Code:
    """Find why a solver's result is unusable, if it is."""
    return ends_cause(first_cause((accurate, Cause.STEP_SIZE)), *ends)


def ends_cause(code: Code, *ends: Float[Array, "..."]) -> Code:
    """Keep a time update's own cause of failure, or else check that its results are finite."""
    return first_cause(passed(code), (all_finite(*ends), Cause.DYNAMICS)) if ends else code


def prediction_cause(accurate: Flag, predicted: Normal, valid: Flag) -> Code:
    """Find why a predicted Gaussian is unusable, given whether its covariance is `valid`."""
    code = solver_cause(accurate, predicted.mean, predicted.variances)
    return first_cause(passed(code), (valid, Cause.PREDICTED_COV))

"""Algebraic states. The filters see only the others, and each evaluation solves for the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._compiler import if_any
from ..._numerics.arrays import FullOrDiagonal, Scalar, Vector, all_finite
from ..._numerics.roots import Roots, is_singular, root
from ..status import Cause, Code, first_cause
from ..system import System
from .charts import Chart


def _algebraic(system: System, t: Scalar, x: Vector, u: PyTree) -> Roots:
    values = jnp.atleast_1d(system.evaluate("algebraic", t, x, u))
    if values.ndim != 1 or not 0 < len(values) < len(x):
        raise ValueError(
            f"`algebraic` must return one entry for each algebraic state, so from 1 to "
            f"{len(x) - 1}; got shape {values.shape}."
        )
    return values


def algebraic_count(system: System, t: Scalar, x: Vector, u: PyTree) -> int:
    """Count the algebraic states, k."""
    if system.model.algebraic is None:
        return 0
    return len(jax.eval_shape(partial(_algebraic, system), t, x, u))


def _equations(system: System, t: Scalar, x: Vector, u: PyTree) -> tuple[Callable, Roots]:
    """Give the equations as a function of the algebraic states, and the guess that x holds."""
    others, guess = jnp.split(x, [len(x) - algebraic_count(system, t, x, u)])
    return lambda z: _algebraic(system, t, jnp.concatenate([others, z]), u), guess


def consistent(system: System, t: Scalar, x: Vector, u: PyTree) -> Vector:
    """Replace the algebraic states by the root that a search from them finds, or by NaN."""
    if system.model.algebraic is None:
        return x
    residual, guess = _equations(system, t, x, u)
    others = x[: -len(guess)]

    def clip(z: Roots) -> Roots:
        return system.bounds.inside(jnp.concatenate([others, z]))[-len(z) :]

    return jnp.concatenate([others, root(residual, guess, clip)])


def root_cause(system: System, t: Scalar, guess: Vector, u: PyTree, *found: Array) -> Code:
    """Say why a search from a finite guess has `found` nothing, if it has not."""
    if system.model.algebraic is None:
        return first_cause()
    failed = all_finite(guess) & ~all_finite(*found)

    def singular() -> Array:
        return is_singular(*_equations(system, t, system.bounds.inside(guess), u))

    high = failed & if_any(failed, singular, lambda: jnp.array(False))
    return first_cause((~high, Cause.HIGH_INDEX), (~failed, Cause.NO_ROOT))


def blame_root(system: System, code: Code) -> Code:
    """Correct a solver's cause of failure, which cannot tell a missing root from any other NaN."""
    if system.model.algebraic is None:
        return code
    lost = (code == Cause.DYNAMICS.value) | (code == Cause.STEP_SIZE.value)
    return first_cause((~lost, Cause.ROOT_LOST), (code == 0, code))


class AlgebraicChart(Chart):
    """The differential states as coordinates. The reference holds the last root, `(k,)`.

    A `state` has that root in it as a guess, and is not yet `consistent`.
    """

    def __init__(self, system: System, reference: Roots) -> None:
        self.outer, self.reference = system, reference
        self.size = system.size - len(reference)
        reduced = replace(system, size=self.size, bounds=system.bounds.of_first(self.size))
        self.system = _ReducedSystem(**vars(reduced), chart=self)

    def near(self, x: Vector) -> "AlgebraicChart":
        return AlgebraicChart(self.outer, x[self.size :])

    def state(self, z: Vector) -> Vector:
        return jnp.concatenate([z, self.reference])

    def coordinates(self, x: Vector) -> Vector:
        return x[: self.size]

    def coordinate_cov(self, x: Vector, cov: FullOrDiagonal) -> FullOrDiagonal:
        return cov[(slice(self.size),) * cov.ndim]


def differential_chart(system: System, t: Scalar, x: Vector, u: PyTree) -> Chart:
    """Give the chart whose coordinates are the states that have a drift."""
    count = algebraic_count(system, t, x, u)
    return AlgebraicChart(system, x[-count:]) if count else Chart(system, x)


@dataclass(frozen=True)
class _ReducedSystem(System):
    """A model as a function of its differential states."""

    chart: AlgebraicChart

    def evaluate(
        self, name: str, t: Scalar, x: Vector, u: PyTree, *more: PyTree
    ) -> Float[Array, "..."]:
        return self.chart.outer.evaluate(name, t, self._whole(t, x, u), u, *more)

    def jump(self, t: Scalar, x: Vector, u: PyTree, event: PyTree) -> Vector:
        return self.chart.coordinates(self.chart.outer.jump(t, self._whole(t, x, u), u, event))

    def without_bounds(self) -> System:
        return AlgebraicChart(self.chart.outer.without_bounds(), self.chart.reference).system

    def _whole(self, t: Scalar, x: Vector, u: PyTree) -> Vector:
        return consistent(self.chart.outer, t, self.chart.state(x), u)

"""Charts: ordinary coordinates z for the states near a reference, in which any filter can work.

For a model without quaternions, the coordinates are the states themselves.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._compiler import Seed
from ..._numerics.arrays import (
    FullOrDiagonal,
    Matrix,
    Points,
    Scalar,
    Vector,
    dense,
    transformed_cov,
)
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.space import Space, SpaceWithQuaternions
from ..equation import StateEquation
from ..prior import Prior
from ..sensors import Sensors
from ..system import System

_WIDEST_ANGLE = math.pi / 2  # further out, the two sigma points of a pair approach each other


class Chart:
    """The states themselves as coordinates.

    Attributes:
        reference: the state about which the chart is laid.
        centre: its coordinates.
        system: the model as a function of the coordinates.
    """

    def __init__(self, system: System, reference: Vector) -> None:
        self.system, self.reference, self.centre = system, reference, reference

    def near(self, x: Vector) -> "Chart":
        """Lay a chart of the same kind about another state."""
        return Chart(self.system, x)

    def state(self, z: Vector) -> Vector:
        """Give the state that has these coordinates."""
        return z

    def coordinates(self, x: Vector) -> Vector:
        """Give a state's coordinates."""
        return x

    def coordinate_cov(self, x: Vector, cov: FullOrDiagonal) -> FullOrDiagonal:
        """Turn the covariance of states about x into that of their coordinates."""
        return cov

    def coordinate_prior(self, prior: Prior) -> Prior:
        """Turn a prior of the states into that of their coordinates."""

        def sampler(seed: Seed, count: int) -> Points:
            return jax.vmap(self.coordinates)(prior.draw(seed, count))

        mean, cov = self.coordinates(prior.mean), self.coordinate_cov(prior.mean, prior.cov)
        return Prior(mean, cov, sampler=None if prior.sampler is None else sampler)

    def state_rate(self, t: Scalar, rate: Vector, u: PyTree) -> Vector:
        """Turn the rate of the centre's coordinates into that of the reference."""
        return rate


class ErrorChart(Chart):
    """Coordinates in which each quaternion is replaced by its error from the reference's.

    The other states stay as they are, and so do their bounds. In time, the chart turns with the
    reference, so the `system`'s drift and diffusion are the error dynamics.
    """

    def __init__(self, system: System, space: SpaceWithQuaternions, reference: Vector) -> None:
        self.space, self.outer, self._unscaled = space, system, reference
        self.reference = space.normalised(reference)
        self.centre = space.without_quaternions(reference)
        self.origin = space.quaternions_alone(self.reference)
        # The chart's states are on the sphere, and its rates ignore what would leave it.
        self.flat = replace(system, space=Space())
        self.system = _ErrorSystem(**vars(self.flat), chart=self)

    def near(self, x: Vector) -> "ErrorChart":
        return ErrorChart(self.outer, self.space, x)

    def state(self, z: Vector) -> Vector:
        return self.space.plus(self.origin, z)

    def coordinates(self, x: Vector) -> Vector:
        return self.space.minus(self.space.aligned(x, self.origin), self.origin)

    def coordinate_cov(self, x: Vector, cov: FullOrDiagonal) -> Matrix:
        return transformed_cov(jax.jacfwd(self.coordinates)(x), dense(cov))

    def state_rate(self, t: Scalar, rate: Vector, u: PyTree) -> Vector:
        space, x = self.space.to_first_order(), self._unscaled
        zero, at_reference = jnp.zeros_like(x), self.flat.equation.drift(t, self.reference, u)
        turning = space.quaternions_alone(space.tangent(x, at_reference))
        return turning + jax.jvp(lambda error: space.plus(x, error), (zero,), (rate,))[1]


def chart_about(system: System, reference: Vector, *, first_order: bool = False) -> Chart:
    """Lay a chart about a state. With `first_order`, it serves only for Jacobians at its centre."""
    if isinstance(space := system.space, SpaceWithQuaternions):
        return ErrorChart(system, space.to_first_order() if first_order else space, reference)
    return Chart(system, reference)


@dataclass(frozen=True)
class _ErrorSystem(System):
    """A model as a function of the coordinates of an `ErrorChart`."""

    chart: ErrorChart

    @property
    def equation(self) -> StateEquation:
        return _ErrorEquation(**vars(super().equation), chart=self.chart)

    @property
    def sensors(self) -> Sensors:
        return _ErrorSensors(**vars(super().sensors))

    def evaluate(
        self, name: str, t: Scalar, x: Vector, u: PyTree, *more: PyTree
    ) -> Float[Array, "..."]:
        return super().evaluate(name, t, self.chart.state(x), u, *more)

    def shrinkage(self, centre: Vector, offsets: Matrix) -> Vector:
        """Keep the points within a right angle of their centre, as well as within the bounds."""
        squares = jnp.maximum(self.chart.space.squared_angles(offsets.T), _WIDEST_ANGLE**2)
        factors, for_bounds = _WIDEST_ANGLE / jnp.sqrt(squares), super().shrinkage(centre, offsets)
        return factors if for_bounds is None else jnp.minimum(factors, for_bounds)


@dataclass(frozen=True)
class _ErrorEquation(StateEquation):
    chart: ErrorChart

    def drift(self, t: Scalar, x: Vector, u: PyTree) -> Vector:
        chart, drift = self.chart, self.chart.flat.equation.drift
        turning = chart.space.quaternions_alone(drift(t, chart.reference, u))
        return chart.space.error_rate(chart.origin, x, turning, drift(t, chart.state(x), u))

    def diffusion(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, "n m"]:
        chart = self.chart
        each_column = jax.vmap(chart.space.error_rate, (None, None, None, 1), 1)
        g = chart.flat.equation.diffusion(t, chart.state(x), u)
        return each_column(chart.origin, x, jnp.zeros_like(x), dense(g))


class _ErrorSensors(Sensors):
    def measurement_and_jacobian(self, t: Scalar, x: Vector, u: PyTree) -> Linearisation:
        return value_and_jacobian(lambda x: self.measurement(t, x, u), x)  # too large for scalars

"""Applies a Gaussian filter's rule for linearising to each part of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compiler import Jacobian, reads
from .._data.checks import check_type, describe
from .._numerics.arrays import Channels, Matrix, Scalar, Vector, symmetric
from .._numerics.linearisation import LinearDynamics, Linearisation
from .._numerics.moments import Moments
from .fields import as_array
from .singular_sensors import expanded_measurement
from .system import System

Function = Callable[[Vector], Float[Array, " k"]]


@dataclass(frozen=True)
class Rule:
    """A rule `linearise(function, mean, cov)`. A subclass takes shortcuts that its own allows."""

    linearise: Callable[[Function, Vector, Matrix], Linearisation]

    def function(self, system: System, belief: Moments, function: Function) -> Linearisation:
        """Linearise any function of the state."""
        found = self.linearise(self._within_domain(system, belief.mean, function), *belief)
        return _checked(found, len(jax.eval_shape(function, belief.mean)), belief.mean)

    def measurement(self, system: System, belief: Moments, t: Scalar, u: PyTree) -> Linearisation:
        """Give ŷ, H and any linearisation-error covariance."""
        sensors = system.sensors
        each = partial(sensors.measurements, t, u=u)

        def h(x: Vector) -> Channels:
            return sensors.angles.unwrapped(each, belief.mean, x[None])[0]

        return self.function(system, belief, h)

    def equation(self, system: System, belief: Moments, t: Scalar, u: PyTree) -> LinearDynamics:
        """Give f and A, and the mean of g gᵀ."""
        drift, process_cov = system.equation.drift, system.equation.process_cov
        f, A, _ = self.function(system, belief, lambda x: drift(t, x, u))
        GG = process_cov(t, belief.mean, u)
        if reads(lambda x: process_cov(t, x, u), belief.mean):
            entries = self.function(system, belief, lambda x: process_cov(t, x, u).ravel()).value
            GG = symmetric(entries.reshape(GG.shape))
        return LinearDynamics(f, Jacobian(A), GG)

    def _within_domain(self, system: System, centre: Vector, function: Function) -> Function:
        """Continue a function beyond its domain so that a linear one stays linear.

        A point that lies too far out is drawn in with its mirror image, as a pair of sigma points
        is. The pair gives the function's slope along that line, and its curvature.
        """

        def continued(x: Vector) -> Float[Array, " k"]:
            offset = x - centre
            factors = system.shrinkage(centre, offset[:, None])
            if factors is None:
                return function(x)
            ahead, behind = (function(centre + sign * factors[0] * offset) for sign in (1, -1))
            return ahead + (1 / factors[0] - 1) * (ahead - behind) / 2

        return continued


@final
class TaylorRule(Rule):
    """The expansion to first order about the mean, which looks at no other state."""

    def measurement(self, system: System, belief: Moments, t: Scalar, u: PyTree) -> Linearisation:
        return expanded_measurement(system, t, belief.mean, u, belief.variances == 0)

    def equation(self, system: System, belief: Moments, t: Scalar, u: PyTree) -> LinearDynamics:
        equation, mean = system.equation, belief.mean
        drift = system.fast_path.part("drift", lambda x: equation.drift(t, x, u), mean)
        f, A, _ = self.linearise(drift, *belief)
        return LinearDynamics(f, Jacobian(A, drift, mean), equation.process_cov(t, mean, u))

    def _within_domain(self, system: System, centre: Vector, function: Function) -> Function:
        return function


def _checked(found: Any, k: int, mean: Vector) -> Linearisation:
    """Refuse what a rule has returned, unless it fits a function with k results."""
    check_type("linearise", found, Linearisation, "a method that returns a `Linearisation`")

    def field(name: str, shape: tuple[int, ...]) -> Array:
        value = getattr(found, name)
        if value is None or jnp.shape(value) != shape:
            raise ValueError(
                f"`linearise` must return a `{name}` of shape {shape}, for a function of "
                f"{len(mean)} state(s) with {k} result(s); got {describe(value)}."
            )
        return as_array("linearise", value)

    error_cov = None if found.error_cov is None else symmetric(field("error_cov", (k, k)))
    return Linearisation(field("value", (k,)), field("jacobian", (k, len(mean))), error_cov)

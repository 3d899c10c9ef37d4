"""What the two unscented filters have in common: the regression on sigma points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._compiler import Jacobian
from ..._data.checks import as_setting, working_dtype
from ..._model.rule import Function, Rule
from ..._model.system import System
from ..._numerics.arrays import Matrix, Scalar, Vector
from ..._numerics.linearisation import LinearDynamics, Linearisation
from ..._numerics.moments import Moments
from ..._numerics.sigma_points import SigmaPoints, UnscentedTransform, sigma_points
from .base import GaussianFilter

_MOST_ROUNDING = 1e-4
"""The relative rounding error that the weights may cause in a mean."""


def _setting(name: str, default: float, **limits: float) -> float:
    converter = partial(as_setting, name, **limits)
    return eqx.field(default=default, converter=converter, static=True, kw_only=True)


class UnscentedFilter(GaussianFilter):
    """A Gaussian filter that linearises by regression on sigma points."""

    alpha: float = _setting("alpha", 1.0, low=0)
    beta: float = _setting("beta", 2.0)
    kappa: float = _setting("kappa", 0.0)

    def __check_init__(self) -> None:
        if self.alpha == 0:
            raise ValueError("`alpha` must be positive; got 0.")

    def linearise(self, function: Function, mean: Vector, cov: Matrix) -> Linearisation:
        """Give E[F], Cov(F, x) P⁻¹ and the linearisation-error covariance, from sigma points."""
        sigma = sigma_points(self._transform(len(mean)), Moments(mean, cov))
        return sigma.regress(jax.vmap(function)(sigma.points), self._jacobian(function, mean))

    def _rule(self) -> Rule:
        return _UnscentedRule(self.linearise, self._transform, self._jacobian)

    def _jacobian(self, function: Function, point: Vector) -> Float[Array, "k n"] | None:
        """Give the function's Jacobian, if this filter uses one."""
        return None

    def _transform(self, size: int) -> UnscentedTransform:
        if size + self.kappa <= 0:
            raise ValueError(f"`kappa` must exceed {-size} for {size} states; got {self.kappa}.")
        c, dtype = self.alpha**2 * (size + self.kappa), working_dtype()
        least_c = size * float(jnp.finfo(dtype).eps) / _MOST_ROUNDING
        if c < least_c:
            raise ValueError(
                f"`alpha` = {self.alpha} gives weights near ±{size / c:.0e}, which {dtype} "
                f"cannot sum. Raise it above {(least_c / (size + self.kappa)) ** 0.5:.2g}"
                + (", or turn on `jax_enable_x64`." if dtype == jnp.float32 else ".")
            )
        return UnscentedTransform(c, self.beta - self.alpha**2)


@dataclass(frozen=True)
class _UnscentedRule(Rule):
    """The same regression, on points that stay within the model's domain and are placed once."""

    transform: Callable[[int], UnscentedTransform]
    jacobian: Callable[[Function, Vector], Any]

    def function(self, system: System, belief: Moments, function: Function) -> Linearisation:
        sigma = self._points(system, belief)
        return sigma.regress(jax.vmap(function)(sigma.points), self.jacobian(function, belief.mean))

    def measurement(self, system: System, belief: Moments, t: Scalar, u: PyTree) -> Linearisation:
        # The update can tell that rounding has swamped a direction only if it knows h along it.
        sigma = self._points(system, belief, float(jnp.finfo(belief.cov.dtype).eps))
        sensors = system.sensors
        each = partial(sensors.measurements, t, u=u)
        values = sensors.angles.unwrapped(each, belief.mean, sigma.points)
        jacobian = self.jacobian(partial(sensors.measurement, t, u=u), belief.mean)
        return sigma.regress(values, jacobian)

    def equation(self, system: System, belief: Moments, t: Scalar, u: PyTree) -> LinearDynamics:
        sigma, drift = self._points(system, belief), partial(system.equation.drift, t, u=u)
        jacobian = system.fast_path.function("Jacobian", partial(self.jacobian, drift), belief.mean)
        f, A, _ = sigma.regress(jax.vmap(drift)(sigma.points), jacobian(belief.mean))
        process_covs = jax.vmap(system.equation.process_cov, (None, 0, None))(t, sigma.points, u)
        return LinearDynamics(f, Jacobian(A), sigma.transform.mean(process_covs))

    def _points(self, system: System, belief: Moments, least: float = 0) -> SigmaPoints:
        return sigma_points(self.transform(len(belief.mean)), belief, least, system.shrinkage)

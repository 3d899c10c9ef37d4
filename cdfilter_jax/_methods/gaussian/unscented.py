"""What the two unscented filters have in common: their sigma points, and how they linearise h."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Vector, reciprocal, safe_sqrt
from ..._numerics.cholesky import ldl
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..._numerics.sigma_points import SigmaPoints, UnscentedTransform
from ..._problem.checks import as_setting, working_dtype
from ..._problem.system import System
from ..angles import unwrapped_measurements
from ..measurement import Measurement
from .base import GaussianFilter

_MOST_ROUNDING = 1e-4
"""The relative rounding error that the weights may cause in a mean."""


def _setting(name: str, default: float, **limits: float) -> float:
    converter = partial(as_setting, name, **limits)
    return eqx.field(default=default, converter=converter, static=True, kw_only=True)


class UnscentedFilter(GaussianFilter):
    """A Gaussian filter that linearises h by regression on sigma points."""

    alpha: float = _setting("alpha", 1.0, low=0)
    beta: float = _setting("beta", 2.0)
    kappa: float = _setting("kappa", 0.0)

    def __check_init__(self) -> None:
        if self.alpha == 0:
            raise ValueError("`alpha` must be positive; got 0.")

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

    def _linearise_measurement(
        self, system: System, belief: Moments, measurement: Measurement
    ) -> Linearisation:
        """Give ŷ = E[h], H = Cov(h, x) P⁻¹, and the linearisation-error covariance."""
        t, u, *_ = measurement
        # The update can tell that rounding has swamped a direction only if it knows h along it.
        sigma = self._sigma_points(system, belief, float(jnp.finfo(belief.cov.dtype).eps))
        values = unwrapped_measurements(system, belief.mean, sigma.points, measurement)
        jacobian = self._jacobian(lambda x: system.measurement(t, x, u), belief.mean)
        return sigma.regress(values, jacobian)

    def _linearise(
        self, system: System, function: Callable[[Vector], Vector], belief: Moments
    ) -> Linearisation:
        sigma = self._sigma_points(system, belief)
        values = jax.vmap(function)(sigma.points)
        return sigma.regress(values, self._jacobian(function, belief.mean))

    def _jacobian(
        self, function: Callable[[Vector], Float[Array, " k"]], point: Vector
    ) -> Float[Array, "k n"] | None:
        """Give the function's Jacobian, if this filter uses one."""
        return None

    def _sigma_points(self, system: System, belief: Moments, least: float = 0) -> SigmaPoints:
        """Place the points m ± √c Lᵢ. Near a bound, each pair is drawn in until it fits.

        No pivot of the covariance counts as less than the fraction `least` of its variance.
        """
        (mean, cov), n = belief, len(belief.mean)
        transform = self._transform(n)
        lower, pivots, lower_inverse = ldl(cov, jnp.asarray(np.eye(n), mean.dtype))
        floors = least * belief.variances if least else 0
        lengths = safe_sqrt(jnp.where(pivots < floors, floors, pivots))
        shrinkage = system.bounds.shrinkage(mean, transform.c**0.5 * lower * lengths[None])
        lengths = lengths if shrinkage is None else lengths * shrinkage
        # Points within the rounding of the mean see no change, and their derivatives are noise.
        apart = lengths > float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
        inverse = lower_inverse * reciprocal(lengths, apart)[:, None]
        return SigmaPoints(transform, mean, transform.points(mean, lower * lengths[None]), inverse)

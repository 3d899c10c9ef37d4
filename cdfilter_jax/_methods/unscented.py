"""How both unscented filters linearise a function: by regression on sigma points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import (
    Linearised,
    Matrix,
    Moments,
    Vector,
    eliminate,
    flushed,
    matmul,
    reciprocal,
    safe_sqrt,
)
from .._numerics.sigma_points import SigmaRule, Values
from .._problem.checks import as_setting, working_dtype
from .._problem.system import System
from .angles import measure_unwrapped
from .base import Reading
from .gaussian import GaussianMethod, moved

_MOST_ROUNDING = 1e-4
"""The relative rounding error that the weights may cause in a mean."""


class SigmaPoints(NamedTuple):
    """The points centre ± √c Lᵢ. `inverse` undoes L in the directions that have any variance."""

    rule: SigmaRule
    centre: Vector
    points: Values
    inverse: Matrix

    def regress(self, values: Values, tangent: Float[Array, "k n"] | None) -> Linearised:
        """The line through a function's values at the points.

        Given a `tangent`, the points supply only what it misses. That changes nothing, except in
        a direction whose variance is zero or lost in rounding, where they would see no slope.
        """
        rest = values - values[:1]
        if tangent is not None:
            rest -= matmul(self.points - self.centre[None], tangent.T)
            sizes = jnp.abs(values) + matmul(jnp.abs(self.points), jnp.abs(tangent.T))
            rest = flushed(rest, jnp.abs(rest) < 2 * float(jnp.finfo(rest.dtype).eps) * sizes)
        slopes = matmul(self.rule.slopes(rest), self.inverse)
        slopes = slopes if tangent is None else tangent + slopes
        return Linearised(values[0] + self.rule.mean(rest), slopes, self.rule.curvature_cov(rest))


def _setting(name: str, default: float, **limits: float) -> float:
    converter = partial(as_setting, name, **limits)
    return eqx.field(default=default, converter=converter, static=True, kw_only=True)


class Unscented(GaussianMethod):
    """A Gaussian filter that sees the measurement through sigma points."""

    alpha: float = _setting("alpha", 1.0, low=0)
    beta: float = _setting("beta", 2.0)
    kappa: float = _setting("kappa", 0.0)

    def __check_init__(self) -> None:
        if self.alpha == 0:
            raise ValueError("`alpha` must be positive; got 0.")

    def _rule(self, size: int) -> SigmaRule:
        if size + self.kappa <= 0:
            raise ValueError(f"`kappa` must exceed {-size} for {size} states; got {self.kappa}.")
        spread, dtype = self.alpha**2 * (size + self.kappa), working_dtype()
        least_spread = size * float(jnp.finfo(dtype).eps) / _MOST_ROUNDING
        if spread < least_spread:
            raise ValueError(
                f"`alpha` = {self.alpha} gives weights near ±{size / spread:.0e}, which {dtype} "
                f"cannot sum. Raise it above {(least_spread / (size + self.kappa)) ** 0.5:.2g}"
                + (", or turn on `jax_enable_x64`." if dtype == jnp.float32 else ".")
            )
        return SigmaRule(spread, self.beta - self.alpha**2)

    def _tangent(
        self, function: Callable[[Vector], Float[Array, " k"]], centre: Vector
    ) -> Float[Array, "k n"] | None:
        """The function's Jacobian, if this filter uses one."""
        return None

    def _sigma_points(self, system: System, belief: Moments, least: float = 0) -> SigmaPoints:
        """Near a bound, each pair is drawn in until it fits.

        No pivot of the covariance counts as less than the fraction `least` of its variance.
        """
        size = len(belief.mean)
        rule, centre = self._rule(size), system.bounds.centre(*belief)
        lower, pivots, undo = eliminate(belief.cov, jnp.asarray(np.eye(size), centre.dtype))
        floors = least * belief.variances if least else 0
        lengths = safe_sqrt(jnp.where(pivots < floors, floors, pivots))
        shrinkage = system.bounds.shrinkage(centre, rule.spread**0.5 * lower * lengths[None])
        lengths = lengths if shrinkage is None else lengths * shrinkage
        # Points within the centre's rounding see no slope, and their derivatives are noise.
        apart = lengths > float(jnp.finfo(centre.dtype).eps) * jnp.abs(centre)
        inverse = undo * reciprocal(lengths, apart)[:, None]
        return SigmaPoints(rule, centre, rule.points(centre, lower * lengths[None]), inverse)

    def _sensor(self, system: System, belief: Moments, reading: Reading) -> Linearised:
        # The update can tell that rounding has swamped a direction only if it knows h along it.
        sigma = self._sigma_points(system, belief, float(jnp.finfo(belief.cov.dtype).eps))
        values = measure_unwrapped(system, sigma.centre, sigma.points, reading)
        tangent = self._tangent(lambda x: system.measurement(reading.t, x, reading.u), sigma.centre)
        line = sigma.regress(values, tangent)
        return moved(system, line, sigma.centre, belief.mean)

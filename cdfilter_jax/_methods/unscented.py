"""The parameters and the measurement update of both unscented filters."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp

from .._numerics.kalman import condition_factored
from .._numerics.linalg import Moments, dense, root
from .._numerics.sigma_points import SigmaRule
from .._problem.checks import as_setting, working_dtype
from .._problem.system import System
from .base import Outcome, Reading, measure, update_cause
from .gaussian import GaussianMethod

_MOST_ROUNDING = 1e-4
"""The relative rounding error that the weights may cause in a mean."""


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

    def _condition(
        self, system: System, belief: Moments, reading: Reading
    ) -> tuple[Moments, Outcome]:
        """The points' slopes act as a linear sensor, and their curvature adds to its noise."""
        t, u, y, observed = reading
        rule, factor = self._rule(len(belief.mean)), root(belief.cov)
        values = measure(system, rule.points(belief.mean, factor), reading)
        expected = rule.mean(values)
        noise, noise_code = system.measurement_cov(t, belief.mean, u, observed)
        unexplained = dense(noise) + rule.curvature_cov(values)
        posterior, log_likelihood = condition_factored(
            belief.mean, factor, rule.slopes(values), y - expected, unexplained, observed
        )
        code = update_cause(reading, values, noise_code, log_likelihood)
        return posterior, Outcome(expected, rule.cov(values) + dense(noise), log_likelihood, code)

"""The base of every method that keeps a Gaussian, which users may subclass too."""

import abc
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import equinox as eqx

from ..._data.checks import as_count, as_switch
from ..._model.rule import Function, Rule
from ..._model.system import System
from ..._numerics.arrays import Matrix, Vector
from ..._numerics.forms import COVARIANCE_FORM, SQUARE_ROOT_FORM
from ..._numerics.linearisation import Linearisation
from ..base import NO_CONSTRAINTS, NO_SAMPLE, Feature, Method, Nominal
from ..filter import Filter
from .features import with_features
from .kalman_filter import KalmanFilter


class GaussianFilter(Method):
    """A Kalman filter whose subclass says how to linearise a function about a Gaussian.

    `linearise` is all that a subclass writes. It is applied to the drift, to g gᵀ, to the
    measurement and to any jump. The subclass then works in every function that `EKF` works in, and
    has these arguments. It is an Equinox module, so any setting of its own is an annotated field.

    Args:
        solver: as in `EKF`. So are `square_root`, `iterations`, `gate` and `joint_gate`.

    Examples:
        >>> class Extended(cdf.GaussianFilter):
        ...     def linearise(self, function, mean, cov):
        ...         return cdf.Linearisation(function(mean), jax.jacfwd(function)(mean))
        >>> print(cdf.filter(model, Extended(), data).mean[:, 0])
        [0.5 1.4 1.4]
    """

    _refusals: ClassVar[Mapping[Feature, str]] = NO_CONSTRAINTS | NO_SAMPLE

    square_root: bool = eqx.field(
        default=False, converter=partial(as_switch, "square_root"), static=True, kw_only=True
    )
    iterations: int = eqx.field(
        default=1, converter=partial(as_count, "iterations", least=1), static=True, kw_only=True
    )

    @abc.abstractmethod
    def linearise(self, function: Function, mean: Vector, cov: Matrix) -> Linearisation:
        """Approximate a function linearly, for a state x ~ N(mean, cov).

        Args:
            function: takes a state `(n,)` and returns `(k,)`. JAX can map and differentiate it.
            mean: `(n,)`.
            cov: `(n, n)`. It is singular if some combination of the states is certain.

        Returns:
            A `Linearisation`. A NaN in it is reported as a failure at that row.
        """

    @property
    def label(self) -> str:
        return type(self).__name__ + "(square_root=True)" * self.square_root

    def _rule(self) -> Rule:
        return Rule(self.linearise)

    def _filter(self, system: System, nominal: Nominal | None = None) -> Filter:
        rule, form = self._rule(), SQUARE_ROOT_FORM if self.square_root else COVARIANCE_FORM
        plain = KalmanFilter(rule, rule.measurement, rule.function, form, self._gates)
        return with_features(system, plain, self.iterations, nominal)

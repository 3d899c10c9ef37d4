"""Linear approximations of a function and of a stochastic differential equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from .._compiler import Jacobian
from .arrays import FullOrDiagonal, Matrix, Vector, dense


class Linearisation(NamedTuple):
    """A function near a point x̄, as value + jacobian (x - x̄) plus an error.

    A statistical linearisation knows the covariance of that error, `error_cov`. A Taylor expansion
    ignores it, and has None.
    """

    value: Float[Array, " k"]
    jacobian: Float[Array, "k n"]
    error_cov: Float[Array, "k k"] | None = None


class LinearDynamics(NamedTuple):
    """An equation near the mean m, as dx = (f + A (x - m)) dt + G dw. `process_cov` is G Gᵀ."""

    f: Vector
    A: Jacobian
    process_cov: Matrix


def value_and_jacobian(
    function: Callable[[Vector], Float[Array, " k"]], x: Vector
) -> Linearisation:
    """Expand a function to first order about x, by forward-mode autodiff."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return Linearisation(value, jacobian)


def with_error_cov(R: FullOrDiagonal, error_cov: Float[Array, "k k"] | None) -> FullOrDiagonal:
    """Count the error of a linearisation as further measurement noise."""
    return R if error_cov is None else dense(R) + error_cov

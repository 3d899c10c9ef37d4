"""Linear approximations of a function and of a stochastic differential equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from .._compiler import Jacobian
from .arrays import FullOrDiagonal, Matrix, Vector, dense


class Linearisation(NamedTuple):
    """A function F with k results, approximated for a Gaussian state x with the mean m.

        F(x) ≈ value + jacobian (x - m) + e,      e ~ N(0, error_cov)

    A `GaussianFilter`'s `linearise` returns it.

    Attributes:
        value: F(m), or the mean of F(x), `(k,)`.
        jacobian: ∂F/∂x, or the regression Cov(F, x) P⁻¹, `(k, n)`.
        error_cov: the covariance of what that leaves over, `(k, k)`; or None to ignore it.

    Examples:
        The square of x ~ N(1, 1) has the mean 2, the regression 2, and a variance of 2 left over.

        >>> square = cdf.Linearisation(jnp.array([2.0]), jnp.array([[2.0]]), jnp.array([[2.0]]))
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

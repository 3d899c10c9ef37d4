"""The two forms in which a Gaussian filter can keep its covariance."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._compiler import kept_for_gradient, matmul
from .arrays import (
    Flag,
    FullOrDiagonal,
    Matrix,
    Scalar,
    Vector,
    dense,
    safe_sqrt,
    symmetric,
    transformed_cov,
)
from .cholesky import cholesky
from .kalman import kalman_update
from .linearisation import Linearisation, with_error_cov
from .moments import Moments
from .rounding import without_vanished
from .square_root import (
    LDL,
    as_sum,
    factorise,
    factorise_product,
    factorise_sum,
    square_root_update,
)

Normal = Moments | LDL
"""A Gaussian belief in either form."""

Posterior = tuple[Normal, Scalar, Flag]
"""An updated belief, the log-likelihood, and whether they have survived rounding."""


class Form(NamedTuple):
    """The operations on a belief that depend on its form.

    Attributes:
        start: makes a belief from a mean and a covariance.
        square_root: gives a matrix F with F Fᵀ = P.
        from_square_root: makes a belief from a mean, F and Q, with P = F Fᵀ + Q.
        projected_cov: gives H P Hᵀ from H and a belief.
        update: does the measurement update.
        transform: gives the belief about a linearised function of the state.
    """

    start: Callable[[Vector, FullOrDiagonal], Normal]
    square_root: Callable[[Any], Matrix]
    from_square_root: Callable[[Vector, Matrix, Any], Normal]
    projected_cov: Callable[[Float[Array, "ny n"], Any], Float[Array, "ny ny"]]
    update: Callable[..., Posterior]
    transform: Callable[[Any, Linearisation], Normal]


_LEAST_LARGE = 24  # states, from which products of matrices are most of a row's time

_large_transformed_cov = jax.custom_jvp(transformed_cov)


@partial(_large_transformed_cov.defjvp, symbolic_zeros=True)
def _transformed_cov_derivative(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    """By the symmetry of P, a gradient takes three products where autodiff would take six."""
    (J, P), (dJ, dP) = primals, tangents
    terms = [] if isinstance(dP, SymbolicZero) else [matmul(J, dP)]
    terms += [] if isinstance(dJ, SymbolicZero) else [2 * matmul(dJ, P)]
    change = symmetric(matmul(reduce(jnp.add, terms), J.T))
    return kept_for_gradient(_large_transformed_cov(J, P)), change


def _transform_moments(belief: Moments, linearisation: Linearisation) -> Moments:
    mean, J, error_cov = linearisation
    transform = _large_transformed_cov if len(J) >= _LEAST_LARGE else transformed_cov
    cov = with_error_cov(transform(J, belief.cov), error_cov)
    sizes = matmul(jnp.abs(J), safe_sqrt(belief.variances)) ** 2
    return Moments(mean, without_vanished(cov, sizes))


def _transform_factors(belief: LDL, linearisation: Linearisation) -> LDL:
    mean, J, error_cov = linearisation
    W, D = matmul(J, belief.L), belief.D
    if error_cov is not None:
        W, D = jnp.hstack([W, jnp.eye(len(W), dtype=W.dtype)]), block_diag(D, error_cov)
    return factorise_product(mean, W, D)


COVARIANCE_FORM = Form(
    start=lambda mean, cov: Moments(mean, dense(cov)),
    square_root=lambda belief: cholesky(belief.cov),
    from_square_root=lambda mean, F, Q: Moments(mean, symmetric(matmul(F, F.T) + Q)),
    projected_cov=lambda H, belief: transformed_cov(H, belief.cov),
    update=kalman_update,
    transform=_transform_moments,
)

SQUARE_ROOT_FORM = Form(
    start=factorise,
    square_root=lambda belief: as_sum(belief)[0],
    from_square_root=factorise_sum,
    projected_cov=lambda H, belief: transformed_cov(matmul(H, belief.L), belief.D),
    update=square_root_update,
    transform=_transform_factors,
)


def form_of(belief: Normal) -> Form:
    """Give the form that a belief is in."""
    return SQUARE_ROOT_FORM if isinstance(belief, LDL) else COVARIANCE_FORM

"""The two forms in which a Gaussian filter can keep its covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..._compiler import matmul
from ..._numerics.arrays import (
    Flag,
    FullOrDiagonal,
    Matrix,
    Scalar,
    Vector,
    dense,
    symmetric,
    transformed_cov,
)
from ..._numerics.cholesky import cholesky
from ..._numerics.kalman import kalman_update
from ..._numerics.moments import Moments
from ..._numerics.square_root import LDL, as_sum, factorise, factorise_sum, square_root_update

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
    """

    start: Callable[[Vector, FullOrDiagonal], Normal]
    square_root: Callable[[Any], Matrix]
    from_square_root: Callable[[Vector, Matrix, Any], Normal]
    projected_cov: Callable[[Float[Array, "ny n"], Any], Float[Array, "ny ny"]]
    update: Callable[..., Posterior]


COVARIANCE_FORM = Form(
    start=lambda mean, cov: Moments(mean, dense(cov)),
    square_root=lambda belief: cholesky(belief.cov),
    from_square_root=lambda mean, F, Q: Moments(mean, symmetric(matmul(F, F.T) + Q)),
    projected_cov=lambda H, belief: transformed_cov(H, belief.cov),
    update=kalman_update,
)

SQUARE_ROOT_FORM = Form(
    start=factorise,
    square_root=lambda belief: as_sum(belief)[0],
    from_square_root=factorise_sum,
    projected_cov=lambda H, belief: transformed_cov(matmul(H, belief.L), belief.D),
    update=square_root_update,
)

"""The Kalman filter as an associative operation (Särkkä and García-Fernández 2021).

A `Span` of rows says what becomes of the state x before it, and what its measurements y say of x:

    x′ | x, y ~ N(A x + b, C)            p(y | x) ∝ exp(ηᵀ x - xᵀ J x / 2)

Two spans that follow each other make one. A span that starts with the prior has A = 0, and its b
and C are the filter's mean and covariance. The η and J of all the later rows then smooth those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import matmul
from .arrays import Channels, FullOrDiagonal, Matrix, Observed, Vector, symmetric, transformed_cov
from .cholesky import cholesky, ldl
from .conditioning import conditioned
from .moments import Moments


class Span(NamedTuple):
    """The terms of the equations above."""

    A: Matrix
    b: Vector
    C: Matrix
    eta: Vector
    J: Matrix

    @staticmethod
    def empty(n: int, dtype: np.dtype) -> "Span":
        """Make the span of no rows, which changes nothing."""
        vector, matrix = jnp.zeros(n, dtype), jnp.zeros((n, n), dtype)
        return Span(jnp.eye(n, dtype=dtype), vector, matrix, vector, matrix)


def span_of_row(
    F: Matrix,
    noise: Moments,
    H: Float[Array, "ny n"],
    y: Channels,
    R: FullOrDiagonal,
    observed: Observed,
) -> Span:
    """Make the span of x′ = F x + w and y = H x′ + v, where w ~ `noise` and v ~ N(0, R)."""
    innovations = jnp.column_stack([y - matmul(H, noise.mean), -matmul(H, F)])
    corrections, C, e, s, _ = conditioned(noise.cov, H, innovations, R, observed)
    information = matmul((e[:, 1:] / s[:, None]).T, e)
    A, b = F + corrections[:, 1:], noise.mean + corrections[:, 0]
    return Span(A, b, C, -information[:, 0], symmetric(information[:, 1:]))


def joined(first: Span, second: Span) -> Span:
    """Make one span of two."""
    mean, P = informed(Moments(first.b, first.C), second)
    A = first.A - matmul(P, matmul(second.J, first.A))
    return Span(
        matmul(second.A, A),
        matmul(second.A, mean) + second.b,
        transformed_cov(second.A, P) + second.C,
        matmul(A.T, second.eta - matmul(second.J, first.b)) + first.eta,
        symmetric(matmul(A.T, matmul(second.J, first.A))) + first.J,
    )


def informed(belief: Moments, later: Span) -> Moments:
    """Update a belief with a later span's measurements: P ← (P⁻¹ + J)⁻¹, m ← m + P (η - J m)."""
    P = _posterior_cov(belief.cov, later.J)
    return Moments(belief.mean + matmul(P, later.eta - matmul(later.J, belief.mean)), P)


@jax.custom_jvp
def _posterior_cov(P: Matrix, J: Matrix) -> Matrix:
    """Compute L (I + Lᵀ J L)⁻¹ Lᵀ for P = L Lᵀ, which holds where P or J is singular."""
    L = cholesky(P)
    _, pivots, solved = ldl(np.eye(len(P), dtype=P.dtype) + transformed_cov(L.T, J), L.T)
    return symmetric(matmul(solved.T, solved / pivots[:, None]))


@_posterior_cov.defjvp
def _posterior_cov_derivative(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    """The factor of a singular P has no derivative, but the result has."""
    (P, J), (dP, dJ) = primals, tangents
    posterior = _posterior_cov(P, J)
    kept = np.eye(len(P), dtype=P.dtype) - matmul(posterior, J)
    return posterior, transformed_cov(kept, dP) - transformed_cov(posterior, dJ)

"""The Kalman filter as an associative operation (Särkkä and García-Fernández 2021).

A `Span` of rows says what becomes of the state x before it, and what its measurements y say of x:

    x′ | x, y ~ N(A x + b, C)            p(y | x) ∝ exp(ηᵀ x - xᵀ J x / 2)

Two spans that follow each other make one. A span that starts with the prior has A = 0, and its b
and C are the filter's mean and covariance. The η and J of all the later rows then smooth those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import checkpointed, matmul
from .arrays import (
    Channels,
    FullOrDiagonal,
    Matrix,
    Observed,
    Vector,
    select,
    symmetric,
    transformed_cov,
)
from .cholesky import cholesky, ldl
from .kalman import conditioned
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


Element = TypeVar("Element", bound=PyTree)

_BLOCK = 8


def prefixes(
    combine: Callable[[Element, Element], Element], identity: Element, elements: Element
) -> Element:
    """Combine the elements 0 to k in order, for each k along their first axis.

    `lax.associative_scan` compiles the operation twice for each doubling of the length. Here it is
    compiled three times in all, for about twice the arithmetic.
    """
    count = len(jax.tree.leaves(elements)[0])
    blocks, each = -(-count // _BLOCK), jax.vmap(combine)

    def in_blocks(x: Array, filler: Array) -> Array:
        padded = jnp.concatenate([x, lax.broadcast(filler, (blocks * _BLOCK - count,))])
        return jnp.swapaxes(padded.reshape(blocks, _BLOCK, *filler.shape), 0, 1)

    def extend(totals: Element, element: Element) -> tuple[Element, Element]:
        return (totals := each(totals, element)), totals

    def shifted(totals: Element, distance: Int[Array, ""] | int) -> Element:
        rolled = jax.tree.map(lambda x: jnp.roll(x, distance, axis=0), totals)
        exists = lax.iota(np.int32, blocks) >= distance
        return jax.vmap(select, (0, 0, None))(exists, rolled, identity)

    def double(totals: Element, distance: Int[Array, ""]) -> tuple[Element, None]:
        return each(shifted(totals, distance), totals), None

    empty = jax.tree.map(lambda x: lax.broadcast(x, (blocks,)), identity)
    totals, within = lax.scan(
        checkpointed(extend), empty, jax.tree.map(in_blocks, elements, identity)
    )
    distances = 2 ** np.arange((blocks - 1).bit_length(), dtype=np.int32)
    before = shifted(lax.scan(checkpointed(double), totals, distances)[0], 1)
    whole = jax.vmap(each, (None, 0), 1)(before, within)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], whole)

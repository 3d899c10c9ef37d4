"""The exact solution of dx = (A x + b + s c) dt + G dw over a time T, where s runs from 0 to 1.

    x(T) = Φ x(0) + Γ₁ b + Γ₂ c + N(0, Q)

    Φ = e^{A T}        Γ₁ = T φ₁(A T)        Γ₂ = T φ₂(A T)        Q = ∫ e^{A t} G Gᵀ e^{Aᵀ t} dt

with φ₁(Z) = Σ Zᵏ / (k + 1)! and φ₂(Z) = Σ Zᵏ / (k + 2)!. They are found by scaling and squaring:
Taylor's series gives them for a short time, which is then doubled. Nothing is inverted and no decay
is run backwards, so A may be singular or stiff.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._compiler import FastPath, matmul, symmetric_field
from .arrays import Flag, Matrix, Scalar, Vector, dense, diagonal, transformed_cov
from .linearisation import Linearisation
from .rounding import MOST_ROUNDING

EXPONENTIAL = "matrix exponential"

_SHORT = 1 / 8  # the fastest rate times the time, at which the series is summed
_TERMS = {"float32": 5, "float64": 10}
_MOST_DOUBLINGS = 64


@symmetric_field("Q")
class Discretisation(NamedTuple):
    """Φ, Γ₁, Γ₂ and Q, with Φ = diag(`ones`) + `rest`.

    `ones` is 1 where Φ's diagonal is near 1, and 0 elsewhere. So a slow state keeps the digits of
    its small change, and a fast one those of the little that is left of it.
    """

    ones: Vector
    rest: Matrix
    step_gain: Matrix
    ramp_gain: Matrix | None
    Q: Matrix

    @property
    def transition(self) -> Matrix:
        """The transition matrix Φ."""
        return dense(self.ones) + self.rest

    def mean(self, x: Vector, b: Vector, c: Vector | None) -> Vector:
        """Compute Φ x + Γ₁ b + Γ₂ c."""
        change = matmul(self.rest, x) + matmul(self.step_gain, b)
        if c is not None:
            assert self.ramp_gain is not None
            change += matmul(self.ramp_gain, c)
        return self.ones * x + change


def discretise(
    A: Matrix, process_cov: Matrix, duration: Scalar, fast_path: FastPath, *, ramp: bool
) -> tuple[Discretisation, Flag]:
    """Solve the equation, with Γ₂ only for a `ramp`. The flag is false if rounding spoils it."""
    count = _doublings(lax.stop_gradient(A * duration))
    Z = A * (duration * jnp.exp2(-count.astype(A.dtype)))
    short = _series(Z, process_cov, fast_path)
    short = short if ramp else short._replace(ramp_gain=None)
    start = short, jnp.zeros_like(short.ones)
    whole, rounding = fast_path.repeat(
        EXPONENTIAL, _doubled, start, count, batched=False, most=_MOST_DOUBLINGS
    )
    ones, rest, *averages = whole
    integrals = (None if x is None else duration * x for x in averages)
    spoilt = (count > _MOST_DOUBLINGS) | jnp.any(rounding > MOST_ROUNDING / 10)
    return Discretisation(ones, rest, *integrals), ~spoilt  # type: ignore[arg-type]


def _doublings(Z: Matrix) -> Int[Array, ""]:
    """Count the halvings that make the time short.

    The norm is taken with the states rescaled, so that their units hardly matter. The term in n is
    for a chain of states, whose last entries begin with a high power of Z.
    """
    sizes = 1 + jnp.sum(jnp.abs(Z), axis=1)
    norm = jnp.max(jnp.sum(jnp.abs(Z) / sizes[:, None] * sizes[None], axis=1))
    count = jnp.ceil(jnp.log2((norm + len(Z) / 4) / _SHORT))
    return jnp.where(jnp.isfinite(count), count, 0).astype(np.int32)


def _series(Z: Matrix, process_cov: Matrix, fast_path: FastPath) -> Discretisation:
    """Sum the series by Horner's rule. Here and in `_doubled`, Γ₁, Γ₂ and Q are divided by T."""
    identity, terms = np.eye(len(Z), dtype=Z.dtype), _TERMS[Z.dtype.name]

    def add_term(index: Int[Array, ""], sums: _Sums, _: None) -> _Sums:
        k = (terms - index).astype(Z.dtype)
        ZQ = matmul(Z, sums.Q)
        return _Sums(
            identity + matmul(Z, sums.twice_ramp_gain) * (1 / (k + 2)),
            process_cov + (ZQ + ZQ.T) * (1 / (k + 1)),
        )

    start = _Sums(jnp.asarray(identity), process_cov)
    twice_ramp_gain, Q = fast_path.repeat(EXPONENTIAL, add_term, start, terms, batched=False)
    step_gain = identity + matmul(Z, twice_ramp_gain) / 2
    ones = jnp.ones_like(Z[0])
    return Discretisation(ones, matmul(Z, step_gain), step_gain, twice_ramp_gain / 2, Q)


@symmetric_field("Q")
class _Sums(NamedTuple):
    twice_ramp_gain: Matrix
    Q: Matrix


def _doubled(
    index: Int[Array, ""], state: tuple[Discretisation, Vector], _: None
) -> tuple[Discretisation, Vector]:
    """Join two equal intervals, and follow the rounding error in each state's modes."""
    half, rounding = state
    (ones, rest, step_gain, ramp_gain, Q), transition = half, half.transition
    rest = (ones[:, None] + ones[None]) * rest + matmul(rest, rest)
    near_one = (jnp.abs(ones - 1 + diagonal(rest)) < 0.5).astype(ones.dtype)
    if ramp_gain is not None:
        ramp_gain = (matmul(transition, ramp_gain) + step_gain + ramp_gain) / 4
    whole = Discretisation(
        near_one,
        rest + dense(ones - near_one),
        (step_gain + matmul(transition, step_gain)) / 2,
        ramp_gain,
        (Q + transformed_cov(transition, Q)) / 2,
    )
    # States that feed each other leave an error, which doubles for as long as they last.
    feedback = jnp.abs(lax.stop_gradient(transition * transition.T))
    lasting = jnp.minimum(jnp.sum(feedback, axis=1), 1)
    fresh = jnp.sum(jnp.where(np.eye(len(Q), dtype=bool), 0, feedback), axis=1)
    eps = float(jnp.finfo(Q.dtype).eps)
    return whole, jnp.where(lasting > 1e-4, 2 * rounding, 0) + eps * jnp.minimum(fresh, 1)


class ExactSolution(NamedTuple):
    """An interval's discretisation, with its b and c, and whether it is accurate."""

    discretisation: Discretisation
    b: Vector
    c: Vector | None
    accurate: Flag

    def mean(self, x: Vector) -> Vector:
        """Give the mean at the end of a path that starts at x."""
        return self.discretisation.mean(x, self.b, self.c)

    def linearisation(self, x: Vector) -> Linearisation:
        """Give that mean, Φ and Q."""
        return Linearisation(self.mean(x), self.discretisation.transition, self.discretisation.Q)

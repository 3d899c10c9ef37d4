"""The analysis of an ensemble, as a recombination of its members.

It is solved among the channels or among the members, whichever are fewer. Channels that are not
used must come in as zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from scipy.linalg import helmert

from .kalman import Channels, Observed, log_density, restrict, whiten
from .linalg import (
    Compact,
    Flag,
    Scalar,
    dense,
    diagonal,
    eliminate,
    matmul,
    root,
    safe_sqrt,
    symmetric,
)
from .sampling import Points, Seed, standard_normal

Square = Float[Array, "count count"]
Columns = Float[Array, "ny count"]

_MOST_ROUNDING = 0.01  # of the identity in I + SᵀS, or of a sensor's variance
_SUMMED = 3  # rounding errors in a sample's covariance
_LOCAL_BATCH = 128  # states whose analyses are held at once, which keeps them in the cache


class Mixing(NamedTuple):
    """Member j moves by Σₗ Δⱼₗ (xₗ - mean).

    Δ is `weights`, or `weights @ basis`. With three axes, each state has a Δ of its own.
    """

    weights: Float[Array, "*n count rank"]
    basis: Float[Array, "rank count"] | None = None

    def shifts(self, anomalies: Points) -> Points:
        """Δ times the anomalies."""
        if self.weights.ndim == 3:
            return jnp.sum(self.weights * anomalies.T[:, None, :], axis=2).T
        reduced = anomalies if self.basis is None else matmul(self.basis, anomalies)
        return matmul(self.weights, reduced)

    def matrix(self) -> Float[Array, "*n count count"]:
        """Δ in full."""
        return self.weights if self.basis is None else matmul(self.weights, self.basis)


class Evidence(NamedTuple):
    """The members' predicted measurements less their mean, and the measurement less that mean.

    `perturbations` are standard normal, or None for the deterministic analysis.
    """

    anomalies: Columns
    innovation: Channels
    perturbations: Columns | None


def among_channels(
    evidence: Evidence, cov: Float[Array, "ny ny"], noise: Compact, used: Observed
) -> tuple[Mixing, Scalar, Flag]:
    """The analysis and the log-likelihood, given the innovation's `cov`. R may be singular.

    The flag is False if rounding has swamped the noise of a sensor that has any.
    The deterministic form moves the anomalies by Andrews's gain Pxy S^-ᵀ/² (S^½ + R^½)⁻¹.
    """
    anomalies, innovation, perturbations = evidence
    count, noise_root = anomalies.shape[1], dense(root(restrict(noise, used)))
    errors = [] if perturbations is None else [matmul(noise_root, perturbations)]
    columns = jnp.column_stack([innovation, anomalies, *errors])
    lower, variances, solved = eliminate(restrict(cov, used), columns)
    residual, basis, solved_errors = jnp.split(solved, [1, 1 + count], axis=1)
    if perturbations is None:
        std = safe_sqrt(variances)
        taken = std[:, None] * solve_triangular(
            lower * std[None] + noise_root, anomalies, lower=True
        )
    else:
        taken = basis - solved_errors
    mixing = Mixing((residual - taken).T, basis / (variances[:, None] * (count - 1)))
    # The gain errs by the rounding of S over a pivot, and leaves that much of the spread behind.
    rounding, sensors = _SUMMED * float(jnp.finfo(cov.dtype).eps) * diagonal(cov), diagonal(noise)
    left = rounding / jnp.abs(variances) * rounding
    swamped = used & (sensors > 0) & (left > _MOST_ROUNDING * sensors)
    return mixing, log_density(residual[:, 0], variances, used), ~swamped.any()


def standardised(evidence: Evidence, noise: Compact, used: Observed) -> tuple[Evidence, Channels]:
    """The evidence in independent channels of unit noise, and those channels' own variances."""
    variances, solved = whiten(noise, used, jnp.column_stack(evidence[1::-1]))
    solved = solved / jnp.sqrt(variances)[:, None]
    return Evidence(solved[:, 1:], solved[:, 0], evidence.perturbations), variances


def _precision(anomalies: Columns) -> Square:
    """I + SᵀS, with S the standardised anomalies over √(count - 1)."""
    count = anomalies.shape[1]
    return np.eye(count, dtype=anomalies.dtype) + matmul(anomalies.T, anomalies) / (count - 1)


def among_members(evidence: Evidence) -> Square:
    """Δ from standardised evidence. The deterministic form is the symmetric transform."""
    anomalies, innovation, perturbations = evidence
    count, transform = anomalies.shape[1], _inverse_root(_precision(anomalies))
    if perturbations is None:
        shift = matmul(transform, matmul(transform, matmul(anomalies.T, innovation)))
        return transform - np.eye(count, dtype=shift.dtype) + shift[None] / (count - 1)
    misfits = innovation[:, None] + perturbations - anomalies
    return matmul(matmul(matmul(misfits.T, anomalies), transform), transform) / (count - 1)


def locally(
    evidence: Evidence, neighbours: Int[Array, "n near"], tapers: Float[Array, "n near"]
) -> Float[Array, "n count count"]:
    """A Δ for each state from its own neighbours, whose variances are divided by the tapers."""
    anomalies, innovation, perturbations = evidence

    def analyse(local: tuple[Int[Array, " near"], Float[Array, " near"]]) -> Square:
        near, weights = local[0], jnp.sqrt(local[1])
        noise = None if perturbations is None else perturbations[near]
        return among_members(
            Evidence(weights[:, None] * anomalies[near], weights * innovation[near], noise)
        )

    # Equal batches, since a remainder would run beside them. On jax 0.10, two batched LAPACK calls
    # at once can each wait for the other's thread, without end.
    n, batches = len(tapers), -(-len(tapers) // _LOCAL_BATCH)
    size = -(-n // batches)
    padded = tuple(jnp.pad(x, ((0, batches * size - n), (0, 0))) for x in (neighbours, tapers))
    return lax.map(analyse, padded, batch_size=size)[:n]


def low_rank_log_density(evidence: Evidence, variances: Channels, used: Observed) -> Scalar:
    """log N(innovation; 0, Pyy + R) from standardised evidence, by the determinant lemma."""
    anomalies, innovation, _ = evidence
    pull = matmul(anomalies.T, innovation)[:, None] / (anomalies.shape[1] - 1) ** 0.5
    _, pivots, solved = eliminate(_precision(anomalies), pull)
    explained = jnp.sum(solved[:, 0] ** 2 / pivots - jnp.log(pivots)) / 2
    return log_density(innovation * jnp.sqrt(variances), variances, used) + explained


@jax.custom_jvp
def _inverse_root(matrix: Square) -> Square:
    """(I + SᵀS)^-½, or NaN if rounding has swamped the identity."""
    values, vectors = jnp.linalg.eigh(matrix)
    sound = values[-1] * float(jnp.finfo(matrix.dtype).eps) < _MOST_ROUNDING
    return matmul(vectors * jnp.where(sound, lax.rsqrt(values), jnp.nan)[None], vectors.T)


@_inverse_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """Solves X Ẋ + Ẋ X = -X² Ċ X², since `eigh` has no derivative at repeated eigenvalues."""
    result = _inverse_root(*primals)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(result))

    def solve(_: object, rhs: Square) -> Square:
        turned = matmul(matmul(vectors.T, rhs), vectors) / (values[:, None] + values[None])
        return matmul(matmul(vectors, turned), vectors.T)

    inverse = matmul(result, result)
    rhs = -matmul(matmul(inverse, symmetric(tangents[0])), inverse)
    return result, lax.custom_linear_solve(
        lambda x: matmul(result, x) + matmul(x, result), rhs, solve, symmetric=True
    )


def random_rotation(seed: Seed, count: int, dtype: np.dtype) -> Square:
    """A uniform draw among the orthogonal matrices that leave a sample's mean where it is."""
    turn, triangle = jnp.linalg.qr(standard_normal(seed, 1, count - 1, count - 1, dtype))
    turn = turn * jnp.where(jnp.diagonal(triangle) < 0, -1, 1).astype(dtype)[None]
    basis = jnp.asarray(helmert(count), dtype)
    return 1 / count + matmul(basis.T, matmul(turn, basis))

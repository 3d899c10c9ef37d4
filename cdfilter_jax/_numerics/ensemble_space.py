"""The analysis of an ensemble, solved among its members instead of among the channels.

That is cheaper when the members are fewer, and it is what the local analysis of the LETKF needs.
S stands for the whitened observation anomalies over √(count - 1).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.linalg import helmert

from .._compiler import Seed, add_data_dependency, map_in_batches, matmul
from .arrays import Channels, FullOrDiagonal, Observed, Scalar, symmetric
from .channels import decorrelate, log_density
from .cholesky import ldl
from .ensemble_analysis import Columns, ObservationEnsemble, Square
from .random import standard_normal
from .rounding import MOST_ROUNDING


def whitened(
    seen: ObservationEnsemble, R: FullOrDiagonal, used: Observed
) -> tuple[ObservationEnsemble, Channels]:
    """Change to independent channels of unit noise, and return those channels' former variances."""
    variances, solved = decorrelate(R, used, jnp.column_stack([seen.innovation, seen.anomalies]))
    solved = solved / jnp.sqrt(variances)[:, None]
    return ObservationEnsemble(solved[:, 1:], solved[:, 0], seen.perturbations), variances


def _precision(anomalies: Columns) -> Square:
    """Compute I + SᵀS."""
    count = anomalies.shape[1]
    return np.eye(count, dtype=anomalies.dtype) + matmul(anomalies.T, anomalies) / (count - 1)


def ensemble_space_analysis(seen: ObservationEnsemble) -> Square:
    """Find Δ from whitened channels. Its deterministic form is the symmetric transform."""
    anomalies, innovation, perturbations = seen
    count, transform = anomalies.shape[1], _inverse_sqrt(_precision(anomalies))
    if perturbations is None:
        shift = matmul(transform, matmul(transform, matmul(anomalies.T, innovation)))
        return transform - np.eye(count, dtype=shift.dtype) + shift[None] / (count - 1)
    innovations = innovation[:, None] + perturbations - anomalies
    return matmul(matmul(matmul(innovations.T, anomalies), transform), transform) / (count - 1)


def local_analysis(
    seen: ObservationEnsemble, neighbours: Int[Array, "n near"], tapers: Float[Array, "n near"]
) -> Float[Array, "n count count"]:
    """Find a Δ for each state from its own channels, whose variances are divided by the tapers."""
    anomalies, innovation, perturbations = seen

    def analyse(local: tuple[Int[Array, " near"], Float[Array, " near"]]) -> Square:
        near, weights = local[0], jnp.sqrt(local[1])
        noise = None if perturbations is None else perturbations[near]
        return ensemble_space_analysis(
            ObservationEnsemble(
                weights[:, None] * anomalies[near], weights * innovation[near], noise
            )
        )

    return map_in_batches(analyse, (neighbours, tapers))


def low_rank_log_density(seen: ObservationEnsemble, variances: Channels, used: Observed) -> Scalar:
    """Compute log N(e; 0, Pyy + R) from whitened channels, by the matrix determinant lemma."""
    anomalies, innovation, _ = seen
    projected = matmul(anomalies.T, innovation)[:, None] / (anomalies.shape[1] - 1) ** 0.5
    _, pivots, solved = ldl(_precision(anomalies), projected)
    explained = jnp.sum(solved[:, 0] ** 2 / pivots - jnp.log(pivots)) / 2
    return log_density(innovation * jnp.sqrt(variances), variances, used) + explained


@jax.custom_jvp
def _inverse_sqrt(matrix: Square) -> Square:
    """Compute (I + SᵀS)^-½, or NaN if rounding has swamped the identity."""
    values, vectors = jnp.linalg.eigh(matrix)
    sound = values[-1] * float(jnp.finfo(matrix.dtype).eps) < MOST_ROUNDING
    return matmul(vectors * jnp.where(sound, lax.rsqrt(values), jnp.nan)[None], vectors.T)


@_inverse_sqrt.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """Solves X Ẋ + Ẋ X = -X² Ċ X², since `eigh` has no derivative at repeated eigenvalues."""
    result = _inverse_sqrt(*primals)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(result))

    def solve(_: object, rhs: Square) -> Square:
        rotated = matmul(matmul(vectors.T, rhs), vectors) / (values[:, None] + values[None])
        return matmul(matmul(vectors, rotated), vectors.T)

    inverse = matmul(result, result)
    rhs = -matmul(matmul(inverse, symmetric(tangents[0])), inverse)
    return result, lax.custom_linear_solve(
        lambda x: matmul(result, x) + matmul(x, result), rhs, solve, symmetric=True
    )


def random_rotation(seed: Seed, operand: Float[Array, "..."], count: int) -> Square:
    """Draw uniformly among the orthogonal matrices that leave a sample's mean where it is.

    `operand` is the array that it is going to multiply.
    """
    seed, dtype = add_data_dependency(operand, seed), operand.dtype
    Q, R = jnp.linalg.qr(standard_normal(seed, 1, count - 1, count - 1, dtype))
    Q = Q * jnp.where(jnp.diagonal(R) < 0, -1, 1).astype(dtype)[None]
    basis = jnp.asarray(helmert(count), dtype)
    return 1 / count + matmul(basis.T, matmul(Q, basis))

"""Gates, which drop outliers from a row. A probability and its complement mean the same."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import chdtri

from .._compiler import matmul
from .._numerics.arrays import Channels, Flag, FullOrDiagonal, Observed, diagonal
from .._numerics.channels import restrict
from .._numerics.cholesky import ldl
from .._numerics.rounding import underflow


def _tail(probability: float) -> float:
    return min(probability, 1 - probability)


def channel_gate(
    innovation: Channels, cov: FullOrDiagonal, used: Observed, probability: float
) -> Observed:
    """Keep the used channels that lie within their own prediction's interval."""
    width = -NormalDist().inv_cdf(_tail(probability) / 2)
    return used & ~(jnp.abs(innovation) > width * jnp.sqrt(diagonal(cov)))


def chi_square_gate(
    innovation: Channels, cov: Float[Array, "ny ny"], used: Observed, probability: float
) -> Observed:
    """Drop the worst of the used channels for as long as eᵀ S⁻¹ e fails the χ² test.

    The worst is the one furthest from what the others predict of it: (S⁻¹ e)ᵢ / √(S⁻¹)ᵢᵢ.
    """
    innovation, cov = lax.stop_gradient((innovation, cov))
    ny, dtype = len(innovation), innovation.dtype
    quantiles = jnp.asarray([np.inf, *chdtri(np.arange(1, ny + 1), _tail(probability))], dtype)
    rounding = ny * float(jnp.finfo(dtype).eps) * diagonal(cov) + underflow(dtype)

    def test(carry: tuple[Observed, Flag]) -> tuple[Observed, Flag]:
        used = carry[0]
        columns = jnp.column_stack([jnp.where(used, innovation, 0), np.eye(ny, dtype=dtype)])
        _, pivots, solved = ldl(restrict(cov, used), columns)
        solved *= lax.rsqrt(jnp.maximum(pivots, rounding))[:, None]
        white, whitener = solved[:, 0], solved[:, 1:]
        fails = jnp.sum(white**2) > quantiles[jnp.sum(used)]
        residuals = jnp.abs(matmul((whitener / jnp.linalg.norm(whitener, axis=0)[None]).T, white))
        worst = jnp.arange(ny) == jnp.argmax(jnp.where(used, residuals, -1))
        return used & ~(fails & worst), fails

    return lax.while_loop(lambda carry: carry[1], test, (used, jnp.array(True)))[0]

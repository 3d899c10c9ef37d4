"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010), by BlackJAX.

A chain keeps the likelihood's estimate at its state until it accepts a proposal. If the estimate is
unbiased, the draws then follow the exact posterior, however noisy it is.

Proposals alternate between a random walk and a Student's t that is fitted to the warm-up's draws.
The second crosses a posterior that is near Gaussian in one step, and the first takes any other.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._compiler import matmul
from ..._numerics.arrays import Scalar, select
from .sampler import Draw, Sampler
from .target import Position, Target

_FIRST_STD = 0.2  # in z
_WALK = 2.0  # the random walk's length, in standard deviations
_DEGREES = 5.0  # of freedom


class Proposal(NamedTuple):
    """The posterior's mean, and the Cholesky factor of its covariance, as far as they are known."""

    mean: Float[Array | np.ndarray, " size"]
    factor: Float[Array | np.ndarray, "size size"]


@final
class Metropolis(Sampler):
    """Metropolis–Hastings, which makes so many `proposals` for each draw.

    Far from the mode, a lucky estimate would hold a chain for good. So early in the warm-up each
    transition first estimates its state afresh, and takes only random walks, of a tuned length.
    """

    proposals: int = eqx.field(static=True)

    def first_shape(self, size: int) -> Proposal:
        return Proposal(np.zeros(size), _FIRST_STD * np.eye(size))

    def refitted(self, shape: Proposal, step_size: float, window: Draw) -> tuple[Proposal, float]:
        """Shrink the window's covariance towards the last, the more so the less the chain moved."""
        z = np.asarray(window.position, float)
        moves, weight = len(np.unique(z[:, 0])) - 1, z.shape[1] + 2
        last = min(step_size, 1) ** 2 * np.asarray(shape.factor @ shape.factor.T, float)
        cov = (moves * np.atleast_2d(np.cov(z.T)) + weight * last) / (moves + weight)
        return Proposal(z.mean(axis=0), np.linalg.cholesky(cov)), 1.0

    def step(
        self,
        target: Target,
        last: Draw,
        key: PRNGKeyArray,
        shape: Proposal,
        step_size: Float[Array, ""],
        early: Bool[Array, ""],
    ) -> Draw:
        (mean, factor), size, evaluates = map(jnp.asarray, shape), target.size, step_size == 0
        walk = jnp.where(early, step_size, 1) * _WALK / size**0.5

        def log_student(state: random_walk.RWState) -> Scalar:
            white = solve_triangular(factor, jnp.asarray(state.position) - mean, lower=True)
            return -(_DEGREES + size) / 2 * jnp.log1p(jnp.sum(white**2) / _DEGREES)

        def propose(number: Int[Array, ""], draw: Draw) -> Draw:
            keys = jax.random.split(jax.random.fold_in(key, number), 4)
            renews, jumps = number < 0, ~early & (number % 2 == 1)
            offset = matmul(factor, jax.random.normal(keys[0], (size,)))
            spread = jnp.sum(jax.random.normal(keys[1], (int(_DEGREES),)) ** 2) / _DEGREES
            position: Position = jnp.select(
                [renews, jumps],
                [draw.position, mean + offset * lax.rsqrt(spread)],
                draw.position + walk * offset,
            )
            density = target.log_density(position, keys[2])
            state, info = random_walk.build_rmh()(
                keys[3],
                random_walk.RWState(draw.position, draw.log_density),
                lambda _: density,
                lambda *_: position,
                lambda _, end: jnp.where(jumps, log_student(end), 0),
            )
            failed, renewed = jnp.isnan(density), renews & (evaluates | jnp.isfinite(density))
            return draw._replace(
                position=state.position,
                log_density=jnp.where(renewed, density, state.logdensity),
                acceptance=draw.acceptance
                + jnp.where(renews, 0, info.acceptance_rate / self.proposals),
                failed=draw.failed | failed,
                failed_at=select(failed, position, draw.failed_at),
                evaluations=draw.evaluations + 1,
            )

        blank = jax.tree.map(jnp.zeros_like, last)
        start = blank._replace(position=last.position, log_density=last.log_density)
        first, end = jnp.where(early | evaluates, -1, 0), jnp.where(evaluates, 0, self.proposals)
        return lax.fori_loop(first, end, propose, start)

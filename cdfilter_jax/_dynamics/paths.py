"""Hands a sample of states to a solver, which draws a path of dx = f dt + g dw from each."""

from functools import partial

import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import Seed
from .._data.time import Interval
from .._model.system import System
from .._numerics.arrays import Flag, Points, Scalar, Vector
from .._numerics.random import numbered_seed
from .._solvers.base import Sde, Solver
from .boundary import probed_drift, projected_path, without_exhausted
from .breakpoints import breakpoints_of, in_pieces
from .resolution import resolution_of


def sample_paths(
    system: System,
    solver: Solver,
    interval: Interval,
    points: Points,
    seed: Seed,
    sharding: NamedSharding | None,
) -> tuple[Points, Flag]:
    """Give the paths' ends, and say whether the solver kept its accuracy."""
    equation = system.equation
    noise_count = equation.noise_count(interval.start, points[0], interval.u)
    resolution = resolution_of(system, interval, paths=True)

    def drift(t: Scalar, x: Vector, u: PyTree) -> Vector:
        return without_exhausted(system, t, x, u, equation.drift(t, x, u))

    def noise(t: Scalar, x: Vector, u: PyTree, dw: Float[Array, " m"]) -> Vector:
        return without_exhausted(system, t, x, u, equation.noise_increment(t, x, u, dw))

    def sde_over(piece: Interval) -> Sde:
        return Sde(
            piece.during(drift),
            piece.during(noise),
            piece.during(partial(projected_path, system)),
            piece.during(partial(probed_drift, system)),
            system.space,
            noise_count,
            piece.duration,
            resolution,
            sharding,
        )

    def sample_piece(
        piece: Interval, points: Points, number: Int[Array, ""], lasts: Flag
    ) -> tuple[Points, Flag]:
        # The noise grows as the root of a piece's length, whose derivative is infinite at zero.
        sde = sde_over(piece)

        def noise_increment(fraction: Scalar, x: Vector, dw: Float[Array, " m"]) -> Vector:
            return sde.noise_increment(fraction, x, jnp.where(lasts, dw, 0))

        quiet = sde._replace(noise_increment=noise_increment)
        return solver.sample(quiet, points, numbered_seed(seed, number), system.fast_path)

    if (breakpoints := breakpoints_of(system, interval.u)) is None:
        return solver.sample(sde_over(interval), points, seed, system.fast_path)
    return in_pieces(sample_piece, points, interval, breakpoints)

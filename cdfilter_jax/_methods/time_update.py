"""Hands a method's equations to its solver, for one interval between two rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import Seed, threefry
from .._numerics.arrays import Flag, Points, Scalar, Vector, all_finite
from .._numerics.random import draw_normal
from .._problem.status import Cause, Code, first_cause
from .._problem.system import System, TimeDependence
from .._problem.time import Interval
from .._solvers.base import TIME_UPDATE, Ode, Resolution, Scale, Sde, Solver
from .breakpoints import in_pieces

# The longest step, as a fraction of the interval. A wave needs only that the stages of a step do
# not all fall in one phase of it. Anything else may hide a pulse, and the stages of a step for
# moments lie at most 0.6 of it apart, while those for a path lie at its ends.
_LONGEST_STEP = {
    TimeDependence.NONE: (1.0, 1.0),
    TimeDependence.SMOOTH: (0.618034, 1.0),
    TimeDependence.ANY: (1 / 32, 1 / 64),
}


def _during(interval: Interval, function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a function of `(t, x, u, ...)` into one of `(fraction of the interval, x, ...)`."""

    def at_fraction(fraction: Scalar, x: PyTree, *rest: Any) -> Any:
        t, u = interval.at(fraction)
        return function(t, x, u, *rest)

    return at_fraction


def _resolution(system: System, interval: Interval, *, paths: bool) -> Resolution:
    dependence = system.time_dependence(interval.start, interval.u)
    return Resolution(_LONGEST_STEP[dependence][paths], system.refinement)


def integrate(
    system: System,
    solver: Solver,
    rates: Callable[[Scalar, PyTree, PyTree], PyTree],
    scale: Scale | None,
    start: PyTree,
    interval: Interval,
    newton: Callable[..., Any] | None = None,
    **options: Any,
) -> tuple[PyTree, Flag]:
    """Solve dy/dt = rates(t, y, u), and say whether the solver kept its accuracy.

    `scale`, `newton` and the options are those of `Ode`, with `(t, y, u)` for `(fraction, y)`.
    """
    resolution = _resolution(system, interval, paths=False)

    def solve(piece: Interval, y: PyTree) -> tuple[PyTree, Flag]:
        ode = Ode(_during(piece, rates), scale, piece.duration, resolution, **options)
        ode = ode._replace(newton=newton and _during(piece, newton))
        return solver.solve(ode, y, system.fast_path)

    if (breakpoints := system.breakpoints(interval.u)) is None:
        return solve(interval, start)
    return in_pieces(lambda piece, _, __, y: solve(piece, y), start, interval, breakpoints)


def propagate(
    system: System,
    solver: Solver,
    points: Points,
    interval: Interval,
    seed: Seed,
    sharding: jax.NamedSharding | None = None,
) -> tuple[Points, Flag]:
    """Move each point along a path of its own of the model's stochastic equation."""
    if (exact := interval.exact) is not None:
        noise = draw_normal(seed, jnp.zeros_like(points[0]), exact.discretisation.Q, len(points))
        return system.fast_path.vmap(TIME_UPDATE, exact.mean, points) + noise, exact.accurate
    noise_count = system.noise_count(interval.start, points[0], interval.u)
    resolution = _resolution(system, interval, paths=True)

    def clip(x: Vector) -> Vector:
        return system.space.normalised(system.bounds.clip(x))

    def equation(piece: Interval) -> Sde:
        f, g_dw = _during(piece, system.drift), _during(piece, system.noise_increment)
        return Sde(f, g_dw, clip, system.space, noise_count, piece.duration, resolution, sharding)

    def sample_piece(
        piece: Interval, number: Int[Array, ""], lasts: Flag, points: Points
    ) -> tuple[Points, Flag]:
        # The noise grows as the root of a piece's length, whose derivative is infinite at zero.
        sde = equation(piece)

        def noise_increment(fraction: Scalar, x: Vector, dw: Float[Array, " m"]) -> Vector:
            return sde.noise_increment(fraction, x, jnp.where(lasts, dw, 0))

        quiet = sde._replace(noise_increment=noise_increment)
        own_seed = jnp.stack(threefry(seed, np.uint32(0), number.astype(np.uint32)))
        return solver.sample(quiet, points, own_seed, system.fast_path)

    if (breakpoints := system.breakpoints(interval.u)) is None:
        return solver.sample(equation(interval), points, seed, system.fast_path)
    return in_pieces(sample_piece, points, interval, breakpoints)


def solver_cause(accurate: Flag, *ends: Float[Array, "..."]) -> Code:
    """Find why a solver's result is unusable, if it is."""
    return first_cause((accurate, Cause.STEP_SIZE), (all_finite(*ends), Cause.DYNAMICS))

"""Recognises a linear model, and solves its intervals exactly in place of the default solver."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compiler import checkpointed, if_any, in_float64, is_affine, is_unperturbed, reads
from .._numerics.arrays import Flag, Matrix, Scalar, Vector, select
from .._numerics.exponential import Discretisation, ExactSolution, discretise
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import Solver
from .._solvers.default import DefaultSolver

_MOST_SAMPLED_STATES = 128  # a sample is chosen for large models because it needs no n × n matrix
_SAME_GAP = 1e-10  # the gaps of an even record differ by the rounding of its times


class Solved(NamedTuple):
    """The last discretisation, with what it was computed from."""

    duration: Scalar
    u: PyTree
    coefficients: tuple[Matrix, Matrix] | None
    discretisation: Discretisation


def obstacle(system: System, solver: Solver, interval: Interval, *, sampled: bool) -> str | None:
    """Say why the intervals are not solved exactly; None if the trace proves that they can be."""
    t, u, x = interval.start, interval.u, _origin(system)

    if not isinstance(solver, DefaultSolver):
        return "a solver was named"
    if system.has_algebraic:
        return "the model has algebraic states"
    if system.has_bounds:
        return "the model has bounds"
    if not is_affine(lambda x: system.drift(t, x, u), x):
        return "the drift is not affine in the state"
    if sampled and len(x) > _MOST_SAMPLED_STATES:
        return f"a sample of more than {_MOST_SAMPLED_STATES} states forms no matrices"
    if reads(lambda both: _during(system.diffusion, interval, *both), (t, x)):
        return "the diffusion depends on the state, or changes between two rows"
    if not is_affine(lambda both: _during(system.drift, interval, *both), (t, x)):
        return "the drift changes between two rows, and not by a ramp that is added to it"
    return None


def nothing_solved(
    system: System, solver: Solver, interval: Interval, *, sampled: bool
) -> Solved | None:
    """Give the value that a loop over such intervals starts with; None unless they are linear."""
    if obstacle(system, solver, interval, sampled=sampled) is not None:
        return None
    x = _origin(system)
    zeros = jnp.outer(x, x)
    ramp = reads(lambda fraction: _during(system.drift, interval, fraction, x), interval.duration)
    blank = Discretisation(x, zeros, zeros, zeros if ramp else None, zeros, x)
    varies = reads(partial(_linear_parts, system, interval.start, x), interval.u)
    u, coefficients = (interval.u, (zeros, zeros)) if varies else (None, None)
    return Solved(jnp.full((), jnp.nan, x.dtype), u, coefficients, blank)


def with_exact_solution(
    system: System, interval: Interval, last: Solved | None
) -> tuple[Interval, Solved | None]:
    """Give a linear model's interval its solution. The `last` one serves while it still holds."""
    if last is None:
        return interval, None
    duration, ramp = interval.duration, last.discretisation.ramp_gain is not None
    tolerance = max(_SAME_GAP, 2 * float(jnp.finfo(duration.dtype).eps))
    holds = (jnp.abs(duration - last.duration) <= tolerance * duration) & is_unperturbed(duration)
    u, coefficients = None, None
    if last.coefficients is not None:
        u, coefficients = interval.u, _coefficients(system, interval)
        holds &= _interchangeable(u, last.u) | _interchangeable(coefficients, last.coefficients)

    holds |= duration == 0  # nothing happens then, so any solution will do

    @checkpointed  # or a gradient would fill in its intermediate results on every row
    def solve() -> Solved:
        A, process_cov = coefficients or _coefficients(system, interval)
        # In float32, the doublings would soon lose a sum that the model conserves.
        exact = partial(discretise, fast_path=system.fast_path, ramp=ramp)
        found = in_float64(exact, A, process_cov, duration)
        return select(holds, last, Solved(duration, u, coefficients, found))

    solved = if_any(~holds, solve, lambda: last)
    origin, start = _origin(system), jnp.zeros_like(duration)
    drift = system.fast_path.function(
        "drift", partial(_during, system.drift, interval), start, origin
    )
    b = drift(start, origin)
    c = drift(start + 1, origin) - b if ramp else None
    exact = ExactSolution(solved.discretisation, partial(drift, start), b, c)
    return interval._replace(exact=exact), solved


def _during(
    function: Callable[..., Array], interval: Interval, fraction: Scalar, x: Vector
) -> Array:
    t, u = interval.at(fraction)
    return function(t, x, u)


def _origin(system: System) -> Vector:
    return jnp.zeros(system.state_count(), system.dtype)


def _linear_parts(system: System, t: Scalar, x: Vector, u: PyTree) -> tuple[Matrix, Matrix]:
    return jax.jacfwd(system.drift, 1)(t, x, u), system.process_cov(t, x, u)


def _coefficients(system: System, interval: Interval) -> tuple[Matrix, Matrix]:
    """Give A and G Gᵀ over the interval."""
    t, u = interval.at(jnp.zeros_like(interval.duration))
    parts = partial(_linear_parts, system, x=_origin(system), u=u)
    return system.fast_path.function("Jacobian", parts, t)(t)


def _interchangeable(first: PyTree, second: PyTree) -> Flag:
    equal = jax.tree.leaves(jax.tree.map(jnp.array_equal, first, second))
    return jnp.all(jnp.array([*equal, is_unperturbed((first, second))]))

"""Looks at the drift itself for what a solver cannot tell: a blow-up, or a missing derivative."""

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax

from .._numerics.linalg import Flag, Matrix, Scalar, Vector, all_finite, matmul
from .._problem.status import Cause, Code
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import MEAN_WEIGHT, Solver

_MOST_STATES = 64  # the test takes the whole Jacobian
_GROWTH = 10
_NUDGE = 0.01

Spread = tuple[Vector, Vector]
"""A mean and its standard deviations."""


def is_stable(
    system: System, solver: Solver, multiple: int, interval: Interval, before: Spread, after: Spread
) -> Flag:
    """False if a state grew tenfold while the drift had a rate that the solver would amplify.

    The rate is a lower bound on the Jacobian's largest eigenvalue, (|tr A⁸| / n)^⅛. It is found by
    differences, since not every method needs a drift that can be differentiated.
    """
    limit, n = solver.unstable_beyond(), len(before[0])
    if limit is None or n > _MOST_STATES:
        return jnp.array(True)
    (start, start_std), (end, end_std) = lax.stop_gradient((before, after))
    grew = jnp.any(
        jnp.abs(end - start) + end_std > _GROWTH * (start_std + MEAN_WEIGHT * jnp.abs(start))
    )

    def too_fast() -> Flag:
        t, u = interval.at(jnp.ones_like(interval.duration))
        nudges = _NUDGE * (end_std + MEAN_WEIGHT * jnp.abs(end))
        points = end[None] + jnp.eye(n + 1, n, dtype=end.dtype) * nudges[None]
        drifts = jax.vmap(system.drift, (None, 0, None))(t, points, u)
        rates = (drifts[:n] - drifts[n:]) / nudges[None] * (multiple * interval.duration / limit)
        rates = jnp.where(jnp.isfinite(rates), rates, 0)
        squared = matmul(rates, rates)
        fourth = matmul(squared, squared)
        return jnp.abs(jnp.sum(fourth * fourth.T)) > n

    return ~(grew & lax.cond(unvmap_any(grew), too_fast, lambda: jnp.array(False)))


def blame_jacobian(system: System, interval: Interval, mean: Vector, code: Code) -> Code:
    """A time update's cause, corrected if the drift was finite at its start and A was not."""
    failed = (code == Cause.DYNAMICS.value) | (code == Cause.STEP_SIZE.value)

    def has_none() -> Flag:
        t, u = interval.at(jnp.zeros_like(interval.duration))
        rate, slope = jax.jvp(lambda x: system.drift(t, x, u), (mean,), (jnp.ones_like(mean),))
        return all_finite(rate) & ~all_finite(slope)

    blamed = failed & lax.cond(unvmap_any(failed), has_none, lambda: jnp.array(False))
    return jnp.where(blamed, jnp.int32(Cause.JACOBIAN), code)


def drift_jacobian(system: System, interval: Interval, mean: Vector) -> Matrix:
    """A at the interval's start, for a rough guide: it has no derivative, and 0 for no value."""
    t, u = interval.at(jnp.zeros_like(interval.duration))
    jacobian = lax.stop_gradient(jax.jacfwd(system.drift, 1)(t, lax.stop_gradient(mean), u))
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def fastest_rate(jacobian: Matrix) -> Scalar:
    """About the size of the largest eigenvalue, in any units of the states."""
    return jnp.sqrt(jnp.max(jnp.sum(jnp.abs(jacobian * jacobian.T), axis=1)))

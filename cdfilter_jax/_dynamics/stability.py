"""Looks at the drift itself for what a solver cannot tell: a blow-up, or a missing derivative."""

import jax
import jax.numpy as jnp
from jax import lax

from .._compiler import if_any, matmul
from .._data.time import Interval
from .._model.rule import Rule, TaylorRule
from .._model.status import Cause, Code
from .._model.system import System
from .._numerics.arrays import Flag, Matrix, Vector, all_finite
from .._numerics.moments import Belief
from .._solvers.base import MEAN_WEIGHT

_MOST_STATES = 64  # the test takes the whole Jacobian
_GROWTH = 10
_DIFFERENCE = 0.01


def is_stable(
    system: System, interval: Interval, limit: float | None, before: Belief, after: Belief
) -> Flag:
    """Test that no state grew tenfold while the drift had a rate that the solver would amplify.

    `limit` is the solver's `unstable_beyond`. The rate is a lower bound on the Jacobian's largest
    eigenvalue, (|tr A⁸| / n)^⅛. It is found by differences, since not every method needs a drift
    that can be differentiated.
    """
    n = len(before.mean)
    if limit is None or n > _MOST_STATES:
        return jnp.array(True)
    start, end = lax.stop_gradient((before.mean, system.bounds.clip(after.mean)))
    start_std, end_std = (jnp.sqrt(lax.stop_gradient(x.variances)) for x in (before, after))
    grew = jnp.any(
        jnp.abs(end - start) + end_std > _GROWTH * (start_std + MEAN_WEIGHT * jnp.abs(start))
    )

    def too_fast() -> Flag:
        t, u = interval.at(jnp.ones_like(interval.duration))
        differences = _DIFFERENCE * (end_std + MEAN_WEIGHT * jnp.abs(end))
        points = end[None] + jnp.eye(n + 1, n, dtype=end.dtype) * differences[None]
        drifts = jax.vmap(system.equation.drift, (None, 0, None))(t, points, u)
        rates = (drifts[:n] - drifts[n:]) / differences[None] * (interval.duration / limit)
        rates = jnp.where(jnp.isfinite(rates), rates, 0)
        squared = matmul(rates, rates)
        fourth = matmul(squared, squared)
        return jnp.abs(jnp.sum(fourth * fourth.T)) > n

    return ~(grew & if_any(grew, too_fast, lambda: jnp.array(False)))


def blame_jacobian(
    system: System, interval: Interval, rule: Rule, mean: Vector, code: Code
) -> Code:
    """Correct a time update's cause of failure, if the drift was finite at its start and A not."""
    if not isinstance(rule, TaylorRule):
        return code
    failed = (code == Cause.DYNAMICS.value) | (code == Cause.STEP_SIZE.value)

    def has_none() -> Flag:
        t, u = interval.at(jnp.zeros_like(interval.duration))
        rate, derivative = jax.jvp(
            lambda x: system.equation.drift(t, x, u), (mean,), (jnp.ones_like(mean),)
        )
        return all_finite(rate) & ~all_finite(derivative)

    blamed = failed & if_any(failed, has_none, lambda: jnp.array(False))
    return jnp.where(blamed, jnp.int32(Cause.JACOBIAN), code)


def drift_jacobian(system: System, interval: Interval, mean: Vector) -> Matrix:
    """Take A at the interval's start as a rough guide, without derivatives and with 0 for NaN."""
    t, u = interval.at(jnp.zeros_like(interval.duration))
    jacobian = lax.stop_gradient(
        jax.jacfwd(system.equation.drift, 1)(t, lax.stop_gradient(mean), u)
    )
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)

"""The most probable path of a linear Gaussian model under inequalities, in work linear in its rows.

    x₀ = d₀ + N(0, Q₀)            xᵢ = Φᵢ xᵢ₋₁ + dᵢ + N(0, Qᵢ)
    eᵢ = Hᵢ xᵢ + N(0, Rᵢ)         Cᵢ xᵢ + cᵢ ≥ 0

Without the inequalities this is a Kalman smoother. Bryson and Frazier's form of it inverts neither
P nor Q, and its backward pass is the gradient of the filter's likelihood. Each step of an
active-set or interior-point method is the same smoother, with the inequalities as further sensors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compiler import matmul
from .arrays import Flag, reciprocal, safe_sqrt, select, transformed_cov
from .kalman import kalman_update
from .moments import Moments
from .rounding import rounding_error

Path = Float[Array, "rows n"]
_Each = Float[Array, "rows count"]

_ACTIVE_SET_STEPS = 4  # these mostly suffice, but may cycle, which interior points cannot
_MOST_STEPS = 80
_TO_BOUNDARY = 0.995


class Sensors(NamedTuple):
    """Independent measurements e = H x + N(0, r) at each row, of which some are `used`."""

    H: Float[Array, "rows count n"]
    e: _Each
    r: _Each
    used: Bool[Array, "rows count"]


class TrajectoryQP(NamedTuple):
    """The problem. The first row's `transition` is ignored, and an infinite c is no inequality."""

    transition: Float[Array, "rows n n"]
    d: Path
    Q: Float[Array, "rows n n"]
    sensors: Sensors
    C: Float[Array, "rows count n"]
    c: _Each


class Solution(NamedTuple):
    """A path x. Its process noise is Q times the `costate`, and a residual r times its `force`.

    The `multipliers` of the inequalities are zero where those are not active.
    """

    x: Path
    costate: Path
    force: _Each
    multipliers: _Each


class Filtered(NamedTuple):
    """The Kalman filter's moments at each row, and whether they have survived rounding."""

    predicted: Moments
    filtered: Moments
    precise: Bool[Array, " rows"]

    def std(self) -> Path:
        """Give each row's filtered standard deviations."""
        return safe_sqrt(jnp.abs(jax.vmap(lambda x: x.variances)(self.filtered)))


def _times(matrices: Float[Array, "rows k n"], vectors: Path) -> Float[Array, "rows k"]:
    return jax.vmap(matmul)(matrices, vectors)


def _smoothed(qp: TrajectoryQP, sensors: Sensors) -> tuple[Path, Path, _Each, Filtered]:
    """Give the smoothed path, its costates, the sensors' forces, and the filter's moments."""

    def step(last: Moments, row: Any) -> tuple[Moments, Any]:
        transition, d, Q, (H, e, r, used), shift = row
        prior = Moments(
            matmul(transition, last.mean) + d, transformed_cov(transition, last.cov) + Q
        )
        (mean, cov), term, precise = kalman_update(prior, H, e - matmul(H, prior.mean), r, used)
        return Moments(mean + shift, cov), (term, Filtered(prior, Moments(mean, cov), precise))

    def log_likelihood(d: Path, e: _Each, shifts: Path) -> tuple[Array, Filtered]:
        start = Moments(jnp.zeros_like(d[0]), jnp.zeros_like(qp.Q[0]))
        rows = qp.transition, d, qp.Q, sensors._replace(e=e), shifts
        terms, filtered = lax.scan(step, start, rows)[1]
        return jnp.sum(terms), filtered

    gradient = jax.grad(log_likelihood, (0, 1, 2), has_aux=True)
    (costate, by_e, later), found = gradient(qp.d, sensors.e, jnp.zeros_like(qp.d))
    return found.filtered.mean + _times(found.filtered.cov, later), costate, -by_e, found


def unconstrained(qp: TrajectoryQP) -> tuple[Solution, Filtered]:
    """Solve the problem without its inequalities."""
    *solution, filtered = _smoothed(qp, qp.sensors)
    return Solution(*solution, jnp.zeros_like(qp.c)), filtered  # type: ignore[call-arg]


def constraint_std(qp: TrajectoryQP, filtered: Filtered) -> _Each:
    """Give each inequality's standard deviation, which serves as its unit."""
    variances = jnp.sum(jax.vmap(matmul)(qp.C, filtered.filtered.cov) * qp.C, axis=-1)
    return lax.stop_gradient(safe_sqrt(jnp.maximum(variances, 0)))


def with_sensors_for(
    qp: TrajectoryQP, std: _Each, used: Bool[Array, "rows count"], multipliers: _Each, r: Any = 0
) -> Solution:
    """Solve with each `used` inequality as a sensor whose force is multiplier - (C x + c) / r.

    With r = 0 it is an equality. A rounding error is added to r, since equalities may repeat.
    """
    r += rounding_error(std**2)
    penalties = Sensors(qp.C, jnp.where(used, r * multipliers - qp.c, 0), r, used)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), qp.sensors, penalties)
    x, costate, forces, _ = _smoothed(qp, both)
    return Solution(x, costate, *jnp.split(forces, [qp.sensors.e.shape[1]], axis=1))


class _Interior(NamedTuple):
    """Positive slacks and multipliers, and the product that the next step aims at for each."""

    slacks: _Each
    multipliers: _Each
    aim: Float[Array, ""]


def constrained(
    qp: TrajectoryQP, free: Solution, std: _Each, sizes: _Each
) -> tuple[Solution, Bool[Array, " rows"]]:
    """Solve the problem, given its `free` solution, and mark the rows that are infeasible.

    `sizes` are those of the terms in c, below whose rounding nothing counts as a violation.
    """
    if not qp.c.size:
        return free, jnp.zeros(len(qp.c), bool)
    movable = jnp.isfinite(qp.c) & (std > 0)
    root_eps = float(jnp.finfo(std.dtype).eps) ** 0.5
    allowed, per_std = root_eps * std + rounding_error(sizes), reciprocal(std, movable)

    def slacks(solution: Solution) -> _Each:
        return qp.c + _times(qp.C, solution.x)

    def violations(solution: Solution) -> Bool[Array, "rows count"]:
        """Test the Karush–Kuhn–Tucker conditions."""
        return ~(jnp.abs(jnp.minimum(slacks(solution), solution.multipliers * std**2)) <= allowed)

    def goes_on(carry: tuple[Int[Array, ""], Solution, _Interior]) -> Flag:
        count, solution, _ = carry
        hopeful = jnp.all(jnp.isfinite(solution.x)) | (count <= _ACTIVE_SET_STEPS)
        return jnp.any(violations(solution) & movable) & hopeful & (count < _MOST_STEPS)

    def step(carry: tuple[Int[Array, ""], Solution, _Interior]) -> tuple[Any, Solution, _Interior]:
        count, last, (s, multipliers, aim) = carry
        active = movable & (last.multipliers * std**2 > slacks(last))
        by_active_set = active, last.multipliers, jnp.zeros_like(s)
        by_interior = movable, multipliers + aim / s, s / multipliers
        interior = count >= _ACTIVE_SET_STEPS
        found = with_sensors_for(qp, std, *select(interior, by_interior, by_active_set))
        moved = _moved(carry[2], slacks(found), found.multipliers, movable)
        return count + 1, found, select(interior, moved, carry[2])

    distances = jnp.where(movable, slacks(free) * per_std, 0)
    reach = 1 + jnp.max(jnp.maximum(-distances, 0))
    s = jnp.where(movable, std * (reach + jnp.abs(distances)), 1)
    start = jnp.zeros((), np.int32), free, _Interior(s, reach**2 / s, reach**2 / 4)
    solution = lax.while_loop(goes_on, step, start)[1]
    active = solution.multipliers * std**2 > slacks(solution)
    infeasible = jnp.any(violations(solution) & jnp.isfinite(qp.c), axis=1)
    return solution._replace(multipliers=jnp.where(active, solution.multipliers, 0)), infeasible


def _moved(last: _Interior, slacks: _Each, multipliers: _Each, movable: Any) -> _Interior:
    """Go towards Newton's point for as long as all the slacks and multipliers stay positive."""
    old = jnp.stack([last.slacks, last.multipliers])
    change = jnp.where(movable[None], jnp.stack([slacks, multipliers]) - old, 0)
    length = 1 / jnp.maximum(jnp.max(-change / old) / _TO_BOUNDARY, 1)
    s, multipliers = old + length * change
    gap = jnp.sum(jnp.where(movable, s * multipliers, 0)) / jnp.sum(movable.astype(s.dtype))
    return _Interior(s, multipliers, gap * jnp.clip((1 - length) ** 2, 0.03, 0.5))

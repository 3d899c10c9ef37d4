"""A window's problem, linearised about a path x̄. The unknowns of its QP are the changes x - x̄."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._compiler import matmul
from ..._numerics.arrays import Flag, Vector, dense, reciprocal, select
from ..._numerics.channels import decorrelate
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.moments import Moments
from ..._numerics.trajectory_qp import Path, Sensors, TrajectoryQP
from ..._problem.given import value_of
from ..._problem.status import Cause, Code, first_cause, passed
from ..._problem.system import System
from ..._solvers.base import MEAN_WEIGHT
from ..ekf import EKF
from ..linear import Solved, nothing_solved, with_exact_solution
from ..time_update import solver_cause
from .window import Window


class Linearised(NamedTuple):
    """The QP; each row's y - h(x̄) and R, which it holds decorrelated; and its cause of failure."""

    qp: TrajectoryQP
    residuals: Float[Array, "rows ny"]
    R: Float[Array, "rows ny *ny_again"]
    codes: Any


def scales(x: Path, std: Path) -> Path:
    """Give the sizes against which changes in the states are judged."""
    return lax.stop_gradient(std + MEAN_WEIGHT * jnp.abs(x))


def _cause(transition: Code, sensors: Code, constraints_defined: Flag) -> Code:
    return first_cause(
        passed(transition), passed(sensors), (constraints_defined, Cause.CONSTRAINTS)
    )


@dataclass(frozen=True)
class WindowProblem:
    """The rows of a window under a model. `ekf` gives the transition from one row to the next."""

    system: System
    ekf: EKF
    window: Window

    def linearised(self, x: Path) -> Linearised:
        """Linearise the dynamics, the measurements and the inequalities."""
        # The bounds are constraints here, and must not bend the dynamics as well.
        system, window = self.system.without_bounds(), self._rows()
        before, rows = (
            jax.tree.map(lambda x, own=own: x[own], window) for own in (slice(-1), slice(1, None))
        )
        step = partial(self._transition, system)
        solved = None
        if rows.arguments.u is not None:
            solved = nothing_solved(
                system, self.ekf.solver, window.row(0).interval(), sampled=False
            )
        Q: Any
        (ends, transition, Q), moves = lax.scan(step, solved, (x[:-1], before, rows))[1]

        arrival = window.row(0).prior
        first = arrival.mean, jnp.zeros_like(arrival.cov), arrival.cov, first_cause()
        ends, transition, Q, moves = (
            jnp.concatenate([x[None], xs])
            for x, xs in zip(first, (ends, transition, Q, moves), strict=True)
        )
        sensors, residuals, R, measures = jax.vmap(partial(self._sensors, system))(x, window)
        c, C, _ = jax.vmap(partial(self._inequalities, system))(x, window)
        qp = TrajectoryQP(transition, ends - x, Q, sensors, C, c)
        defined = jnp.all((c > -jnp.inf) & jnp.isfinite(C).all(axis=-1), axis=-1)
        return Linearised(qp, residuals, R, jax.vmap(_cause)(moves, measures, defined))

    def _rows(self) -> Window:
        """Give the rows that only fill the window a time and inputs that the model can take."""
        window, last = self.window, self.window.row(-1)

        def filled(row: Window) -> Window:
            stand_in = row._replace(start=last.t, t=last.t, arguments=last.arguments)
            return select(row.begun | row.has_event, row, stand_in)

        return jax.vmap(filled)(window)

    def _transition(
        self, system: System, solved: Solved | None, inputs: tuple[Vector, Window, Window]
    ) -> tuple[Solved | None, tuple[Linearisation, Code]]:
        """Linearise the jump that ends one row, and the interval that leads to the next."""
        x, before, row = inputs
        identity = jnp.eye(len(x), dtype=x.dtype)
        jumped = Linearisation(x, identity, 0 * identity)
        if (event := before.arguments.event) is not None:
            u = value_of(before.arguments.u_event)
            own = value_and_jacobian(lambda x: system.jump(before.t, x, u, event.value), x)
            jumped = select(before.has_event, own._replace(error_cov=jumped.error_cov), jumped)
        if row.arguments.u is None:  # no time has passed yet
            return solved, (jumped, first_cause())

        interval, solved = with_exact_solution(system, row.interval(), solved)
        x = jumped.value
        scale = scales(x, matmul(jnp.abs(jumped.jacobian), before.std))
        belief = Moments(x, dense(scale**2))
        (end, propagated, Q), accurate = self.ekf._transition(
            system, belief, dense(scale), interval
        )
        transition = matmul(propagated * reciprocal(scale, scale > 0)[None], jumped.jacobian)
        found = select(interval.duration == 0, jumped, Linearisation(end, transition, Q))
        return solved, (found, solver_cause(accurate, *jax.tree.leaves(found)))

    def _sensors(
        self, system: System, x: Vector, row: Window
    ) -> tuple[Sensors, Array, Array, Code]:
        y, u = value_of(row.arguments.y), value_of(row.arguments.u_measured)
        used = row.measured & ~jnp.isnan(y)
        predicted, H, _ = system.measurement_and_jacobian(row.t, x, u)
        residual = jnp.where(used, system.residual(jnp.where(used, y, 0), predicted), 0)
        R, code = system.measurement_cov(row.t, x, u, used)
        r, columns = decorrelate(R, used, jnp.column_stack([H, residual]))
        code = first_cause((jnp.isfinite(columns).all(), Cause.MEASUREMENT), passed(code))
        return Sensors(columns[:, :-1], columns[:, -1], r, used), residual, R, code

    def _inequalities(self, system: System, x: Vector, row: Window) -> Linearisation:
        def margins(x: Vector) -> Float[Array, " count"]:
            own = system.constraints(row.t, x, value_of(row.arguments.u_measured))
            return jnp.concatenate([self.system.bounds.margins(x), own])

        c, C, _ = value_and_jacobian(margins, x)
        return Linearisation(jnp.where(row.begun, c, jnp.inf), jnp.where(row.begun, C, 0))

"""A window's problem, linearised about a path x̄. The unknowns of its QP are the changes x - x̄."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._compiler import matmul
from ..._dynamics.base import Dynamics, solver_cause
from ..._model.singular_sensors import expanded_measurement
from ..._model.status import Cause, Code, first_cause, passed
from ..._model.system import System
from ..._numerics.arrays import Flag, Vector, dense, reciprocal, select, take
from ..._numerics.channels import decorrelate
from ..._numerics.linearisation import Linearisation, value_and_jacobian
from ..._numerics.moments import Moments
from ..._numerics.trajectory_qp import Path, Sensors, TrajectoryQP
from ..._solvers.base import MEAN_WEIGHT
from ..arguments import value_of
from ..ekf import EKF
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


def _jump(system: System, x: Vector, row: Window) -> Linearisation:
    """Linearise a row's jump, which stops at the bounds, and is the identity without an event."""
    identity = jnp.eye(len(x), dtype=x.dtype)
    still = Linearisation(x, identity, 0 * identity)
    if (event := row.past.arguments.event) is None:
        return still
    u, free = value_of(row.past.arguments.u_event), system.without_bounds()
    jumped = value_and_jacobian(
        lambda x: system.bounds.clip(free.jump(row.t, x, u, event.value)), x
    )
    return select(row.past.has_event, jumped._replace(error_cov=still.error_cov), still)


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
        Q: Any
        (ends, transition, Q), moves = self._transitions(system, x, window)

        arrival = take(window.prior, 0)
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
        window, last = self.window, take(self.window, -1)

        def filled(row: Window) -> Window:
            past = row.past._replace(arguments=last.past.arguments)
            stand_in = row._replace(past=past, start=last.t, t=last.t)
            return select(row.begun | row.past.has_event, row, stand_in)

        return jax.vmap(filled)(window)

    def _transitions(self, system: System, x: Path, window: Window) -> tuple[Linearisation, Code]:
        """Linearise the way from each row to the next: the first one's jump, then the interval."""
        before, intervals = take(window, np.s_[:-1]), take(window.interval(), np.s_[1:])
        jumps = jax.vmap(partial(_jump, self.system))(x[:-1], before)
        if window.past.arguments.u is None:  # no time has passed yet
            return jumps, jnp.zeros(len(x) - 1, np.int32)

        def cross(_: None, dynamics: Dynamics, row: tuple[Linearisation, Vector]) -> PyTree:
            jumped, std = row
            scale = scales(jumped.value, matmul(jnp.abs(jumped.jacobian), std))
            belief, rule = Moments(jumped.value, dense(scale**2)), self.ekf._rule()
            (end, propagated, Q), accurate = dynamics.transition(rule, belief, dense(scale))
            transition = matmul(propagated * reciprocal(scale, scale > 0)[None], jumped.jacobian)
            found = Linearisation(end, transition, Q)
            found = select(dynamics.is_skipped, jumped, found)
            return None, (found, solver_cause(accurate, *jax.tree.leaves(found)))

        dynamics = self.ekf._dynamics(system, take(intervals, 0))
        return dynamics.scan(cross, None, intervals, (jumps, before.std))[1]

    def _sensors(
        self, system: System, x: Vector, row: Window
    ) -> tuple[Sensors, Array, Array, Code]:
        y, u = value_of(row.past.arguments.y), value_of(row.past.arguments.u_measured)
        used = row.past.measured & ~jnp.isnan(y)
        predicted, H, _ = expanded_measurement(system, row.t, x, u, row.std == 0)
        residual = jnp.where(
            used, system.sensors.angles.residual(jnp.where(used, y, 0), predicted), 0
        )
        R, code = system.sensors.measurement_cov(row.t, x, u, used)
        r, columns = decorrelate(R, used, jnp.column_stack([H, residual]))
        code = first_cause((jnp.isfinite(columns).all(), Cause.MEASUREMENT), passed(code))
        return Sensors(columns[:, :-1], columns[:, -1], r, used), residual, R, code

    def _inequalities(self, system: System, x: Vector, row: Window) -> Linearisation:
        def margins(x: Vector) -> Float[Array, " count"]:
            bounds, u = self.system.bounds.margins(x), value_of(row.past.arguments.u_measured)
            if system.model.constraints is None:
                return bounds
            return jnp.concatenate([bounds, system.evaluate("constraints", row.t, x, u).ravel()])

        c, C, _ = value_and_jacobian(margins, x)
        return Linearisation(jnp.where(row.begun, c, jnp.inf), jnp.where(row.begun, C, 0))

"""The ensemble Kalman filter."""

from functools import partial
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp

from .._numerics.kalman import log_density, restrict, whiten
from .._numerics.linalg import Compact, Matrix, Vector, dense, matmul
from .._numerics.sampling import Points, Seed, draw_normal, sample_moments
from .._problem.checks import as_count
from .._problem.status import Code
from .._problem.system import System
from .._problem.time import Interval
from .base import Method, Outcome, Reading, measure, propagate, solver_cause, update_cause


class Ensemble(NamedTuple):
    """Equally likely states, and their sample moments."""

    members: Points
    mean: Vector
    cov: Matrix


def _ensemble(system: System, members: Points) -> Ensemble:
    members = system.bounds.clip(members)
    mean, cov = sample_moments(members)
    return Ensemble(members, system.bounds.clip(mean), cov)


@final
class EnKF(Method):
    """The ensemble Kalman filter with perturbed measurements.

    Each member follows the stochastic equation between rows. At a row it moves by
    K (y + vᵢ - h(xᵢ)), with vᵢ ~ N(0, R) and the gain K = Pxy (Pyy + R)⁻¹ from sample moments.

    Args:
        members: the size of the ensemble, at least 2.
        solver, gate: as in `EKF`.
    """

    draws: ClassVar[bool] = True
    members: int = eqx.field(static=True, converter=partial(as_count, "members", least=2))

    def sample_size(self) -> int:
        return self.members

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Ensemble:
        return _ensemble(system, draw_normal(seed, mean, cov, self.members))

    def predict(
        self, system: System, belief: Ensemble, interval: Interval, seed: Seed
    ) -> tuple[Ensemble, Code]:
        members, accurate = propagate(system, self.solver, belief.members, interval, seed)
        belief = _ensemble(system, members)
        return belief, solver_cause(accurate, belief.mean, belief.cov)

    def update(
        self, system: System, belief: Ensemble, reading: Reading, seed: Seed
    ) -> tuple[Ensemble, Outcome]:
        t, u, _, observed = reading
        members, mean, _ = belief
        values = system.gathered(measure(system, members, reading))
        expected, spread = sample_moments(values)
        noise, noise_code = system.measurement_cov(t, mean, u, observed)
        found = self._compare(system, reading, expected, spread + dense(noise))
        anomalies = values - expected[None]
        cross = matmul(anomalies.T, members - mean[None]) / (self.members - 1)
        innovation = jnp.where(found.used, found.innovation, 0)
        perturbed = draw_normal(seed, innovation, restrict(noise, found.used), self.members)

        columns = jnp.column_stack([innovation, cross, (perturbed - anomalies).T])
        variances, solved = whiten(found.cov, found.used, columns)
        innovation, cross, misfits = jnp.split(solved, [1, 1 + len(mean)], axis=1)
        members += matmul(misfits.T, cross / variances[:, None])
        log_likelihood = log_density(innovation[:, 0], variances, found.used)
        code = update_cause(reading, expected[None], noise_code, log_likelihood)
        return _ensemble(system, members), Outcome(found, log_likelihood, code)

"""The ensemble Kalman filter."""

from functools import partial
from typing import Any, Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics import ensemble
from .._numerics.ensemble import Evidence, Mixing, Square
from .._numerics.linalg import Compact, Scalar, Vector, all_finite, dense, diagonal, matmul
from .._numerics.sampling import Ensemble, Points, Seed, centred, draw_normal, standard_normal
from .._problem.checks import (
    as_count,
    as_floats,
    as_numbers,
    as_switch,
    check_choice,
    check_type,
    refuse,
)
from .._problem.status import Cause, Code, first_cause, passed
from .._problem.system import System
from .._problem.time import Interval
from .angles import measure_unwrapped
from .base import Outcome, Reading, Record, Smoother, update_cause
from .localization import GaspariCohn
from .sample_smoothers import MixingSmoother, RegressionSmoother
from .sampled import SampledMethod
from .time_update import solver_cause

_MOST_ROTATED = 2000  # a rotation takes members³ operations


def _as_inflation(value: Any) -> Scalar | float:
    """An array, so that it can be tuned; except for a plain 1, which then costs nothing."""
    inflation = as_numbers("inflation", value)
    if inflation.ndim:
        raise ValueError(f"`inflation` must be a scalar; got shape {inflation.shape}.")
    if isinstance(inflation, np.ndarray):
        refuse("inflation", inflation, ~(np.isfinite(inflation) & (inflation > 0)), "positive")
        if inflation == 1:
            return 1.0
    return as_floats("inflation", inflation)


def _ensemble(system: System, members: Points) -> Ensemble:
    belief = Ensemble.of(system.bounds.clip(members))
    return belief._replace(mean=system.bounds.clip(belief.mean))


@final
class EnKF(SampledMethod):
    """The ensemble Kalman filter.

    Each member follows the stochastic equation between rows. At a row, the gain is
    K = Pxy (Pyy + R)⁻¹ from sample moments.

    Args:
        members: the size of the ensemble, at least 2.
        solver, gate, joint_gate: as in `EKF`.
        analysis: `"perturbed"` moves a member by K (y + vᵢ - h(xᵢ)), with vᵢ ~ N(0, R) less their
            mean. `"transform"` draws nothing, and gives the sample exactly Kalman's moments.
        inflation: multiplies the anomalies after each analysis. It may be traced. With
            `localization`, it fades with the taper, and leaves a state that no channel reaches.
        localization: a `GaspariCohn`, which with `"transform"` makes this the LETKF.
        rotate: turn the anomalies at random after each analysis, keeping their mean and covariance.
            That stops a transform from leaving the spread to one outlying member.
        sharding: as in `ParticleFilter`.
    """

    members: int = eqx.field(static=True, converter=partial(as_count, "members", least=2))
    inflation: Scalar | float = eqx.field(default=1.0, converter=_as_inflation, kw_only=True)
    analysis: Literal["perturbed", "transform"] = eqx.field(
        default="perturbed", static=True, kw_only=True
    )
    localization: GaspariCohn | None = eqx.field(default=None, kw_only=True)
    rotate: bool = eqx.field(
        default=False, converter=partial(as_switch, "rotate"), static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("analysis", self.analysis, "perturbed", "transform")
        check_type("localization", self.localization, GaspariCohn | None, "a GaspariCohn, or None")
        if self.rotate and self.members > _MOST_ROTATED:
            raise ValueError(f"`rotate` takes at most {_MOST_ROTATED} members; got {self.members}.")

    def sample_size(self) -> int:
        return self.members

    def matrix_size(self, n: int) -> int:
        return 0 if self.localization is None else n * self.members**2 // 4

    def start(self, system: System, mean: Vector, cov: Compact, seed: Seed) -> Ensemble:
        return _ensemble(system, self._placed(draw_normal(seed, mean, cov, self.members)))

    def predict(
        self, system: System, belief: Ensemble, interval: Interval, seed: Seed
    ) -> tuple[Ensemble, Code]:
        members, accurate = self._propagate(system, belief.members, interval, seed)
        belief = _ensemble(system, members)
        return belief, solver_cause(accurate, belief.mean, belief.variances)

    def update(
        self, system: System, belief: Ensemble, reading: Reading, seed: Seed
    ) -> tuple[Ensemble, Outcome]:
        mixing, outcome = self._analyse(system, belief, reading, seed)
        members = belief.members + mixing.shifts(centred(belief.members))
        inflation = self._inflation(system)
        if inflation is not None and self.localization is not None:
            reach = self.localization._reach(outcome.comparison.used).astype(system.dtype)
            inflation = 1 + (inflation - 1) * reach[None]
        if self.rotate or inflation is not None:
            old = new = centred(members)
            new = matmul(self._rotation(system, seed, new), new) if self.rotate else new
            members += (new if inflation is None else inflation * new) - old
        belief = _ensemble(system, self._placed(members))
        code = first_cause(passed(outcome.code), (all_finite(belief.variances), Cause.ANALYSIS))
        return belief, outcome._replace(code=code)

    def smoother(self, system: System, paths: int) -> Smoother:
        if self.localization is None and self.members > system.state_count() + 1:
            return RegressionSmoother(system, paths, self._inflation(system))
        local = self.localization is not None
        return MixingSmoother(system, paths, partial(self._recombination, system), local)

    def _inflation(self, system: System) -> Scalar | None:
        if isinstance(self.inflation, float) and self.inflation == 1:
            return None
        return jnp.asarray(self.inflation, system.dtype)

    def _rotation(self, system: System, seed: Seed, after: Array) -> Square:
        """It waits for `after`, since two batched LAPACK calls at once can deadlock jax 0.10."""
        seed += jnp.isnan(after.ravel()[0]).astype(seed.dtype)
        return ensemble.random_rotation(seed, self.members, system.dtype)

    def _recombination(self, system: System, record: Record) -> Square:
        """The matrix, or one for each state, that took a row's anomalies to its new members."""
        reading = record.reading._replace(whole=False)  # a recorded flag has become an array
        mixing, _ = self._analyse(system, record.predicted, reading, record.seed)
        identity = np.eye(self.members, dtype=system.dtype)[(None,) * (mixing.weights.ndim - 2)]
        matrix = mixing.matrix() + identity
        if self.rotate:
            turn = self._rotation(system, record.seed, matrix)
            matrix = jnp.einsum("ij,...jk->...ik", turn, matrix, precision="highest")
        return matrix

    def _analyse(
        self, system: System, belief: Ensemble, reading: Reading, seed: Seed
    ) -> tuple[Mixing, Outcome]:
        values = Ensemble.of(measure_unwrapped(system, belief.mean, belief.members, reading))
        noise, code = system.measurement_cov(reading.t, belief.mean, reading.u, reading.observed)
        ny = len(values.mean)
        few_channels = ny <= self.members and self.localization is None
        whole = few_channels or reading.whole or self.joint_gate is not None
        cov = values.cov + dense(noise) if whole else values.variances + diagonal(noise)
        found = self._compare(system, reading, values.mean, cov)
        used, perturbations = found.used, None
        if self.analysis == "perturbed":
            white = centred(standard_normal(seed, 0, ny, self.members, system.dtype), 1)
            perturbations = jnp.where(used[:, None], white, 0)
        anomalies = jnp.where(used[:, None], centred(values.members).T, 0)
        evidence = Evidence(anomalies, jnp.where(used, found.innovation, 0), perturbations)
        evidence = self._everywhere(evidence)
        if few_channels:
            mixing, log_likelihood, precise = ensemble.among_channels(evidence, cov, noise, used)
            code = first_cause(passed(code), (precise, Cause.PRECISION))
        else:
            evidence, variances = ensemble.standardised(evidence, noise, used)
            log_likelihood = ensemble.low_rank_log_density(evidence, variances, used)
            code = first_cause(passed(code), (jnp.all(variances > 0), Cause.ANALYSIS))
            if self.localization is None:
                mixing = Mixing(ensemble.among_members(evidence))
            else:
                near, tapers = self.localization._for(len(belief.mean), ny)
                mixing = Mixing(ensemble.locally(evidence, near, tapers.astype(system.dtype)))
                independent = noise.ndim == 1 or jnp.all(noise == dense(diagonal(noise)))
                code = first_cause(passed(code), (jnp.asarray(independent), Cause.CORRELATED))
        code = update_cause(reading, values.mean[None], code, log_likelihood)
        return self._everywhere(mixing), Outcome(found, log_likelihood, code)

"""The continuous-discrete ensemble Kalman filter.

Time update, in `_dynamics/paths.py`. Each member follows a path of its own:

    dxᵢ = f(xᵢ) dt + g(xᵢ) dwᵢ

Measurement update, or analysis, in `update` below. Its gain is in `observation_space_analysis` in
`_numerics/ensemble_analysis.py`. E and Cov are sample moments:

    zᵢ = h(xᵢ)            S = Cov(z) + R            K = Cov(x, z) S⁻¹
    xᵢ ← xᵢ + K (y + vᵢ - zᵢ)                       with vᵢ ~ N(0, R)
"""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar, Literal, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._compiler import Seed
from .._data.checks import as_count, as_switch, check_choice, check_type, working_dtype
from .._model.prior import Prior
from .._model.status import Cause, Code, first_cause, passed
from .._model.system import System
from .._numerics.arrays import (
    Channels,
    Flag,
    FullOrDiagonal,
    Observed,
    Points,
    Scalar,
    all_finite,
    dense,
    diagonal,
    select,
)
from .._numerics.ensemble_analysis import (
    EnsembleTransform,
    ObservationEnsemble,
    observation_space_analysis,
)
from .._numerics.moments import centred
from .._numerics.random import standard_normal
from .._numerics.samples import Ensemble
from .base import NO_DENSITY, Feature
from .measurement import InnovationStatistics, Measurement, UpdateResult, update_cause
from .sampled.base import SampledFilter
from .sampled.inflation import as_inflation, inflated_and_rotated
from .sampled.large_ensembles import analyse_among_members
from .sampled.localization import GaspariCohn
from .smoothers.base import Smoother
from .smoothers.ensemble import EnsembleKalmanSmoother, EnsembleRauchTungStriebel

_MOST_ROTATED = 2000  # a rotation takes members³ operations


@final
class EnKF(SampledFilter):
    """The ensemble Kalman filter, which takes its gain from a sample of states, the members.

    Between rows each member follows its own path of the stochastic equation. At a row, the analysis
    moves the members by the gain K = Cov(x, h) (Cov(h) + R)⁻¹. It needs no Jacobian, and needs a
    `key`. The anomalies are the members less their mean.

    Args:
        members: the size of the ensemble, at least 2.
        analysis: `"perturbed"` moves a member by K (y + vᵢ - h(xᵢ)), with draws vᵢ ~ N(0, R) less
            their mean. `"transform"` draws nothing, and gives the sample exactly Kalman's moments.
        inflation: a factor on the anomalies after each analysis. It may be traced, and so be tuned
            by gradient.
        localization: a `GaspariCohn`, with which each state is analysed with the channels near it.
            R must then be diagonal. With `"transform"`, this is the LETKF.
        rotate: turn the anomalies at random after each analysis, keeping their mean and covariance.
            That stops a transform from leaving the variance to one member. For up to 2000 members.
        sharding: a `jax.NamedSharding` that splits the members evenly over devices.
        solver: as in `EKF`. So are `gate` and `joint_gate`.

    Examples:
        >>> method = cdf.EnKF(20_000, solver=cdf.Euler(1))
        >>> estimate = cdf.filter(model, method, data, key=jax.random.key(0))
        >>> print(f"{estimate.mean[-1, 0]:.1f}")
        1.4
    """

    _refusals: ClassVar[Mapping[Feature, str]] = {**SampledFilter._refusals, **NO_DENSITY}

    members: int = eqx.field(static=True, converter=partial(as_count, "members", least=2))
    inflation: Scalar | float = eqx.field(default=1.0, converter=as_inflation, kw_only=True)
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

    @property
    def _likelihood_caveat(self) -> str:
        return "the likelihood of EnKF is a biased estimate of a Gaussian approximation"

    def sample_size(self) -> int:
        return self.members

    def matrix_size(self, n: int) -> int:
        return 0 if self.localization is None else n * self.members**2 // 4

    def start(self, system: System, prior: Prior, seed: Seed) -> Ensemble:
        return _ensemble(system, self._sharded(prior.draw(seed, self.members)))

    def _moved(self, system: System, belief: Ensemble, points: Points) -> Ensemble:
        return _ensemble(system, points)

    def predict_measurement(
        self, system: System, belief: Ensemble, measurement: Measurement
    ) -> tuple[Channels, FullOrDiagonal]:
        z, _, S, _ = self._measured(system, belief, measurement, measurement.full_cov)
        return z.mean, S

    def _measured(
        self, system: System, belief: Ensemble, measurement: Measurement, full_cov: bool
    ) -> tuple[Ensemble, FullOrDiagonal, FullOrDiagonal, Code]:
        """Give z = h(x), R, S = Cov(z) + R, and why R is not valid."""
        (t, u, _, observed, _), sensors = measurement, system.sensors
        each = partial(sensors.measurements, t, u=u)
        z = Ensemble.of(sensors.angles.unwrapped(each, belief.mean, belief.members))
        R, code = sensors.measurement_cov(t, belief.mean, u, observed)
        return z, R, z.cov + dense(R) if full_cov else z.variances + diagonal(R), code

    def update(
        self, system: System, belief: Ensemble, measurement: Measurement, seed: Seed
    ) -> tuple[Ensemble, UpdateResult]:
        transform, result = self._analyse(system, belief, measurement, seed)
        members = belief.members + transform.increments(centred(belief.members))
        inflation = self._inflation(result.statistics.used)
        members = inflated_and_rotated(members, inflation, seed if self.rotate else None)
        updated = _ensemble(system, self._sharded(members))
        code = first_cause(passed(result.code), (all_finite(updated.variances), Cause.ANALYSIS))
        return select(jnp.any(result.statistics.used), updated, belief), result._replace(code=code)

    def _analyse(
        self, system: System, belief: Ensemble, measurement: Measurement, seed: Seed
    ) -> tuple[EnsembleTransform, UpdateResult]:
        """Find the combination of the anomalies by which each member moves."""
        forms_gain = len(measurement.y) <= self.members and self.localization is None
        full_cov = forms_gain or measurement.full_cov or self.joint_gate is not None
        z, R, S, code = self._measured(system, belief, measurement, full_cov)
        statistics = self._gates.statistics(system, measurement, z.mean, S)
        seen, used = self._observation_ensemble(z, statistics, seed), statistics.used
        if forms_gain:
            transform, log_likelihood, precise = observation_space_analysis(seen, S, R, used)
            checked: tuple[Flag, Cause | Code] = precise, Cause.PRECISION
        else:
            transform, log_likelihood, own_code = analyse_among_members(
                seen, R, used, self.localization, len(belief.mean)
            )
            checked = passed(own_code)
        code = first_cause(passed(code), checked)
        code = update_cause(measurement, z.mean[None], code, log_likelihood)
        return self._replicated(transform), UpdateResult(statistics, log_likelihood, code)

    def _observation_ensemble(
        self, z: Ensemble, statistics: InnovationStatistics, seed: Seed
    ) -> ObservationEnsemble:
        """Gather the used channels' anomalies and innovation, and draw their perturbations."""
        used, perturbations = statistics.used, None
        if self.analysis == "perturbed":
            white = centred(standard_normal(seed, 0, len(used), self.members, z.mean.dtype), 1)
            perturbations = jnp.where(used[:, None], white, 0)
        anomalies = jnp.where(used[:, None], centred(z.members).T, 0)
        innovation = jnp.where(used, statistics.innovation, 0)
        return self._replicated(ObservationEnsemble(anomalies, innovation, perturbations))

    def _inflation(self, used: Observed | None = None) -> Array | None:
        """Give the factor, or None for 1. Under localisation it fades away from the channels."""
        if isinstance(self.inflation, float) and self.inflation == 1:
            return None
        inflation = jnp.asarray(self.inflation, working_dtype())
        if self.localization is None or used is None:
            return inflation
        return 1 + (inflation - 1) * self.localization._reach(used).astype(working_dtype())[None]

    def smoother(self, system: System, paths: int) -> Smoother:
        local = self.localization is not None
        if not local and self.members > system.size + 1:
            return EnsembleRauchTungStriebel(system, paths, self._inflation())
        analyse = partial(self._analyse, system)
        return EnsembleKalmanSmoother(system, paths, analyse, local, self.rotate)


def _ensemble(system: System, members: Points) -> Ensemble:
    belief = Ensemble.of(system.bounds.clip(members))
    return belief._replace(mean=system.bounds.clip(belief.mean))

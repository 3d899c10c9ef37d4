"""cd-dynamax's filters, with the arguments and results of the other entries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cd_dynamax as peer
import diffrax
import jax
import jax.numpy as jnp
from baseline import Result
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as gaussian
from cd_dynamax.src.continuous_discrete_nonlinear_ssm import cdnlssm_utils as general

import cdfilter_jax as cdf

_GAP = 15.0
_DEAF = 1e12  # it takes no missing data, so row 0 gets a sensor this much noisier


class _Function(NamedTuple):
    f: Callable[..., Any]


def _settings(solver: str, steps: int) -> dict[str, Any]:
    """Give it fixed steps, the least bound on their number, and a checkpoint at each."""
    most = steps + 1
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=most)
    method = getattr(diffrax, solver)()
    return {"solver": method, "dt0": _GAP / steps, "max_steps": most, "adjoint": adjoint}


def _parts(model: cdf.Model, data: cdf.Data, square: bool) -> tuple[Any, ...]:
    """The dynamics, the sensor's two functions, and the measurements."""
    p, ny = model.params, data.ys.shape[1]
    g = model.diffusion(0.0, model.prior.mean, data.us[0], p)
    g = jnp.pad(g, ((0, 0), (0, len(g) - len(g.T)))) if square else g
    dynamics = gaussian.ParamsCDNLGSSMDynamics(
        _Function(lambda x, u, t: model.drift(t, x, u, p)),
        gaussian.LearnableMatrix(g),
        gaussian.LearnableMatrix(jnp.eye(len(g.T))),
        1.0,
    )
    noise = model.measurement_cov * jnp.eye(ny)
    sensor = (
        _Function(
            lambda x, u, t: jnp.apply_along_axis(lambda x: model.measurement(t, x, u, p), -1, x)
        ),
        _Function(lambda x, u, t: jnp.where(t == data.ts[0], _DEAF, 1) * noise),
    )
    return dynamics, sensor, jnp.nan_to_num(data.ys)


def _kalman(model: cdf.Model, data: cdf.Data, options: Any, square: bool) -> Result:
    dynamics, sensor, ys = _parts(model, data, square)
    prior = ParamsLGSSMInitial(
        gaussian.LearnableVector(model.prior.mean),
        gaussian.LearnableMatrix(jnp.diag(model.prior.cov)),
    )
    params = peer.ParamsCDNLGSSM(prior, dynamics, gaussian.ParamsCDNLGSSMEmissions(*sensor))
    found = peer.cdnlgssm_filter(params, ys, data.ts[:, None], options, data.us, warn=False)
    return found.filtered_means[1:], found.marginal_loglik


def ekf(model: cdf.Model, data: cdf.Data, steps: int, solver: str = "Euler") -> Result:
    """Its extended Kalman filter."""
    options = peer.EKFHyperParams(diffeqsolve_settings=_settings(solver, steps))
    return _kalman(model, data, options, square=False)


def enkf(model: cdf.Model, data: cdf.Data, steps: int, count: int) -> Result:
    """Its ensemble Kalman filter."""
    options = peer.EnKFHyperParams(
        N_particles=count, diffeqsolve_settings=_settings("Euler", steps)
    )
    return _kalman(model, data, options, square=True)


def particle_filter(model: cdf.Model, data: cdf.Data, steps: int, count: int) -> Result:
    """Its bootstrap filter."""
    dynamics, sensor, ys = _parts(model, data, square=True)
    prior = general.StaticGaussianDistribution(model.prior.mean, jnp.diag(model.prior.cov))
    params = peer.ParamsCDNLSSM(
        general.ParamsCDNLSSMInitial(prior),
        dynamics,
        general.ParamsCDNLSSMEmissions(general.LearnableGaussianEmission(*sensor)),
    )
    options = peer.DPFHyperParams(N_particles=count, diffeqsolve_settings=_settings("Euler", steps))
    key = jax.random.PRNGKey(2)
    found = peer.cdnlssm_filter(params, ys, data.ts[:, None], options, data.us, key=key, warn=False)
    return found.filtered_means[1:], found.marginal_loglik

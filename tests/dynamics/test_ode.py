"""A model without diffusion whose start is known carries no covariance, and gives the same."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, over
from scipy import stats

import cdfilter_jax as cdf

LOGISTIC = cdf.Model(
    lambda t, x, u, p: p * x * (1 - x), 0.0, lambda t, x, u, p: x, 0.01, cdf.Gaussian(0.1, 0), 1.5
)
TS, YS = np.array([0, 1, 2.5]), np.array([0.2, np.nan, 0.7])
DATA, EKF = cdf.Data(TS, YS), cdf.EKF()
METHODS = {
    "EKF": EKF,
    "UKF-root": cdf.UKF(square_root=True, solver=cdf.RK4(100)),
    "stiff": cdf.EKF(solver=cdf.Adaptive(stiff=True, rtol=1e-8)),
}


def curve(ts):
    return 1 / (1 + 9 * np.exp(-1.5 * ts))


@over(METHODS, quick=["EKF"])
def test_smoothing_and_forecasting_an_ode_give_its_solution(method):
    assert "no covariance" in cdf.explain(LOGISTIC, method, DATA).reason
    smoothed = cdf.smooth(LOGISTIC, method, DATA, paths=2, key=KEY)
    np.testing.assert_allclose(
        [smoothed.mean[:, 0], *smoothed.paths[..., 0]], [curve(TS)] * 3, 1e-6
    )
    assert not np.any(smoothed.cov)
    expected = np.nansum(stats.norm.logpdf(YS, curve(TS), 0.1))
    assert smoothed.log_likelihood == pytest.approx(expected, abs=1e-5)
    future = cdf.forecast(LOGISTIC, method, smoothed.state, [4.0]).measurement
    assert (future.mean[0, 0], future.cov[0, 0, 0]) == pytest.approx((curve(4.0), 0.01))


def test_a_state_with_a_variance_keeps_it_under_an_ode():
    state = cdf.init(dataclasses.replace(LOGISTIC, prior=cdf.Gaussian(0.1, 1e-4)), EKF, 0)
    slope = curve(1.0) * (1 - curve(1.0)) / 0.09
    assert cdf.predict(LOGISTIC, EKF, state, 1.0).std[0] == pytest.approx(0.01 * slope)


def test_a_variance_that_is_put_in_later_or_is_traced_counts():
    def first_variance(variance):
        model = eqx.tree_at(lambda x: x.prior.cov, LOGISTIC, variance)
        return cdf.filter(model, cdf.EKF(solver=cdf.Euler(1)), DATA).cov[0, 0, 0]

    assert first_variance(jnp.array(0.01)) == pytest.approx(0.005)
    assert jax.jvp(first_variance, (jnp.zeros(()),), (jnp.ones(()),))[1] == pytest.approx(1)


def test_an_ode_needs_no_jacobian_of_its_drift():
    """A body falls from rest against a drag of |v| v, where the norm has no derivative."""
    model = cdf.Model(
        lambda t, x, u, p: jnp.array([0.0, 1]) - jnp.linalg.norm(x) * x,
        *(0.0, lambda t, x, u, p: x[1], 1, cdf.Gaussian([0, 0], 0)),
    )
    np.testing.assert_allclose(cdf.filter(model, EKF, DATA).mean[:, 1], np.tanh(TS), atol=1e-6)

"""The measured data sets for fitting. The overflowing tanks are fitted in their notebook."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import Linear, discretise
from numpyro.distributions import LogNormal, TruncatedNormal

import cdfilter_jax as cdf
from cdfilter_jax.examples import load_cascaded_tanks, load_test_house

# Ro, Ri, Cw, Ci, σw, σv and x0.
PUBLISHED = np.array([0.017593, 0.001984, 169.597112, 18.946350, 0.521344, 0.034325, 26.594539])


def exact_log_likelihood(values, us, ys):
    ro, ri, cw, ci, sigma_w, sigma_v, x0 = values
    a = np.array([[-(1 / ro + 1 / ri) / cw, 1 / ri / cw], [1 / ri / ci, -1 / ri / ci]])
    parts = [
        discretise(Linear(a, np.array(b), np.array([[sigma_w], [0]]), *[None] * 5), 1 / 48, False)
        for b in ([1 / ro / cw, 0], [0, 1 / ci])
    ]
    transition, noise = parts[0][0], parts[0][3]
    step, ramp = (np.column_stack([part[i] for part in parts]) for i in (1, 2))
    mean, cov, log_likelihood = np.array([x0, 26.7]), 0.01 * np.eye(2), 0
    for k, y in enumerate(ys):
        if k:
            mean = transition @ mean + step @ us[k - 1] + ramp @ (us[k] - us[k - 1])
            cov = transition @ cov @ transition.T + noise
        e, s = y - mean[1], cov[1, 1] + sigma_v**2
        mean, cov = mean + cov[1] * e / s, cov - np.outer(cov[1], cov[1]) / s
        log_likelihood -= (np.log(2 * np.pi * s) + e**2 / s) / 2
    return log_likelihood


def drift(t, x, u, p):
    ro, ri, cw, ci = p[:4]
    inward = (x[0] - x[1]) / ri
    return [((u[0] - x[0]) / ro - inward) / cw, (inward + u[1]) / ci]


@pytest.mark.slow
def test_the_test_house_from_starts_far_off(data_file):
    """pySIP's standard errors are 2 to 7% above the exact Hessian's, which is differenced here."""
    data_file("armadillo.csv")
    table = {name: column[:-1] for name, column in load_test_house().items()}
    us, ys = np.column_stack([table["T_ext"], table["P_hea"]]), table["T_int"]
    model = cdf.Model(
        drift,
        lambda t, x, u, p: jnp.array([p[4], 0]),
        lambda t, x, u, p: x[1],
        lambda t, x, u, p: p[5] ** 2,
        lambda p: cdf.Gaussian(jnp.array([p[6], 26.7]), 0.01),
        cdf.Free(PUBLISHED * [3, 0.5, 0.4, 2.5, 1 / 3, 3, 0.5], lower=0),
    )
    data = cdf.Data(table["Time"] / 86400, ys, us, hold="linear")
    far = PUBLISHED * [0.1, 10, 10, 0.1, 10, 0.1, 1.1]
    fit = cdf.fit(model, cdf.EKF(), data, starts=[far], progress=False)
    np.testing.assert_allclose([x[-1] for x in fit.history], 331.057569, atol=5e-6, rtol=0)
    np.testing.assert_allclose(fit.params, PUBLISHED, rtol=5e-4)

    def bend(a, b):
        corners = [
            exact_log_likelihood(PUBLISHED + x, us, ys) for x in (a + b, -a - b, a - b, b - a)
        ]
        return (sum(corners[2:]) - sum(corners[:2])) / 4

    steps = np.diag(1e-4 * PUBLISHED)
    errors = np.diag(np.linalg.inv([[bend(a, b) for a in steps] for b in steps])) ** 0.5
    np.testing.assert_allclose(fit.std_error, errors * np.diag(steps), rtol=1e-3)


def test_the_cascaded_tanks_have_their_published_shape(data_file):
    data_file("cascaded_tanks.csv")
    table = load_cascaded_tanks()
    assert {x.shape for x in table.values()} == {(1024,)}
    assert (table["time"][1], table["yEst"].max(), table["yVal"].max()) == (4, 10, 10)


def pelts(t, x, u, p):
    alpha, beta, gamma, delta = p["rates"]
    return [alpha - beta * jnp.exp(x[1]), delta * jnp.exp(x[0]) - gamma]


@pytest.mark.slow
@pytest.mark.optimised
def test_no_chain_stays_behind_on_lynx_and_hare(data_file):
    """The means are from Carpenter's case study for Stan. Key 0 starts a chain in a poor mode."""
    table = np.loadtxt(data_file("lynx_hare.csv"), delimiter=",", skiprows=3)
    centres, widths = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    params = {
        "rates": cdf.Free([0.5, 0.03, 0.8, 0.03], prior=TruncatedNormal(centres, widths, low=0.0)),
        "start": cdf.Free([30.0, 4.0], prior=LogNormal(np.log(10), 1.0)),
        "sigma": cdf.Free([0.3, 0.3], prior=LogNormal(-1.0, 1.0)),
    }
    model = cdf.Model(
        pelts,
        0,
        lambda t, x, u, p: x,
        lambda t, x, u, p: p["sigma"] ** 2,
        lambda p: cdf.Gaussian(jnp.log(p["start"]), 0),
        params,
    )
    data = cdf.Data(table[:, 0] - 1900, np.log(table[:, [2, 1]]))
    found = cdf.posterior(model, cdf.EKF(), data, key=jax.random.key(0), progress=False)
    assert found.converged
    np.testing.assert_allclose(found.draws["rates"].mean((0, 1)), [0.55, 0.028, 0.8, 0.024], 0.04)
    np.testing.assert_allclose(found.draws["sigma"].mean((0, 1)), 0.25, 0.04)

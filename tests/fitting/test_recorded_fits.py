"""The measured data sets for fitting. The overflowing tanks are fitted in their notebook."""

import jax.numpy as jnp
import numpy as np
import pytest
from linear import Linear, discretise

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

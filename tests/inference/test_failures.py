"""What a failed run says, and what its derivatives are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, only, over

import cdfilter_jax as cdf

NAN, EULER = np.nan, cdf.Euler(2)


def drag(t, x, u, p):
    return jnp.array([0, -9.81]) - 0.1 * jnp.linalg.norm(x) * x


def first(t, x, u, p):
    return x[0]


@over(only("EKF", "UKF") | {"Euler": cdf.EKF(solver=EULER)})
def test_a_drift_with_no_derivative_at_rest(method):
    """v = -√(g / c) tanh(√(g c) t)."""
    model = cdf.Model(drag, 0, first, 1, cdf.Gaussian([0, 0], 1e-8))
    data = cdf.Data([0, 1], [NAN, NAN])
    if isinstance(method, cdf.EKF):
        with pytest.raises(cdf.FilterError, match="Jacobian of `drift`(?s:.*)`norm`.*zero.*`UKF`"):
            cdf.filter(model, method, data)
    else:
        assert cdf.filter(model, method, data).mean[1, 1] == pytest.approx(-7.5032, abs=1e-4)


def fragile(p):
    """Each entry breaks one part where it is negative, behind a `where` that hides it from AD."""

    def broken(index, value):
        return jnp.where(p[index] < 0, NAN, value)

    return cdf.Model(
        lambda t, x, u, _: broken(0, -x),
        1,
        lambda t, x, u, _: broken(1, x),
        lambda t, x, u, _: broken(2, 1.0) * p[4],
        lambda _: cdf.Gaussian(broken(3, 0.0), 1),
    )


def assert_void_where_failed(function, causes):
    run = jax.jit(
        lambda p: (jax.grad(function)(p), jax.jvp(function, (p,), (1 - np.eye(5)[4],))[1])
    )
    assert np.isfinite(np.append(*run(np.ones(5)))).all()
    for cause in causes:
        gradient, derivative = run(1 - 2 * np.eye(5)[cause])
        assert np.isnan([gradient[cause], derivative]).all()


@over({"EKF": cdf.EKF(), "ParticleFilter": cdf.ParticleFilter(8)})
def test_the_gradient_of_a_failed_filter_is_nan(method):
    method, data = dataclasses.replace(method, solver=EULER), cdf.Data([0, 1], [1, 2])
    assert_void_where_failed(
        lambda p: cdf.filter(fragile(p), method, data, key=KEY).log_likelihood, range(5)
    )


EKF = cdf.EKF(solver=EULER)
FUNCTIONS = {
    "smooth": lambda model: cdf.smooth(model, EKF, cdf.Data([0, 1], [1, 2])).mean[0, 0],
    "forecast": lambda model: cdf.forecast(model, EKF, cdf.init(model, EKF, 0), [1]).mean[0, 0],
    "simulate": lambda model: cdf.simulate(model, [0, 1], key=KEY, solver=EULER).xs[1, 0],
    "online": lambda model: (
        cdf.update(model, EKF, cdf.predict(model, EKF, cdf.init(model, EKF, 0), 1), 1)[
            1
        ].log_likelihood
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_gradient_of_a_failed_smoother_forecast_or_simulation_is_nan(name):
    assert_void_where_failed(lambda p: FUNCTIONS[name](fragile(p)), range(4))


@pytest.mark.slow
def test_a_failed_run_has_a_nan_hessian_while_the_good_runs_of_its_batch_keep_theirs():
    def log_likelihood(p):
        return cdf.filter(fragile(p), EKF, cdf.Data([0], [0])).log_likelihood

    good, bad = jax.jit(jax.vmap(jax.hessian(log_likelihood)))(
        np.array([[1.0] * 5, [1, -1, 1, 1, 1]])
    )
    assert good[4, 4] == pytest.approx(1 / 8)  # of -log(1 + R) / 2
    assert np.isnan(bad).all()

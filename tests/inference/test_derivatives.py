import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import (
    COUNT,
    KEY,
    OSCILLATOR,
    TS,
    US,
    YS,
    central_difference,
    kalman,
    model_of,
    only,
    over,
    slow,
)

import cdfilter_jax as cdf


def scaled(s):
    """The oscillator, with its dynamics, its noises and its prior each scaled by 1 + s[i]."""
    p = OSCILLATOR
    return p._replace(
        a=p.a * (1 + s[0]), g=p.g * (1 + s[1]), r=p.r * (1 + s[2]), cov=p.cov * (1 + s[3])
    )


def exact_score(method):
    def along(direction):
        return central_difference(
            lambda h: kalman(scaled(h * direction), method=method).log_likelihood
        )

    return np.array([along(direction) for direction in np.eye(4)])


def log_likelihood(s, method):
    return cdf.log_likelihood(model_of(scaled(s)), method, cdf.Data(TS, YS, US), key=KEY)


@over(only("AugmentedUKF", "EnKF", "ParticleFilter"))
def test_the_gradient_through_the_default_solver_is_the_exact_score(method):
    """Of each of its schemes. The particles are resampled, which must not bias the score."""
    gradient = jax.jit(jax.grad(log_likelihood))(jnp.zeros(4), method)
    atol = 5 / np.sqrt(COUNT / 4) if method.draws else 1e-5
    np.testing.assert_allclose(gradient, exact_score(method), atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "places"),
    [(cdf.EKF(), [0.0, 40.0]), (cdf.EKF(square_root=True, solver=cdf.RK4(100)), [0.0, 0.5])],
    ids=["solved exactly", "factors"],
)
def test_second_derivatives_of_a_linear_model_hold_under_vmap(method, places):
    way, step = np.array([1.0, -1, 1, 1]), 1e-3
    exact = [
        np.diff([kalman(scaled((s + x) * way)).log_likelihood for x in (-step, 0, step)], 2)
        for s in places
    ]
    curvature = jax.hessian(lambda s: log_likelihood(s * way, method))
    found = jax.jit(jax.vmap(curvature))(np.array(places))
    np.testing.assert_allclose(found, np.ravel(exact) / step**2, rtol=1e-4)


def pendulum(p):
    return cdf.Model(
        drift=lambda t, x, u, p: jnp.array([x[1], -p * jnp.sin(x[0]) + u]),
        diffusion=lambda t, x, u, p: 0.2 * p * jnp.array([[0.0], [2 + jnp.cos(x[0])]]),
        measurement=lambda t, x, u, p: jnp.sin(x[0]),
        measurement_cov=lambda t, x, u, p: 0.3 * p + 0.1 * x[1] ** 2,
        prior=lambda p: cdf.Gaussian(jnp.array([0.5 * p, 0.0]), 0.2 * p),
        params=p,
    )


EULER = cdf.Euler(20)


@pytest.mark.parametrize(
    "method",
    [
        cdf.EKF(solver=EULER),
        slow(cdf.UKF(solver=EULER, square_root=True)),
        slow(cdf.AugmentedUKF(solver=EULER)),
        slow(cdf.EnKF(30, solver=EULER)),
        slow(cdf.ParticleFilter(30, solver=EULER, resample_below=0)),  # resampling is not smooth
    ],
    ids=lambda method: method.label,
)
def test_gradients_of_a_nonlinear_model_equal_finite_differences(method):
    @jax.jit
    @jax.value_and_grad
    def loss(p):
        data = cdf.Data(TS * p, YS[:, 0] + p, US * p)
        estimate = cdf.filter(pendulum(p), method, data, key=KEY)
        return estimate.log_likelihood + estimate.mean.sum() + estimate.std.sum()

    assert loss(1.0)[1] == pytest.approx(
        central_difference(lambda h: float(loss(1 + h)[0])), rel=1e-6
    )


def test_a_second_derivative_passes_through_fixed_steps():
    """Three Euler steps of x' = -k x give x = (1 - k / 3)³, whose second derivative is 4/9 at 1."""

    def end(k):
        prior, method = cdf.Gaussian(1, 1), cdf.EKF(solver=cdf.Euler(3))
        model = cdf.Model(lambda t, x, u, p: -p * x, 0, lambda t, x, u, p: x, 1, prior, k)
        return cdf.predict(model, method, cdf.init(model, method, 0), 1).mean[0]

    assert jax.jit(jax.hessian(end))(1.0) == pytest.approx(4 / 9)


@pytest.mark.slow
def test_forward_mode_passes_through_simulate_and_the_online_steps():
    def outputs(p):
        model, method = pendulum(p), cdf.EKF()
        ys = cdf.simulate(model, TS, US, key=KEY, solver=EULER).ys
        state = cdf.predict(model, method, cdf.init(model, method, 0.0), 0.5, 1.0)
        state, info = cdf.update(model, method, state, ys[-1], 0.0)
        return jnp.append(state.mean, info.log_likelihood)

    both = jax.jit(lambda p: jax.jvp(outputs, (p,), (1.0,)))
    np.testing.assert_allclose(
        both(1.0)[1], central_difference(lambda h: both(1 + h)[0]), rtol=1e-5
    )


@pytest.mark.slow
def test_a_rejected_step_that_was_nan_stays_out_of_a_batch_of_gradients():
    """x' = -k √x from 1 gives x = (1 - k t / 2)². A full stride overshoots below zero."""

    def end(k):
        prior = cdf.Gaussian(1.0, 0.0)
        model = cdf.Model(lambda t, x, u, p: -p * jnp.sqrt(x), 0, lambda t, x, u, p: x, 1, prior, k)
        return cdf.filter(model, cdf.EKF(), cdf.Data([0, 1], [np.nan] * 2)).mean[1, 0]

    rates = np.array([0.1, 1.9, 2.5])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(end)))(rates)
    np.testing.assert_allclose(values[:2], (1 - rates[:2] / 2) ** 2, rtol=1e-5)
    np.testing.assert_allclose(gradients[:2], -(1 - rates[:2] / 2), rtol=1e-5)
    assert np.isnan([values[2], gradients[2]]).all()  # that tank runs dry


@pytest.mark.slow
def test_a_whole_model_is_an_argument_of_jit_and_grad():
    """With prior variance s and y = 0, the log-likelihood is -log(2π (s + R)) / 2 a channel."""
    model = cdf.Model(lambda t, x, u, p: 0 * x, 0, lambda t, x, u, p: x, 1, cdf.Gaussian([0, 0], 1))

    def loss(model, method, data):
        return cdf.filter(model, method, data).log_likelihood

    gradient = jax.jit(jax.grad(loss))(model, cdf.UKF(solver=cdf.Euler(1)), cdf.Data([0], [[0, 0]]))
    assert gradient.prior.cov == pytest.approx(-0.5)
    assert gradient.measurement_cov == pytest.approx(-0.5)


@pytest.mark.slow
@over(only("EKF", "UKF", "EKF-root"))
def test_gradients_hold_where_variances_are_zero(method):
    """A known start, an exact sensor, and one noise, which reaches x₀ only once s[0] is not 0.

    s[1] and s[2] add variance to the prior and the sensor, so their differences are one-sided.
    """

    def system(s, xp):
        a = xp.array([[-0.5, s[0]], [0.3, -1.0 + s[3]]])
        r, cov = xp.array([[0.5, 0.0], [0.0, s[2]]]), s[1] * np.array([[1, 0.5], [0.5, 2]])
        return OSCILLATOR._replace(a=a, g=np.array([[0.0], [0.7]]), r=r, cov=cov)

    ys = YS.copy()
    ys[0, 1] = np.nan  # an exact sensor may not measure what is certain
    steps = dataclasses.replace(method, solver=cdf.RK4(50))

    def log_likelihood(s):
        return cdf.log_likelihood(model_of(system(s, jnp)), steps, cdf.Data(TS, ys, US))

    def exact(s):
        return kalman(system(s, np), ys=ys).log_likelihood

    h = 1e-6
    expected = [
        (4 * exact(h * e) - exact(2 * h * e) - 3 * exact(0 * e)) / (2 * h) for e in np.eye(4)
    ]
    found = jax.jit(jax.grad(log_likelihood))(jnp.zeros(4))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
@over(
    {"EKF": cdf.EKF(solver=EULER), "UKF": cdf.UKF(solver=EULER), "EnKF": cdf.EnKF(30, solver=EULER)}
)
def test_gradients_hold_at_a_bound_under_a_root(method):
    """The tank runs dry, and the measurements below zero keep pulling it onto its bound."""

    @jax.jit
    @jax.value_and_grad
    def loss(k):
        drift, prior = lambda t, x, u, p: u - p * jnp.sqrt(x), cdf.Gaussian(0.1, 0.01)
        model = cdf.Model(drift, 0.1, lambda t, x, u, p: x, 0.01, prior, k, bounds=(0, np.inf))
        data = cdf.Data([0, 1, 2, 3], [0.1, -0.2, -0.1, 0.3], [0.0, 0.0, 0.5, 0.0])
        return cdf.log_likelihood(model, method, data, key=KEY)

    assert loss(0.5)[1] == pytest.approx(
        central_difference(lambda h: float(loss(0.5 + h)[0]), 1e-7), rel=1e-5
    )

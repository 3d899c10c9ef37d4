"""Maps in discrete time, against the joint Gaussian posterior and filters in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
from linear import KEY, OSCILLATOR, TS, US, YS, assert_matches, kalman, over, tolerance
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal, norm

import cdfilter_jax as cdf

DATA = cdf.Data(TS, YS, US)
ALL = linear.KINDS | {"parallel": cdf.EKF(parallel=True), "MHE": cdf.MHE(2)}


def transition(t, x, u, p, dt):
    return p.a @ x + p.b * u * dt


def bent(t, x, u, p, dt):
    """The tiny term keeps the map from counting as linear."""
    return transition(t, x, u, p, dt) + 1e-30 * jnp.sin(x) ** 3


def cov(t, x, u, p, dt):
    return p.g @ p.g.T * dt


def map_of(p, transition=transition, **options):
    sensors = linear.measurement, linear.measurement_cov, linear.prior
    return cdf.Model(None, None, *sensors, p, dynamics=cdf.Discrete(transition, cov), **options)


def one_step(p, gap, _):
    return (p.a if gap else np.eye(2)), p.b * gap, 0 * p.b, p.g @ p.g.T * gap


def random_maps():
    """Each Q is singular, and so is the last map."""
    rng = np.random.default_rng(0)
    maps = [0.5 * rng.normal(size=(2, 2)) for _ in range(3)] + [np.array([[0.5, 1], [0, 0]])]
    return [OSCILLATOR._replace(a=a, g=0.5 * rng.normal(size=(2, 1))) for a in maps]


def scalar_map(transition, cov=0.0, prior=(1.0, 0.0), **options):
    fields = {"measurement": lambda t, x, u, p: x[0], "measurement_cov": 1.0} | options
    return cdf.Model(dynamics=cdf.Discrete(transition, cov), prior=cdf.Gaussian(*prior), **fields)


def assert_smooths_exactly(method, transition):
    for p in random_maps():
        found = cdf.smooth(map_of(p, transition), method, DATA, key=KEY)
        exact = linear.posterior(p, discretise=one_step)
        linear.assert_smoothed(found, exact, tolerance(method))
        expected = kalman(p, discretise=one_step).log_likelihood
        assert found.log_likelihood == pytest.approx(expected, abs=tolerance(method))


@over(ALL, quick=["EKF"])
def test_smoothing_a_linear_map_gives_the_joint_posterior(method):
    assert_smooths_exactly(method, transition)


@over(linear.only("EKF", "UKF-root", "AugmentedUKF"), quick=[])
def test_each_rule_is_exact_on_a_map_that_is_not_known_to_be_linear(method):
    assert not cdf.explain(map_of(OSCILLATOR, bent), method, DATA).exact
    assert_smooths_exactly(method, bent)


def test_a_linear_map_takes_the_linear_path():
    model = map_of(p := random_maps()[0])
    assert cdf.explain(model, cdf.EKF(), DATA).exact
    assert_matches(cdf.filter(model, cdf.EKF(), DATA), kalman(p, discretise=one_step), 1e-10)
    with pytest.raises(ValueError, match="the transition is not affine"):
        cdf.filter(map_of(p, bent), cdf.EKF(parallel=True), DATA)


@pytest.mark.slow
@pytest.mark.parametrize("changing", [False, True])
def test_a_large_map_settles_only_if_it_does_not_change_in_time(changing):
    ts, ys, n = np.arange(80.0), np.random.default_rng(0).normal(size=(80, 12)), 12

    def gain(t):
        return jnp.where(t < 60, 0.5, 0.9) if changing else 0.5

    model = scalar_map(lambda t, x, u, p, dt: gain(t) * x, 0.3, (np.zeros(n), 1.0))
    model = dataclasses.replace(model, measurement=lambda t, x, u, p: x)
    mean, variance, expected = np.zeros(n), 1.0, 0
    for t, y in zip(ts, ys, strict=True):
        expected += norm.logpdf(y, mean, np.sqrt(variance + 1)).sum()
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        mean, variance = float(gain(t)) * mean, float(gain(t)) ** 2 * variance + 0.3
    assert cdf.log_likelihood(model, cdf.EKF(), cdf.Data(ts, ys)) == pytest.approx(expected)


def test_the_ekf_on_a_nonlinear_map_and_its_gradient_equal_numpy_s():
    """At the first row dt is 0, where this map has no value and its Q no derivative."""
    ts, ys = np.array([0, 0.5, 0.5, 1.5, 2]), np.array([0.3, 0.9, 1.1, np.nan, 0.2])

    def expected(a):
        m, P, total = 1.0, 0.5, 0
        for t, dt, y in zip(np.append(0, ts), np.diff(ts, prepend=0), ys, strict=False):
            if dt:
                Q = np.sqrt(a * dt) * (1 + m**2)
                m, P = a * np.sin(m) / dt + t, (a * np.cos(m) / dt) ** 2 * P + Q
            if not np.isnan(y):
                total += norm.logpdf(y, m, np.sqrt(P + 1))
                m, P = m + P / (P + 1) * (y - m), P / (P + 1)
        return total

    def ours(a):
        model = scalar_map(
            lambda t, x, u, p, dt: p * jnp.sin(x) / dt + t,
            lambda t, x, u, p, dt: jnp.sqrt(p * dt) * (1 + x**2),
            (1.0, 0.5),
            params=a,
        )
        return cdf.log_likelihood(model, cdf.EKF(), cdf.Data(ts, ys))

    slope = linear.central_difference(lambda h: expected(0.7 + h))
    assert jax.value_and_grad(ours)(0.7) == pytest.approx((expected(0.7), slope), rel=1e-7)


@over(linear.only("UKF", "ParticleFilter"), quick=[])
def test_noise_that_depends_on_the_state_is_averaged(method):
    model = scalar_map(lambda t, x, u, p, dt: x / 2, lambda t, x, u, p, dt: x**2 / 4, (1.0, 1.0))
    found = cdf.filter(model, method, cdf.Data([0, 1], [np.nan] * 2), key=KEY)
    assert found.cov[1, 0, 0] == pytest.approx(1 / 4 + 2 / 4, abs=tolerance(method))


@pytest.mark.slow
def test_the_online_steps_keep_a_map_s_inputs_for_a_late_measurement():
    model, method = map_of(p := random_maps()[1]), cdf.EKF()
    state = cdf.init(model, method, TS[0], history=4, u=US[0])
    state = cdf.predict(model, method, state, TS[1], US[0])
    for row in 1, 0:
        state, _ = cdf.update(model, method, state, YS[row], US[row], t=TS[row])
    np.testing.assert_allclose(state.mean, kalman(p, discretise=one_step).mean[1], atol=1e-10)


@pytest.mark.slow
def test_a_population_of_maps_with_doses_has_its_closed_form():
    """A certain state halves, and gains the subject's effect. A dose of 2 follows the first row."""
    model = scalar_map(
        lambda t, x, u, p, dt: x / 2 + p, jump=lambda t, x, u, p, dose: x + dose, params=0.0
    )
    population = cdf.Population(model, lambda p, eta, c: eta[0], effects_cov=[0.3])
    record = cdf.Data([0, 1, 2], [1.2, 2.0, 1.1], events=[2, np.nan, np.nan])
    cov = np.eye(3) + 0.3 * np.outer([0, 1, 1.5], [0, 1, 1.5])
    expected = multivariate_normal.logpdf([1.2, 2.0, 1.1], [1, 1.5, 0.75], cov)
    assert cdf.log_likelihood(population, cdf.EKF(), [record]) == pytest.approx(expected)


@pytest.mark.slow
def test_a_map_turns_the_errors_of_an_attitude():
    turn, level = Rotation.from_rotvec([0.3, -1.0, 0.6]), np.eye(4)[0]
    step = turn.as_quat(scalar_first=True)
    model = scalar_map(
        lambda t, x, u, p, dt: cdf.quaternion.multiply(x, step),
        1e-4 / 4,
        (level, np.array([0, 1e-4, 4e-4, 9e-4]) / 4),
        measurement=lambda t, x, u, p: cdf.quaternion.error(x, step),
        quaternions=[0],
    )
    found = cdf.filter(model, cdf.EKF(), cdf.Data([0, 1], np.full((2, 3), np.nan)))
    expected = turn.as_matrix().T @ np.diag([1e-4, 4e-4, 9e-4]) @ turn.as_matrix()
    np.testing.assert_allclose(found.mean[1], step, atol=1e-12)
    np.testing.assert_allclose(found.innovation_cov[1], expected + 1.0001 * np.eye(3), atol=1e-12)


@pytest.mark.slow
def test_a_map_sees_its_algebraic_states_and_keeps_its_bounds():
    model = scalar_map(
        lambda t, x, u, p, dt: x[1] + 1,
        0.5,
        ([1.0, 0.0], 0.1),
        algebraic=lambda t, x, u, p: x[1] - 2 * x[0],
        bounds=([0, 0], [6, 100]),
    )
    found = cdf.filter(model, cdf.EKF(), cdf.Data([0, 1, 2], [np.nan] * 3))
    np.testing.assert_allclose(found.mean, [[1, 2], [3, 6], [6, 12]])
    np.testing.assert_allclose(found.cov[1], 0.9 * np.array([[1, 2], [2, 4]]))


@over({"EKF": cdf.EKF(), "ParticleFilter": cdf.ParticleFilter(10)}, quick=["EKF"])
def test_a_bad_step_or_covariance_is_named(method):
    """The negative Q is so small that P + Q would pass for a covariance."""
    model = scalar_map(
        lambda t, x, u, p, dt: x + jnp.log(p[0]), lambda t, x, u, p, dt: p[1], (0.0, 9.0)
    )
    data = cdf.Data([0, 1], [np.nan, 0])
    for params, cause in [([-1.0, 1.0], "`transition`"), ([1.0, -1e-3], "`cov` of `Discrete`")]:
        with pytest.raises(cdf.FilterError, match=f"{cause}.*between rows 0 and 1"):
            cdf.filter(dataclasses.replace(model, params=params), method, data, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_a_state_s_own_time_adds_no_step(double):
    with jax.enable_x64(double):
        model, method = scalar_map(lambda t, x, u, p, dt: x + 1, prior=(0, 0)), cdf.EKF()
        state = cdf.init(model, method, 0.0)
        stay = jax.jit(lambda state: cdf.predict(model, method, state, state.t))
        for steps in range(1, 11):
            state = cdf.predict(model, method, state, dt=0.1)
            assert cdf.predict(model, method, state, state.t).mean == stay(state).mean == steps
            ahead = cdf.forecast(model, method, state, [state.t, 9])
            assert ahead.mean.ravel().tolist() == [steps, steps + 1]


def test_arguments_that_have_no_meaning_for_a_map_are_refused():
    model, data = scalar_map(lambda t, x, u, p, dt: x), cdf.Data([0, 1], [0, 0])
    with pytest.raises(ValueError, match="`drift` cannot be given together with `dynamics`"):
        dataclasses.replace(model, drift=lambda t, x, u, p: x)
    with pytest.raises(TypeError, match="needs `drift`, or `dynamics`"):
        dataclasses.replace(model, dynamics=None)
    with pytest.raises(ValueError, match="`breakpoints` have no meaning"):
        dataclasses.replace(model, breakpoints=0.5)
    with pytest.raises(TypeError, match=r"`transition` must be a callable \(t, x, u, p, dt\)"):
        cdf.Discrete(lambda t, x, u, p: x)
    with pytest.raises(ValueError, match="`solver` has no meaning for `Discrete`"):
        cdf.filter(model, cdf.EKF(solver=cdf.Euler(1)), data)
    with pytest.raises(ValueError, match="`solver` has no meaning for `Discrete`"):
        cdf.simulate(model, [0, 1], key=KEY, solver=cdf.RK4(1))
    with pytest.raises(ValueError, match=r"`transition` must return shape \(1,\)"):
        cdf.filter(scalar_map(lambda t, x, u, p, dt: jnp.tile(x, 2)), cdf.EKF(), data)
    with pytest.raises(ValueError, match="`cov` must be a scalar or have shape"):
        cdf.filter(scalar_map(lambda t, x, u, p, dt: x, np.eye(2)), cdf.EKF(), data)

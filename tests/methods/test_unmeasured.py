"""What is not measured, or is certain, puts no NaN into a result or a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import poisson
from linear import KEY, central_difference, only, over
from scipy import stats

import cdfilter_jax as cdf

NAN, STEPS = np.nan, cdf.RK4(20)
METHODS = {
    "EKF": cdf.EKF(solver=STEPS),
    "UKF-root": cdf.UKF(solver=STEPS, square_root=True),
    "AugmentedUKF": cdf.AugmentedUKF(solver=STEPS),
    "EKF-iterated": cdf.EKF(solver=STEPS, iterations=2),
    "EnKF": cdf.EnKF(8, solver=STEPS),
    "ParticleFilter": cdf.ParticleFilter(8, solver=STEPS),
    "MHE": cdf.MHE(2, solver=STEPS),
}


def dosed(rate, measurement, cov, p, **options):
    """An amount that starts at exactly 0, and has no noise."""
    return cdf.Model(
        lambda t, x, u, p: rate * x,
        0.0,
        measurement,
        cov,
        cdf.Gaussian(0, 0),
        p,
        jump=lambda t, x, u, p, dose: x + dose,
        **options,
    )


# Without any variance, every Gaussian filter takes the same steps.
@over(only("EKF", "EnKF", "ParticleFilter", "MHE", of=METHODS))
def test_an_infinite_h_where_nothing_is_measured_leaves_the_gradient_finite(method):
    data = cdf.Data([0, 1, 2], [NAN, 1.9, 1.4], events=[10, NAN, NAN])

    def log_likelihood(volume):
        model = dosed(-0.4, lambda t, x, u, p: jnp.log(x / p), 0.04, volume)
        return cdf.log_likelihood(model, method, data, key=KEY)

    residuals = np.array([1.9, 1.4]) - np.log(25 * np.exp([-0.4, -0.8]))
    found = jax.jit(jax.grad(log_likelihood))(0.4)
    assert found == pytest.approx(-residuals.sum() / 0.04 / 0.4)  # 121.11


@over(only("EKF", "ParticleFilter", of=METHODS))
def test_no_count_where_none_is_expected_is_certain(method):
    counts, ts = np.array([0, 0, 0, 3, 7, 12]), np.arange(6)
    data = cdf.Data(ts, counts, events=np.where(ts == 2, 2, NAN))

    def log_likelihood(share):
        def mean(t, x, u, p):
            return p * x

        def density(t, x, u, p, y):
            return poisson.logpmf(y, p * x)

        model = dosed(0.6, mean, mean, share, measurement_log_density=density)
        return cdf.log_likelihood(model, method, data, key=KEY)

    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(1.0)
    assert value == pytest.approx(-5.638664, abs=1e-6)
    assert gradient == pytest.approx(22 - 2 * np.exp([0.6, 1.2, 1.8]).sum(), abs=1e-6)


def three_sensors(t, x, u, p):
    """The second state is 0 until it is dosed. Its root is measured all along, and its log not."""
    return jnp.array([p[0] * x[0], p[1] * jnp.log(x[1] / p[2]), x[0] + p[1] * jnp.sqrt(x[1])])


def two_states(p):
    return cdf.Model(
        lambda t, x, u, p: -p[4] * x * np.array([0.0, 1]),
        0.0,
        three_sensors,
        [0.3, 0.2, 0.5],
        cdf.Gaussian([0.5, 0], [1, 0]),
        p,
        jump=lambda t, x, u, p, dose: x.at[1].add(p[3] * dose),
    )


def joint_log_likelihood(p, ys):
    """The readings are linear in the first state, so they are jointly Gaussian."""
    since_dose, seen = np.arange(len(ys)) - 1, ~np.isnan(ys).ravel()
    amounts = np.where(since_dose > 0, 2 * p[3] * np.exp(-p[4] * since_dose), 0)
    with np.errstate(divide="ignore"):
        offsets = np.c_[0 * amounts, p[1] * np.log(amounts / p[2]), p[1] * np.sqrt(amounts)]
    slopes, noise = (np.tile(x, len(ys))[seen] for x in ([p[0], 0, 1], [0.3, 0.2, 0.5]))
    mean, cov = offsets.ravel()[seen] + 0.5 * slopes, np.outer(slopes, slopes) + np.diag(noise)
    return stats.multivariate_normal.logpdf(ys.ravel()[seen], mean, cov)


@pytest.mark.slow
@over(METHODS, quick=["EKF"])
def test_reverse_and_forward_derivatives_agree_whichever_channels_are_missing(method):
    def log_likelihood(p, ys):
        data = cdf.Data(np.arange(5), ys, events=[NAN, 2, NAN, NAN, NAN])
        return cdf.log_likelihood(two_states(p), method, data, key=KEY)

    reverse, forward = jax.jit(jax.grad(log_likelihood)), jax.jit(jax.jacfwd(log_likelihood))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        p, ys = rng.uniform(0.5, 2, 5) * [1, 1, 1, 1, 0.1], rng.normal(size=(5, 3))
        ys[:-1][rng.random((4, 3)) < 0.4], ys[:2, 1] = NAN, NAN
        gradient = np.asarray(reverse(p, ys))
        assert np.isfinite(gradient).all()
        if method.draws:
            np.testing.assert_allclose(gradient, forward(p, ys), atol=1e-9)
            continue
        exact = [
            central_difference(lambda h, p=p, e=e, ys=ys: joint_log_likelihood(p + h * e, ys))
            for e in np.eye(5)
        ]
        np.testing.assert_allclose(gradient, exact, atol=1e-6)
        if method == METHODS["EKF"]:  # the reverse pass is the one that a NaN can leak into
            np.testing.assert_allclose(forward(p, ys), exact, atol=1e-6)


@pytest.mark.slow
def test_the_hessian_passes_an_infinite_channel_that_is_not_measured():
    ys = np.array([[1, NAN, 0.5], [NAN] * 3, [0.2, 0.4, 1]])
    data, p = cdf.Data(np.arange(3), ys, events=[NAN, 2, NAN]), np.array([1.0, 0.7, 1.3, 0.9, 0.1])

    def exact(step):
        return joint_log_likelihood(p + step, ys)

    # On jax 0.10 a second derivative through the reverse pass is NaN here, as the manual says.
    inner = jax.jacfwd if jax.__version_info__ < (0, 11) else jax.grad
    found = jax.jacfwd(inner(lambda x: cdf.log_likelihood(two_states(p + x), METHODS["EKF"], data)))
    expected = (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8
    assert jax.jit(found)(0.0) == pytest.approx(expected, rel=1e-5)


def test_an_infinite_slope_in_a_state_that_is_uncertain_is_still_an_error():
    model = cdf.Model(
        lambda t, x, u, p: 0 * x,
        0.0,
        lambda t, x, u, p: jnp.linalg.norm(x[:2]),
        1.0,
        cdf.Gaussian([0, 0, 1], [1, 1, 0]),
    )
    with pytest.raises(cdf.FilterError, match="`measurement` or its Jacobian"):
        cdf.filter(model, METHODS["EKF"], cdf.Data([0], [1.0]))

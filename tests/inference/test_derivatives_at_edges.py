"""Derivatives at rest, at a bound, at a gap of zero and in a failed run, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, METHODS, over, slow
from scipy.integrate import simpson
from scipy.special import j0

import cdfilter_jax as cdf


def first(t, x, u, p):
    return x[0]


def last_mean(model, method, ts, us=None, hold="zero"):
    data = cdf.Data(ts, jnp.full(len(ts), jnp.nan), us, hold=hold)
    return cdf.filter(model, method, data, key=KEY).mean[-1]


def pendulum(t, x, u, p):
    return [x[1], p - jnp.sin(x[0])]


def angle_after(duration, push, method):
    model = cdf.Model(pendulum, 0, first, 1, cdf.Gaussian([0, 0], 0), push)
    return last_mean(model, method, jnp.array([0, duration]))[0]


@pytest.mark.parametrize("differentiate", [jax.grad, slow(jax.jacfwd)], ids=["grad", "jvp"])
def test_a_pendulum_at_rest_has_the_sensitivity_of_its_small_swings(differentiate):
    slope = jax.jit(differentiate(lambda push, duration: angle_after(duration, push, cdf.EKF())))
    for duration in 10.0, 100.0:
        assert slope(0.0, duration) == pytest.approx(1 - np.cos(duration), abs=2e-5)


@pytest.mark.slow
def test_a_pendulum_at_rest_has_the_right_hessian():
    """The angle is odd in the push, so that of its square is 2 (1 - cos T)²."""
    found = jax.jit(jax.hessian(lambda push: angle_after(10.0, push, cdf.EKF()) ** 2))(0.0)
    assert found == pytest.approx(2 * (1 - np.cos(10)) ** 2, rel=1e-4)


AT_REST = {
    "UKF-root": METHODS["UKF-root"],
    "AugmentedUKF": METHODS["AugmentedUKF"],
    "EnKF": cdf.EnKF(20),
    "stiff": cdf.EKF(solver=cdf.Adaptive(stiff=True)),
}


@over(AT_REST, quick=[])
def test_the_known_part_of_a_noisy_model_has_its_sensitivity_at_rest(method):
    """A random walk stands beside the pendulum. Heun's steps for paths are held to 10⁻⁴ each."""

    def angle(push):
        model = cdf.Model(
            lambda t, x, u, p: [*pendulum(t, x, u, p), 0],
            [0, 0, 1],
            first,
            1,
            cdf.Gaussian([0, 0, 0], [0, 0, 1]),
            push,
        )
        return last_mean(model, method, [0, 10])[0]

    error = 1e-3 if method.draws else 2e-5
    assert jax.jit(jax.jacfwd(angle))(0.0) == pytest.approx(1 - np.cos(10), abs=error)


@pytest.mark.slow
def test_imported_cases_have_their_effect_where_nobody_is_infected():
    """At first order I′ = imports + (β - γ) I, and all that enters I leaves S."""

    def infectious(imports):
        def rates(t, x, u, p):
            return [0.6 * x[0] * x[1] / 1000 + p * x[0] / 1000, 0.2 * x[1]]

        reactions = cdf.Reactions([[-1, 1], [0, -1]], rates)
        prior = cdf.Gaussian([1000, 0], 0)
        model = cdf.Model(None, None, first, 1, prior, imports, dynamics=reactions)
        return last_mean(model, cdf.EKF(), [0, 30])[1]

    assert jax.jit(jax.grad(infectious))(0.0) == pytest.approx(np.expm1(12) / 0.4, rel=1e-5)


@pytest.mark.slow
def test_a_fast_term_that_starts_from_zero_has_its_effect():
    """x₀ is a clock, so the effect of p on x₁ is the integral of cos(40 sin x₀) up to π."""

    def effect(strength):
        def drift(t, x, u, p):
            return [1, p * jnp.cos(40 * jnp.sin(x[0]))]

        model = cdf.Model(drift, 0, first, 1, cdf.Gaussian([0, 0], 0), strength)
        return last_mean(model, cdf.EKF(), [0, np.pi])[1]

    assert jax.jit(jax.grad(effect))(0.0) == pytest.approx(np.pi * j0(40), abs=1e-6)


BOUNDED = {
    "EKF": cdf.EKF(),
    "UKF-root": cdf.UKF(square_root=True, solver=cdf.RK4(4)),
    "AugmentedUKF": cdf.AugmentedUKF(solver=cdf.RK4(4)),
    "EnKF": cdf.EnKF(20, solver=cdf.RK4(4)),
}


@over(BOUNDED, quick=[])
def test_a_state_forgets_its_start_at_a_bound_and_follows_that_bound(method):
    """The inflow runs from -2 to 2. The tank is at its floor at t = 2, and then gains 2."""

    def level(start, floor):
        prior, bounds = cdf.Gaussian(start, 0.01), (floor, jnp.inf)
        model = cdf.Model(lambda t, x, u, p: u + 0 * x, 0, first, 1, prior, bounds=bounds)
        return last_mean(model, method, [0, 4], [-2.0, 2.0], "linear")[0]

    value, slopes = jax.jit(jax.value_and_grad(level, (0, 1)))(1.0, 0.0)
    np.testing.assert_allclose([value, *slopes], [2, 0, 1], atol=1e-5)


def test_a_state_on_its_bound_moves_with_that_bound():
    def level(rim):
        prior = cdf.Gaussian(0, 0)
        model = cdf.Model(lambda t, x, u, p: 1 + 0 * x, 0, first, 1, prior, bounds=(0, rim))
        return last_mean(model, cdf.EKF(solver=cdf.RK4(4)), [0, 4])[0]

    slope = jax.jit(jax.grad(level))
    assert (slope(2.0), slope(5.0)) == (1, 0)


FORCINGS = {
    "a sine of a ramp": lambda t, u: jnp.sin(u),
    "a saturating ramp": lambda t, u: u / (0.5 + u),
    "a wave inside another function": lambda t, u: jnp.exp(jnp.sin(50 * t)),
}


@pytest.mark.parametrize("name", [*list(FORCINGS)[:1], *map(slow, list(FORCINGS)[1:])])
def test_a_forcing_term_of_zero_has_its_effect_on_an_uncertain_state(name):
    """The input ramps from 0 to 40. The mean's derivative is the forcing's integral."""
    forcing = FORCINGS[name]

    def end(effect):
        drift = lambda t, x, u, p: p * forcing(t, u) - 0.1  # noqa: E731
        model = cdf.Model(drift, 0.1, first, 1, cdf.Gaussian([1.0], 1), effect)
        return last_mean(model, cdf.EKF(), jnp.array([0.0, 4]), jnp.array([0.0, 40]), "linear")[0]

    times = np.linspace(0, 4, 400_001)
    expected = simpson(forcing(times, 10 * times), x=times)
    assert jax.jit(jax.grad(end))(0.0) == pytest.approx(expected, rel=1e-5)


def decay(t, x, u, p):
    return -x


def bent_decay(t, x, u, p):
    return -x + 1e-30 * jnp.sin(x)


TIED = {
    "exact": (cdf.EKF(), decay),
    "default": (cdf.EKF(), bent_decay),
    "UKF-root": (cdf.UKF(square_root=True, solver=cdf.RK4(20)), bent_decay),
    "AugmentedUKF": (cdf.AugmentedUKF(), decay),
    "MHE": (cdf.MHE(2), decay),
}


@pytest.mark.parametrize("name", ["exact", *map(slow, list(TIED)[1:])])
def test_a_gap_of_zero_has_its_derivative(name):
    """Row 2 has the mean e⁻ᵗ and the variance (1 - e⁻²ᵗ) / 2, and row 3 ignores the lag."""
    method, drift = TIED[name]

    def moments(lag):
        data = cdf.Data(jnp.array([0, 1, 1 + lag, 2]), np.full(4, np.nan))
        found = cdf.filter(cdf.Model(drift, 1, first, 1, cdf.Gaussian(1, 0)), method, data)
        return found.mean[2:, 0], found.cov[1:3, 0, 0]

    means, (_, variance) = jax.jit(jax.jacfwd(moments))(0.0)
    np.testing.assert_allclose(means, [-np.exp(-1), 0], atol=1e-6)
    before = (1 - np.exp(-1)) ** 2 if name == "AugmentedUKF" else (1 - np.exp(-2)) / 2
    assert variance == pytest.approx(1 - 2 * before, abs=1e-6)


def test_infinite_slopes_never_cancel():
    def log_likelihood(offset, ys):
        model = cdf.Model(
            lambda t, x, u, p: 0 * x,
            0,
            lambda t, x, u, p: x + jnp.sqrt(p),
            1,
            cdf.Gaussian(0, 1e-6),
            offset,
        )
        return cdf.log_likelihood(model, cdf.EKF(), cdf.Data(np.arange(4), ys))

    slope = jax.jit(jax.grad(log_likelihood))
    for ys in [9, -0.1, -0.1, -0.1], [5, 5, -0.1, -0.1], [1, -1, 1, -0.5]:
        assert not slope(0.0, jnp.array(ys, float)) < np.inf


@pytest.mark.slow
def test_an_infinite_slope_in_the_drift_is_no_number():
    def end(rate):
        drift = lambda t, x, u, p: jnp.sqrt(p) * jnp.cos(t) - jnp.sin(x)  # noqa: E731
        return last_mean(cdf.Model(drift, 0, first, 1, cdf.Gaussian(0, 0), rate), cdf.EKF(), [0, 3])

    assert not np.isfinite(jax.jit(jax.jacfwd(end))(0.0)).any()


GOOD, BAD = [4, 3.8, 3.6], [-4, -4, -4]


def drained(rate, ys):
    drift = lambda t, x, u, p: -p * jnp.sqrt(x)  # noqa: E731
    model = cdf.Model(drift, 0.1, first, 0.01, cdf.Gaussian(4, 1), rate)
    return cdf.filter(model, cdf.EKF(solver=cdf.RK4(2)), cdf.Data([0, 1, 2], ys))


def masked_sum(rate, kept):
    runs = jax.vmap(lambda ys: drained(rate, ys))(jnp.array([GOOD, BAD], float))
    return jnp.where(runs.status.ok | kept, runs.log_likelihood, 0).sum()


@pytest.mark.parametrize("differentiate", [jax.grad, slow(jax.jacfwd)], ids=["grad", "jvp"])
def test_a_failed_run_adds_nothing_to_a_gradient_if_it_is_masked(differentiate):
    """The value is the good run's, from differences of a filter in NumPy."""
    slope = jax.jit(differentiate(masked_sum))
    assert slope(0.1, False) == pytest.approx(1.246351, abs=1e-6)
    assert np.isnan(slope(0.1, True))


@pytest.mark.slow
def test_a_failed_start_that_loses_a_maximum_adds_nothing_to_its_gradient():
    """The second rate empties the tank, and so leaves the root's domain."""

    def best(rates):
        values = jax.vmap(lambda rate: drained(rate, jnp.array(GOOD)).log_likelihood)(rates)
        return jnp.nanmax(values)

    found = jax.jit(jax.grad(best))(jnp.array([0.1, 50.0]))
    np.testing.assert_allclose(found, [1.246351, 0], atol=1e-6)


@pytest.mark.slow
def test_a_model_with_a_reverse_rule_of_its_own_keeps_its_gradient():
    """The filter cannot linearise such a function, but it can take one of the parameters alone."""
    square = jax.custom_vjp(lambda p: p**2)
    square.defvjp(lambda p: (p**2, p), lambda p, cotangent: (2 * p * cotangent,))

    def end(rate):
        model = cdf.Model(lambda t, x, u, p: -square(p) * x, 0, first, 1, cdf.Gaussian(1, 0), rate)
        return last_mean(model, cdf.UKF(solver=cdf.RK4(40)), [0, 1])[0]

    assert jax.jit(jax.grad(end))(1.0) == pytest.approx(-2 / np.e, rel=1e-6)

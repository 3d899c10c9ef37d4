"""States that are certain stay so, at a bound too, and reactions stop with their reactant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, METHODS, only, over

import cdfilter_jax as cdf

SMALL = only("EKF", "UKF", "UKF-root", "AugmentedUKF") | {
    "EnKF": cdf.EnKF(50),
    "ParticleFilter": cdf.ParticleFilter(50),
}


def second(t, x, u, p):
    return x[1]


def network(changes, rates, start, params=None, noise="diffusion", variance=1.0):
    reactions, prior = cdf.Reactions(changes, rates, noise=noise), cdf.Gaussian(start, 0)
    return cdf.Model(None, None, second, variance, prior, params, dynamics=reactions)


def unmeasured(model, method, end):
    return cdf.filter(model, method, cdf.Data([0.0, end], [np.nan, np.nan]), key=KEY)


def infections(t, x, u, p):
    return [p * x[0] * x[1] / 1000, 0.2 * x[1]]


@over(SMALL, quick=["UKF"])
def test_where_nobody_is_infected_nothing_happens(method):
    for beta in np.linspace(0.3, 0.9, 40):
        for days in 3, 30:
            found = unmeasured(
                network([[-1, 1], [0, -1]], infections, [1000, 0], beta), method, days
            )
            np.testing.assert_allclose(found.mean[-1], [1000, 0], rtol=1e-14, atol=0)
            np.testing.assert_allclose(found.std[-1], 0, atol=1e-11)


@over(only("EKF", "UKF", "EnKF", of=SMALL), quick=[])
def test_an_empty_tank_and_an_extinct_herd_stay_so(method):
    """One has a root at its bound, and the other would grow from any rounding error."""
    model = cdf.Model(
        lambda t, x, u, p: [-jnp.sqrt(x[0]), 3 * x[1] * (1 - x[1])],
        lambda t, x, u, p: jnp.diag(jnp.sqrt(x)),
        second,
        1,
        cdf.Gaussian([0, 0], 0),
        bounds=(0, jnp.inf),
    )
    found = unmeasured(model, method, 200)
    np.testing.assert_array_equal([found.mean[-1], found.std[-1]], 0)


def steady(t, x, u, p):
    return [p]


@pytest.mark.parametrize(
    ("name", "noise"),
    [
        ("EKF", "diffusion"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("EKF", "none"),
                ("UKF-root", "counts"),
                ("AugmentedUKF", "diffusion"),
                ("EnKF", "diffusion"),
                ("ParticleFilter", "none"),
            ]
        ),
    ],
)
def test_a_reaction_stops_when_its_reactant_is_gone(name, noise):
    found = unmeasured(network([[-1, 1]], steady, [40, 0], 10.0, noise), SMALL[name], 10)
    np.testing.assert_allclose(found.mean[-1], [0, 40], atol=1e-5)
    np.testing.assert_allclose(found.std[-1], 0, atol=1e-3)


@pytest.mark.slow
def test_a_chain_passes_on_no_more_than_arrives():
    """A → B at the rate 1 and 2 B → C at the rate 5, so B is empty from t = 1 on."""

    def state(start, end):
        rates = lambda t, x, u, p: [1.0, 5.0]  # noqa: E731
        model = network([[-1, 1, 0], [0, -2, 1]], rates, start, noise="none")
        return unmeasured(model, cdf.EKF(solver=cdf.RK4(50)), end).mean[-1]

    run = jax.jit(lambda end: (state(start, end), jax.jacfwd(state)(start, end)[2]))
    start = jnp.array([6.0, 9, 0])
    np.testing.assert_allclose(run(4.0), [[2, 0, 6.5], [0, 0.5, 1]], atol=1e-9)
    np.testing.assert_allclose(run(8.0), [[0, 0, 7.5], [0.5, 0.5, 1]], atol=1e-9)


@pytest.mark.slow
def test_a_reaction_of_two_reactants_stops_with_the_scarcer():
    model = network([[-1, -1, 1]], steady, [7, 3, 0], 2.0)
    np.testing.assert_allclose(unmeasured(model, cdf.EKF(), 5).mean[-1], [4, 0, 3], atol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_species_can_die_out():
    model = network([[-1, 1]], lambda t, x, u, p: [100 * x[0] / (x[0] + 10)], [400, 0])
    for seed in range(5):
        states = cdf.simulate(model, [0, 10], key=jax.random.key(seed)).xs
        np.testing.assert_allclose(states[-1], [0, 400], atol=1e-3)


def stages(t, x, u, p):
    flows = jnp.array([30 * x[0] * x[1], 20 * x[1], 57 * x[2], 57 * x[3], 57 * x[4]])
    return jnp.roll(flows, 1) - flows


@over(only("EKF", "EKF-root", of=METHODS), quick=[])
def test_noise_may_reach_a_certain_state_through_several_stages(method):
    """The value is that of the moment equations, by SciPy at a tight tolerance."""
    model = cdf.Model(
        stages,
        lambda t, x, u, p: 3 * x[0] * x[1] * jnp.array([[-1.0], [1], [0], [0], [0]]),
        second,
        1e-4,
        cdf.Gaussian([0.6, 0.4, 0, 0, 0], 0),
    )
    found = cdf.log_likelihood(model, method, cdf.Data([0, 1 / 12], [np.nan, 0.2]))
    assert found == pytest.approx(1.666063, abs=1e-6)


@pytest.mark.slow
def test_noise_may_pass_through_a_chain_of_integrators():
    """The k-th integral of a Wiener process has the variance t²ᵏ⁺¹ / ((2k + 1) k!²)."""
    model = cdf.Model(
        lambda t, x, u, p: jnp.append(0, x[:-1]) + 1e-30 * jnp.sin(x),
        np.eye(6)[:, :1],
        second,
        1,
        cdf.Gaussian(np.zeros(6), 0),
    )
    k = np.arange(6)
    expected = 2.0 ** (2 * k + 1) / ((2 * k + 1) * np.cumprod(np.maximum(k, 1)) ** 2)
    np.testing.assert_allclose(np.diag(unmeasured(model, cdf.EKF(), 2).cov[-1]), expected, 1e-5)


@pytest.mark.slow
def test_an_uncertain_state_on_its_bound_grows_like_any_other():
    """The rate vanishes on the bound, so nothing presses on it, and the variance is e²ʳᵗ."""
    for rate in np.linspace(0.1, 2, 20):
        model = cdf.Model(growth, 0, second, 1, cdf.Gaussian([0, 0], 1), rate, bounds=(0, jnp.inf))
        found = unmeasured(model, cdf.EKF(), 1)
        np.testing.assert_allclose(
            [found.mean[-1], found.std[-1]], [[0] * 2, [np.exp(rate)] * 2], 1e-6
        )


def growth(t, x, u, p):
    return (p + 2) * x - 2 * x

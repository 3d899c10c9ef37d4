"""Algebraic states, against a published solution and models from which they are eliminated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, only, over

import cdfilter_jax as cdf

DATA = cdf.Data(
    ts=[0, 0.5, 0.5, 1.2, 2, 3],
    ys=[0.9, np.nan, 1.3, 0.2, np.nan, 0.6],
    us=[0.3, -0.5, 1, 0, 2, 0.1],
    events=[np.nan, np.nan, 0.4, np.nan, np.nan, np.nan],
)


def drift(t, x, u, p):
    return jnp.array([x[1] - x[2], -x[0] - p * x[1]])


def eliminated_state(x, u, p):
    return jnp.append(x, jnp.arcsinh(p * x[0] + u))


def jump(t, x, u, p, kick):
    return x.at[1].add(kick * x[2])


def sensor(t, x, u, p):
    return x[2] + x[1]


WHOLE = cdf.Model(
    *(drift, 0.3, sensor, 0.05, cdf.Gaussian([0.5, 0.1, 9.0], [0.2, 0.1, 1e6]), 0.7),
    algebraic=lambda t, x, u, p: jnp.sinh(x[2]) - p * x[0] - u,
    jump=jump,
)
ELIMINATED = cdf.Model(
    lambda t, x, u, p: drift(t, eliminated_state(x, u, p), u, p),
    0.3,
    lambda t, x, u, p: sensor(t, eliminated_state(x, u, p), u, p),
    *(0.05, cdf.Gaussian([0.5, 0.1], [0.2, 0.1]), 0.7),
    jump=lambda t, x, u, p, kick: jump(t, eliminated_state(x, u, p), u, p, kick)[:2],
)
STEPS = cdf.Euler(3)  # each stage of a solver compiles a search for the root
METHODS = {
    "EKF": cdf.EKF(solver=STEPS),
    "UKF-root": cdf.UKF(square_root=True, solver=cdf.RK4(3)),
    "EnKF": cdf.EnKF(50, solver=STEPS),
    "ParticleFilter": cdf.ParticleFilter(500, solver=STEPS),
    "MHE": cdf.MHE(2, solver=STEPS),
}


def assert_consistent(xs):
    np.testing.assert_allclose(xs[:, 2], np.arcsinh(0.7 * xs[:, 0] + DATA.us), atol=1e-13)


@over(only("EKF", "UKF-root", "ParticleFilter", of=METHODS), quick=[])
def test_filters_and_smoothers_equal_those_of_the_eliminated_model(method):
    found, expected = (cdf.smooth(x, method, DATA, key=KEY) for x in (WHOLE, ELIMINATED))
    assert found.log_likelihood == pytest.approx(float(expected.log_likelihood), abs=1e-8)
    for ours, theirs in [
        (found, expected),
        (found.predicted, expected.predicted),
        (found.after_jump, expected.after_jump),
    ]:
        np.testing.assert_allclose(ours.mean[:, :2], theirs.mean, atol=1e-8)
        np.testing.assert_allclose(ours.cov[:, :2, :2], theirs.cov, atol=1e-8)
        assert_consistent(ours.mean)
    if not method.draws:
        slope = 0.7 / np.cosh(found.mean[:, 2])
        np.testing.assert_allclose(found.cov[:, 2, 2], slope**2 * found.cov[:, 0, 0], atol=1e-10)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_eliminated_model():
    def likelihood(p, model):
        return cdf.log_likelihood(dataclasses.replace(model, params=p), METHODS["EKF"], DATA)

    found, expected = (jax.jit(jax.grad(likelihood))(0.7, model) for model in (WHOLE, ELIMINATED))
    assert found == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.slow
def test_simulations_and_a_resumed_state_keep_the_equations(tmp_path):
    assert_consistent(cdf.simulate(WHOLE, DATA, key=KEY).xs)
    method = METHODS["EKF"]
    cdf.save_state(tmp_path / "state.npz", cdf.init(WHOLE, method, 0, u=0.3))
    state = cdf.load_state(tmp_path / "state.npz", WHOLE, method)
    assert_consistent(cdf.forecast(WHOLE, method, state, DATA.ts, DATA.us).mean)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, cdf.Adaptive(stiff=True, rtol=1e-8)])
def test_akzo_nobel_matches_the_published_solution(solver):
    """From the Test Set for IVP Solvers."""

    def kinetics(t, y, u, p):
        r1, r2 = 18.7 * y[0] ** 4 * jnp.sqrt(y[1]), 0.58 * y[2] * y[3]
        r3, r4 = 0.58 / 34.4 * y[0] * y[4], 0.09 * y[0] * y[3] ** 2
        r5, inflow = 0.42 * y[5] ** 2 * jnp.sqrt(y[1]), 3.3 * (0.9 / 737 - y[1])
        first = [-2 * r1 + r2 - r3 - r4, inflow - r1 / 2 - r4 - r5 / 2]
        return jnp.array([*first, r1 - r2 + r3, r3 - r2 - 2 * r4, r2 - r3 + r5])

    model = cdf.Model(
        *(
            kinetics,
            0,
            lambda t, y, u, p: y[0],
            1,
            cdf.Gaussian([0.444, 0.00123, 0, 0.007, 0, 0], 0),
        ),
        algebraic=lambda t, y, u, p: 115.83 * y[0] * y[3] - y[5],
    )
    found = cdf.filter(model, cdf.EKF(solver=solver), cdf.Data([0, 180], [np.nan] * 2)).mean[-1]
    published = [0.11507949, 1.2038315e-3, 0.16115629, 3.6561564e-4, 1.7080109e-2, 4.8735313e-3]
    np.testing.assert_allclose(found, published, rtol=1e-5)


EQUATIONS = {
    "two branches": lambda t, x: x[1] ** 2 - jnp.exp(x[0]),
    "nearly zero": lambda t, x: jnp.exp(x[1]) - 1 - jnp.exp(-20 * (3 - x[0])),
    "a root that ends": lambda t, x: x[1] ** 2 - x[0],
    "no root": lambda t, x: x[1] ** 2 + x[0],
    "a high index": lambda t, x: x[0] - 2.5 + t,
}
FALLING = cdf.Model(
    *(lambda t, x, u, p: 0 * x[1] - 1, 0, lambda t, x, u, p: x[0], 1, cdf.Gaussian([2.5, -3.0], 0)),
    algebraic=lambda t, x, u, p: jnp.stack([each(t, x) for each in EQUATIONS.values()])[p],
)


def falling(equation):
    """x = 2.5 - t, for the times 0 to 4. A parameter picks the equation, so one program serves."""
    model = dataclasses.replace(FALLING, params=np.array([*EQUATIONS].index(equation)))
    return cdf.filter(model, cdf.EKF(solver=cdf.Euler(4)), cdf.Data(np.arange(5), np.zeros(5)))


@pytest.mark.slow
def test_the_root_stays_on_its_branch_and_may_be_zero():
    ts = np.arange(5)
    found = falling("two branches").mean[:, 1]
    np.testing.assert_allclose(found, -np.exp((2.5 - ts) / 2), rtol=1e-14)
    found = falling("nearly zero").mean[:, 1]
    np.testing.assert_allclose(found, np.log1p(np.exp(-20 * (ts + 0.5))), atol=1e-15)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("a root that ends", "between rows 2 and 3.*`algebraic` has no root"),
        ("no root", "`algebraic` has no root near the last one at row 0"),
        ("a high index", "(?s)at row 0.*index is above 1"),
    ],
)
@pytest.mark.slow
def test_no_root_and_a_high_index_are_named_with_their_row(equation, message):
    with pytest.raises(cdf.FilterError, match=message):
        falling(equation)


def test_a_drift_for_every_state_is_refused():
    model = dataclasses.replace(WHOLE, drift=lambda t, x, u, p: -x)
    with pytest.raises(
        ValueError, match=r"shape \(2,\), like the state without its algebraic part"
    ):
        cdf.filter(model, cdf.EKF(), DATA)


def stiction(t, x, u, p):
    """Friction of ±p opposes the flow x[1], so no flow balances a smaller force."""
    return x[0] + 0.05 * x[1] + p * jnp.sign(x[1]) - u


def first_root(equation, method, first, guess, u, p):
    prior = cdf.Gaussian(jnp.stack([first, guess]), 0)
    model = cdf.Model(lambda t, x, u, p: 0.0, 0.0, sensor_of_flow, 1, prior, p, algebraic=equation)
    found = cdf.filter(model, method, cdf.Data([0], [np.nan], u[None]), key=KEY)
    return found.mean[0, 1], found.status


def sensor_of_flow(t, x, u, p):
    return x[1]


@over(only("EKF", "EnKF", of=METHODS), quick=[])
def test_an_equation_that_jumps_across_zero_has_no_root(method):
    run = jax.jit(jax.vmap(lambda *numbers: first_root(stiction, method, *numbers)))
    rng = np.random.default_rng(0)
    first, friction = rng.normal(size=400), 10 ** rng.uniform(-6, 1, 400)
    force = friction * rng.uniform(-2, 2, 400)
    guess = rng.normal(size=400) * (np.arange(400) % 4 > 0) * friction
    first[:19], friction[:19], force[:19], guess[:19] = 4, 0.02, np.arange(1, 20) / 1000, 1
    roots, status = run(first, guess, first + force, friction)

    exists, ok = np.abs(force) > friction, np.asarray(status.ok)
    assert not ok[~exists].any()
    assert "has no root" in status.message
    exact = (force - friction * np.sign(force)) / 0.05
    np.testing.assert_allclose(np.asarray(roots)[ok], exact[ok], rtol=1e-6)
    assert ok[exists & (guess * force > 0)].all()


@pytest.mark.slow
def test_a_root_at_which_large_terms_cancel_is_accepted():
    def offset(t, x, u, p):
        return (x[1] + 273.15) * p - (u + 273.15) * p - x[0]

    run = jax.jit(jax.vmap(lambda *numbers: first_root(offset, METHODS["EKF"], *numbers)))
    rng = np.random.default_rng(0)
    first, u = rng.normal(size=(2, 2000)) * 10 ** rng.uniform(-18, -8, 2000)
    p = rng.uniform(0.5, 2, 2000)
    roots, status = run(first, rng.normal(size=2000), u, p)
    assert status.ok.all()
    np.testing.assert_allclose(roots, u + first / p, atol=1e-12)


@pytest.mark.slow
def test_an_infinite_slope_at_the_guess_is_not_taken_for_a_root():
    def valve(t, x, u, p):
        return jnp.sqrt(x[1]) - x[0]

    with pytest.raises(cdf.FilterError, match="`algebraic`"):
        first_root(valve, METHODS["EKF"], *jnp.array([2.0, 0, 0, 0]))


@over(only("EKF", "MHE", of=METHODS), quick=[])
def test_a_late_reading_keeps_the_input_of_a_row_without_a_measurement(method):
    model = cdf.Model(
        *(lambda t, x, u, p: 0.0, 0.0, lambda t, x, u, p: x[0], 1, cdf.Gaussian([1, 0], 0)),
        algebraic=lambda t, x, u, p: x[1] - u * x[0],
    )
    state = cdf.init(model, method, 0, key=KEY, history=4, u=1.0)
    state = cdf.predict(model, method, state, 1, 1.0)
    state, _ = cdf.update(model, method, state, np.nan, 3.0)
    state, _ = cdf.update(model, method, state, 1.0, 1.0, t=0)
    np.testing.assert_allclose(state.mean, [1, 3])

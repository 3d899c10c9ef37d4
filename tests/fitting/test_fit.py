"""`fit`, on models whose maximum and Hessian are known in closed form."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from linear import KEY, over
from scipy import optimize, stats

import cdfilter_jax as cdf
from cdfilter_jax import Free
from cdfilter_jax._fitting.objective import Objective

EKF, ROWS = cdf.EKF(solver=cdf.Euler(1)), 60
US = np.linspace(-1, 1, ROWS)
YS = 2 + 3 * US + 0.5 * np.random.default_rng(0).normal(size=ROWS)
LINE = cdf.Data(np.arange(ROWS), YS, US)
SLOPE, LEVEL = np.polyfit(US, YS, 1)
VARIANCE = np.mean((YS - LEVEL - SLOPE * US) ** 2)
BEST = -ROWS / 2 * (np.log(2 * np.pi * VARIANCE) + 1)
fit = functools.partial(cdf.fit, progress=False)


def still(t, x, u, p):
    return 0 * x


def line(t, x, u, p):
    """It is NaN for a slope above `edge`. With `tied`, just level × slope shows."""
    slope = p["slope"] * jnp.where(p["tied"], p["level"], 1) + 0 * jnp.sqrt(p["edge"] - p["slope"])
    return x + jnp.where(p["tied"], LEVEL, p["level"]) + slope * u


def variance(t, x, u, p):
    return p["known"] + p["variance"]


def regression(**changes):
    """A known state of 0, so that the filter's likelihood is that of least squares."""
    params = {"level": Free(1.0), "slope": Free(1.0), "variance": Free(1.0, lower=0)}
    params |= {"known": 0.0, "edge": 1e300, "tied": np.array(False)}
    return cdf.Model(still, 0, line, variance, cdf.Gaussian(0, 0), params | changes)


def estimates(result):
    return [result.params[name] for name in ("level", "slope", "variance")]


def test_estimates_errors_and_criteria_equal_those_of_least_squares():
    result = fit(regression(), EKF, LINE)
    np.testing.assert_allclose(estimates(result), [LEVEL, SLOPE, VARIANCE], rtol=1e-5)
    errors = np.sqrt([VARIANCE / ROWS, VARIANCE / (US @ US), 2 * VARIANCE**2 / ROWS])
    np.testing.assert_allclose([result.std_error[x] for x in result.names], errors, rtol=1e-4)
    found = result.log_likelihood, result.aic, result.bic
    np.testing.assert_allclose(found, [BEST, 6 - 2 * BEST, 3 * np.log(ROWS) - 2 * BEST])
    assert (result.converged, result.at_bound, result.unidentified) == (True, (), ())
    assert (result.params["known"], result.std_error["known"]) == (0, 0)
    assert cdf.filter(result.model, EKF, LINE).log_likelihood == pytest.approx(BEST)
    assert f"slope {SLOPE:.6g} {errors[1]:.3g}" in " ".join(str(result).split())
    assert f"<td>{errors[1]:.3g}</td>" in result._repr_html_()


def test_the_correlation_of_a_line_s_two_estimates():
    shifted = fit(regression(), EKF, cdf.Data(LINE.ts, YS, US + 1))
    expected = -1 / np.sqrt(np.mean((US + 1) ** 2))
    np.testing.assert_allclose(shifted.correlation[0], [1, expected, 0], atol=1e-4)


@pytest.mark.parametrize("factor", [10, 0.1, -10, 0])
def test_sizes_far_apart_and_starts_far_off(factor):
    truth = np.array([LEVEL * 1e-5, SLOPE * 1e7, VARIANCE * 1e-10])
    level, slope = Free(factor * truth[0]), Free(factor * truth[1])
    model = regression(level=level, slope=slope, variance=Free(truth[2] * (abs(factor) or 1e3), 0))
    result = fit(model, EKF, cdf.Data(LINE.ts, YS * 1e-5, US * 1e-12))
    np.testing.assert_allclose(estimates(result), truth, rtol=1e-4)


def test_a_variance_whose_best_value_is_zero_ends_on_its_bound_and_says_so():
    model = regression(known=2 * VARIANCE)
    for _ in range(3):  # a fit can go on from a bound
        result = fit(model, EKF, LINE)
        assert (result.converged, result.at_bound, result.unidentified) == (True, ("variance",), ())
        model = result.model
    np.testing.assert_allclose(estimates(result), [LEVEL, SLOPE, 0], rtol=1e-5, atol=1e-12)
    assert np.isnan(result.std_error["variance"])
    assert result.std_error["level"] == pytest.approx(np.sqrt(2 * VARIANCE / ROWS), rel=1e-4)
    assert "on its bound" in str(result)
    lower, upper = result.profile("variance").interval

    def fall(extra):
        total = 2 * VARIANCE + extra
        return ROWS * (np.log(total / 2 / VARIANCE) + VARIANCE / total - 0.5) - stats.chi2.ppf(
            0.95, 1
        )

    assert (lower, upper) == (0, pytest.approx(optimize.brentq(fall, 0, 9), rel=0.01))


@pytest.mark.parametrize("start", [0.0, 1e-20])
def test_a_start_on_a_bound_leaves_it(start):
    result = fit(regression(known=0.1, variance=Free(start, lower=0)), EKF, LINE)
    assert result.params["variance"] == pytest.approx(VARIANCE - 0.1, rel=1e-4)


@pytest.mark.parametrize(
    ("slope", "expected"),
    [
        (Free(1.0, upper=2), 2),
        (Free(1.0, 0, 2), 2),
        (Free(5.0, 4, 9), 4),
        (Free(1.0, -9, 9), SLOPE),
    ],
)
def test_limits_of_each_kind_hold(slope, expected):
    result = fit(regression(slope=slope), EKF, LINE)
    assert result.params["slope"] == pytest.approx(expected, rel=1e-5)
    assert result.at_bound == (() if expected == SLOPE else ("slope",))
    assert result.converged


@pytest.mark.parametrize("optimizer", [None, optax.adam(optax.cosine_decay_schedule(1.0, 300))])
def test_a_step_at_which_the_model_fails_is_backed_away_from(optimizer, monkeypatch):
    costs, evaluate = [], Objective.with_gradient

    def recorded(*args):
        costs.append(evaluate(*args))
        return costs[-1]

    monkeypatch.setattr(Objective, "with_gradient", recorded)
    model = regression(edge=SLOPE + 0.01, slope=Free(1.0, lower=0), variance=Free(0.01, lower=0))
    result = fit(model, EKF, LINE, optimizer=optimizer, steps=300)
    assert np.inf in [cost for cost, _ in costs]
    assert result.converged
    assert result.log_likelihood == pytest.approx(BEST, abs=2e-3)


def test_a_maximum_beyond_where_the_model_fails_is_not_called_converged():
    with pytest.warns(cdf.ConvergenceWarning, match="fail nearby"):
        result = fit(regression(edge=2.0), EKF, LINE)
    assert not result.converged
    assert "NOT CONVERGED" in str(result)


def test_parameters_that_the_data_cannot_identify_are_named():
    tied = fit(regression(tied=np.array(True)), EKF, LINE)
    assert (tied.converged, tied.unidentified) == (True, ("level", "slope"))
    assert tied.params["level"] * tied.params["slope"] == pytest.approx(SLOPE, rel=1e-5)
    assert tied.std_error["variance"] == pytest.approx(VARIANCE * np.sqrt(2 / ROWS), rel=1e-4)
    unseen = fit(regression(slope=Free(1.0, lower=0)), EKF, cdf.Data(LINE.ts, YS, 0 * US))
    assert (unseen.unidentified, unseen.at_bound) == (("slope",), ())
    assert np.isnan(unseen.std_error["slope"])
    assert "not identified" in str(unseen)
    assert unseen.profile("slope").interval == (0, np.inf)


def test_profile_intervals_equal_their_closed_forms():
    result, quantile = fit(regression(), EKF, LINE), stats.chi2.ppf(0.9, 1)
    half = np.sqrt(np.expm1(quantile / ROWS) * ROWS * VARIANCE / (US @ US))
    profile = result.profile("slope", 0.9)
    np.testing.assert_allclose(np.array(profile.interval) - SLOPE, [-half, half], rtol=1e-3)
    assert profile.cutoff == pytest.approx(BEST - quantile / 2)

    def fall(v):
        return ROWS * (np.log(v / VARIANCE) + VARIANCE / v - 1) - quantile

    expected = [optimize.brentq(fall, *ends) for ends in [(1e-3, VARIANCE), (VARIANCE, 9)]]
    np.testing.assert_allclose(result.profile("variance", 0.9).interval, expected, rtol=1e-3)


def test_too_few_steps_are_reported_and_a_fit_goes_on_from_its_model():
    with pytest.warns(cdf.ConvergenceWarning, match="more `steps`"):
        short = fit(regression(), EKF, LINE, steps=1)
    assert not short.converged
    assert np.isnan(short.std_error["slope"])
    assert fit(short.model, EKF, LINE).log_likelihood == pytest.approx(BEST)


def test_an_interrupt_keeps_the_best_point_and_progress_is_shown(monkeypatch, capsys):
    calls, evaluate = [], Objective.with_gradient

    def impatient(*args):
        calls.append(evaluate(*args))
        if len(calls) == 6:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(Objective, "with_gradient", impatient)
    with pytest.warns(cdf.ConvergenceWarning, match="interrupted"):
        result = cdf.fit(regression(), EKF, LINE)
    assert -calls[0][0] < result.history[0].max() == pytest.approx(result.log_likelihood)
    assert "log-likelihood" in capsys.readouterr().err


def test_other_data_and_starts_do_not_compile_again(compilations):
    str(fit(regression(), EKF, LINE))
    other = regression(slope=Free(7.0)), EKF, cdf.Data(LINE.ts, -YS, US)
    compilations.clear()
    str(fit(*other))
    assert not compilations


def test_experiments_of_different_lengths_add_up_and_a_prior_pulls():
    """Under a prior N(0, 0.1²) on the slope, each estimate is a closed form of the other two."""
    parts = [cdf.Data(np.arange(len(US[x])), YS[x], US[x]) for x in np.s_[:13, 13:50, 50:]]
    result = fit(regression(), EKF, parts, log_prior=lambda p: -50 * p["slope"] ** 2)
    level, slope, variance = map(float, estimates(result))
    expected = LEVEL, US @ YS / (US @ US + 100 * variance), np.mean((YS - level - slope * US) ** 2)
    np.testing.assert_allclose([level, slope, variance], expected, rtol=1e-4)
    exact = stats.norm.logpdf(YS, level + slope * US, np.sqrt(variance)).sum()
    assert result.log_likelihood == pytest.approx(exact)


def wave(t, x, u, p):
    return x + jnp.sin(p * u)


def test_many_starts_find_the_highest_of_several_maxima():
    data = cdf.Data(LINE.ts, np.sin(9 * US) + 0.1 * np.cos(40 * US), US)
    model = cdf.Model(still, 0, wave, 0.01, cdf.Gaussian(0, 0), Free(4.0, lower=0))
    assert abs(fit(model, EKF, data).params - 9) > 2
    for starts in [20.0, 8.0], 20:
        result = fit(model, EKF, data, starts=starts, key=KEY)
        assert result.params == pytest.approx(9, abs=0.01)  # the ripple is even, the wave odd
    assert len(result.history) == 20


@pytest.mark.slow
def test_a_full_covariance_is_the_sample_s_with_wishart_s_errors():
    ys = np.random.default_rng(1).multivariate_normal([0, 0], [[4, 1.5], [1.5, 1]], ROWS) * [1e3, 1]
    start = Free.covariance(np.diag([1e6, 1]))
    model = cdf.Model(still, 0, still, lambda t, x, u, p: p, cdf.Gaussian([0, 0], 0), start)
    result, cov = fit(model, EKF, cdf.Data(LINE.ts, ys)), ys.T @ ys / ROWS
    np.testing.assert_allclose(result.params, cov, rtol=1e-4)
    errors = np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / ROWS)
    np.testing.assert_allclose(result.std_error, errors, rtol=1e-3)
    assert result.names == ("p[0, 0]", "p[1, 0]", "p[1, 1]")


@pytest.mark.slow
def test_an_optimiser_with_its_own_line_search_and_float32():
    assert fit(
        regression(), EKF, LINE, optimizer=optax.lbfgs(), steps=40
    ).log_likelihood == pytest.approx(BEST)
    with jax.enable_x64(False):
        result = fit(regression(edge=1e30), EKF, cdf.Data(np.arange(ROWS), YS, US))
        assert result.converged
        assert result.std_error["level"] == pytest.approx(np.sqrt(VARIANCE / ROWS), rel=0.01)


def table(t, x, u, p):
    return x + p[u]


@pytest.mark.slow
def test_many_parameters_get_their_errors_and_a_tiny_rate_is_not_called_converged():
    """Each of 30 levels is the mean of its two measurements, with a standard error of √(1/2)."""
    model = cdf.Model(still, 0, table, 1, cdf.Gaussian(0, 0), Free(np.ones(30)))
    data = cdf.Data(LINE.ts, YS, np.arange(ROWS) // 2)
    result = fit(model, EKF, data)
    np.testing.assert_allclose(result.params, YS.reshape(30, 2).mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(result.std_error, 0.5**0.5)
    assert "30 numbers" in str(result)
    with pytest.warns(cdf.ConvergenceWarning, match="can still rise"):
        fit(model, EKF, data, optimizer=optax.sgd(1e-12), steps=20)


def decay(t, x, u, p):
    return -p["rate"] * x


def decaying(rate, noise):
    params = {"rate": rate, "noise": noise}
    return cdf.Model(
        decay, lambda t, x, u, p: p["noise"], lambda t, x, u, p: x, 0.25, cdf.Gaussian(0, 1), params
    )


@functools.cache
def decay_record():
    """Samples of dx = -x / 2 dt + dw, their exact maximum, and its standard errors."""
    lags = np.abs(np.arange(80) - np.arange(80)[:, None]) / 2

    def cov(rate, noise):
        steady, ts = noise**2 / 2 / rate, np.arange(80) / 2
        return steady * np.exp(-rate * lags) + (1 - steady) * np.exp(-rate * (ts + ts[:, None]))

    ys = np.linalg.cholesky(cov(0.5, 1) + np.eye(80) / 4) @ np.random.default_rng(0).normal(size=80)

    def cost(p):
        return -stats.multivariate_normal.logpdf(ys, cov=cov(*p) + np.eye(80) / 4)

    best = optimize.minimize(cost, [0.5, 1], method="Nelder-Mead", tol=1e-10).x
    steps = 1e-3 * np.eye(2)
    hessian = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return cdf.Data(np.arange(80) / 2, ys), best, np.sqrt(np.diag(np.linalg.inv(hessian)) * 4e-6)


@pytest.mark.slow
@over(
    {
        "EKF": cdf.EKF(),
        "stiff": cdf.EKF(solver=cdf.Adaptive(stiff=True)),
        "EnKF": cdf.EnKF(500, solver=cdf.Euler(20)),
        "ParticleFilter": cdf.ParticleFilter(2000, solver=cdf.Euler(20)),
    },
)
def test_every_kind_of_filter_finds_the_exact_maximum(method):
    data, best, errors = decay_record()
    result = fit(decaying(Free(2.0, lower=0), Free(0.3, lower=0)), method, data, key=KEY)
    found, found_errors = ([x["rate"], x["noise"]] for x in (result.params, result.std_error))
    assert result.converged
    assert np.abs((np.array(found) - best) / errors).max() < (0.5 if method.draws else 1e-3)
    np.testing.assert_allclose(found_errors, errors, rtol=0.25 if method.draws else 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cdfilter_jax.ConvergenceWarning")
def test_a_network_in_the_drift_is_trained():
    """x' = u - tanh(2 x), with the second term unknown.

    Over a time T, noise g leaves an error of about g √(k / T) in a drift of k parameters.
    """
    ts, prior, solver = np.arange(300) / 5, cdf.Gaussian(0, 0.01), cdf.Euler(20)

    def drift(t, x, u, p):
        return u - (jnp.tanh(2 * x) if p is None else p(x))

    plant = cdf.Model(drift, 0.02, lambda t, x, u, p: x, 1e-4, prior)
    run = cdf.simulate(plant, ts, np.sin(ts), key=KEY, solver=cdf.RK4(4))
    network = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=KEY)
    model = dataclasses.replace(plant, params=Free(network), fast_path=False)
    result = fit(model, cdf.EKF(solver=solver), run.data, check_solver=False)
    errors = jax.vmap(result.params)(run.xs) - np.tanh(2 * run.xs)
    assert np.sqrt(np.mean(errors**2)) < 2 * 0.02 * np.sqrt(25 / 60)
    assert "layers[0].weight[7, 0]" in str(result)
    assert result.std_error.layers[0].weight.shape == (8, 1)


@pytest.mark.slow
def test_the_log_likelihood_is_a_log_density_for_blackjax():
    """With flat priors and a known variance, the posterior is least squares' Gaussian."""
    import blackjax

    def log_density(position):
        model = regression(level=position[0], slope=position[1], variance=VARIANCE)
        return cdf.filter(model, EKF, LINE).log_likelihood

    variances = VARIANCE / np.array([ROWS, US @ US])
    sampler = blackjax.nuts(log_density, 0.7, variances)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        start = sampler.init(jnp.array([LEVEL, SLOPE]))
        draws = np.array(jax.lax.scan(step, start, jax.random.split(KEY, 2000))[1])
    scores = (draws - [LEVEL, SLOPE]) / np.sqrt(variances)
    np.testing.assert_allclose([scores.mean(0), scores.std(0)], [[0, 0], [1, 1]], atol=0.2)


WRONG = {
    "no `Free` leaf": lambda: fit(regression(level=1.0, slope=1.0, variance=1.0), EKF, LINE),
    r"`value` must be within its bounds, \[0, inf\]; got -1": lambda: Free(-1.0, lower=0),
    "`lower` must be below `upper`": lambda: Free(1.0, 2, 1),
    r"`upper` must be a scalar or have the value's shape": lambda: Free([1, 2], upper=[3, 3, 3]),
    "`variance` must be within its bounds": lambda: fit(
        regression(), EKF, LINE, starts=[{"variance": -1}]
    ),
    r"`starts\[0\]` must be shaped like": lambda: fit(
        regression(), EKF, LINE, starts=[{"slop": 1}]
    ),
    "random `starts` .* needs one `key`": lambda: fit(regression(), EKF, LINE, starts=3),
    r"`matrix` must have shape \(n, n\)": lambda: Free.covariance([1, 1]),
    "`known` must start positive definite": lambda: fit(
        regression(known=Free.covariance([[0]])), EKF, LINE
    ),
    "at least one experiment": lambda: fit(regression(), EKF, []),
    "got only NaN": lambda: fit(regression(), EKF, cdf.Data([0], [np.nan], [0])),
    "no `gate`": lambda: fit(regression(), cdf.EKF(gate=0.99), LINE),
    "or `joint_gate`": lambda: fit(regression(), cdf.EKF(joint_gate=0.99), LINE),
    "`optimizer` must be an optax": lambda: fit(regression(), EKF, LINE, optimizer=optax.adam),
    "cannot run under `jit`": lambda: jax.jit(lambda data: fit(regression(), EKF, data))(LINE),
    "`name` must be one of": lambda: fit(regression(), EKF, LINE).profile("known"),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_argument_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        WRONG[message]()


def test_a_start_at_which_the_filter_fails_is_an_error():
    with pytest.raises(cdf.FilterError, match="at the start of the fit: `measurement` .* row 0"):
        fit(regression(edge=0.0), EKF, LINE)
    root = dataclasses.replace(
        regression(), measurement=lambda t, x, u, p: jnp.sqrt(p["slope"] - 1)
    )
    with pytest.raises(ValueError, match=r"no finite derivative in \['slope'\]"):
        fit(root, EKF, LINE)

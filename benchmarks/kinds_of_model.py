"""Linear, stiff and mid-sized models, and operations that are hard to make scalar code of.

It needs statsmodels, which the peers' environment has.
"""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from entries import entry, library
from jaxtyping import Array
from measuring import Call, alternating, contest, run_parts, timed
from problems import State, model_of, navigation, record_of
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import cdfilter_jax as cdf

_ROWS, _GAP = 20_000, 0.7
_ACCURACY = 1e-5
_STIFF = cdf.Adaptive(stiff=True)


def _first_state(t: Array, x: State, u: Any, p: Any) -> Array:
    return x[0]


def _statsmodels(a: np.ndarray, g: np.ndarray, ys: np.ndarray) -> Any:
    """Its Kalman filter, with the discretisation done beforehand."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    transition, stationary = expm(a * _GAP), solve_continuous_lyapunov(a, -g @ g.T)
    noise = stationary - transition @ stationary @ transition.T
    matrices = {"transition": transition, "selection": np.eye(3), "state_cov": noise}
    kalman = KalmanFilter(1, 3, design=np.eye(1, 3), obs_cov=[[0.5]], **matrices)
    kalman.bind(ys[:, None].copy())
    kalman.initialize_known(np.zeros(3), np.eye(3))
    return kalman


def linear() -> None:
    """Microseconds a row for 3 states and 20,000 rows, and statsmodels' time over ours."""
    rng, g = np.random.default_rng(0), np.diag([0.1, 0.2, 0.3])
    ys, prior = rng.normal(size=_ROWS), cdf.Gaussian(np.zeros(3), np.eye(3))
    even = cdf.Data(_GAP * np.arange(_ROWS), ys)
    uneven = cdf.Data(np.cumsum(rng.uniform(0.4, 1, _ROWS)), ys)
    for rate in 0.5, 500:
        a = np.array([[-0.1, 0.3, 0], [-0.2, -0.1, 0.4], [0, 0, -rate]])
        model = cdf.Model(lambda t, x, u, p: p @ x, g, _first_state, 0.5, prior, a)
        theirs, run = _statsmodels(a, g, ys), partial(cdf.filter, model, cdf.EKF())
        alone = jax.jit(lambda model, data: cdf.filter(model, cdf.EKF(), data).log_likelihood)
        difference = abs(run(even).log_likelihood / theirs.loglike() - 1)
        assert difference < 1e-7
        calls = {
            "even gaps": (partial(run, even), theirs.filter),
            "uneven gaps": (partial(run, uneven), theirs.filter),
            "likelihood alone": (partial(alone, model, even), theirs.loglike),
        }
        for name, pair in calls.items():
            timed(pair[0])
            ours, peer = 1e6 * np.array(alternating(pair)) / _ROWS
            print(f"rate {rate:<5}{name:18}{ours:6.2f}{peer:6.2f}{peer / ours:6.1f}x", flush=True)
        print(f"  the likelihoods differ by {difference:.0e} of their size")


def solvers() -> None:
    """The four tanks by other solvers and filters, beside `EKF()`."""
    methods = {"EKF()": cdf.EKF(), "stiff": cdf.EKF(solver=_STIFF), "UKF()": cdf.UKF()}
    contest({name: entry(library(method)) for name, method in methods.items()}, 2e-3)


def _van_der_pol(x: Any) -> tuple[list[Any], list[list[Any]]]:
    damping = 1000 * (1 - x[0] ** 2)
    return [x[1], damping * x[1] - x[0]], [[0, 1], [-2000 * x[0] * x[1] - 1, damping]]


def _robertson(x: Any) -> tuple[list[Any], list[list[Any]]]:
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    first, last = [-0.04, 1e4 * x[2], 1e4 * x[1]], [0, 6e7 * x[1], 0]
    middle = [-a - b for a, b in zip(first, last, strict=True)]
    return [back - slow, slow - back - fast, fast], [first, middle, last]


def _radau(dynamics: Any, g: np.ndarray, prior: cdf.Gaussian, ts: np.ndarray, rtol: float) -> Any:
    """The means and standard deviations, from one run over the upper half of the covariance."""
    n, upper, noise = len(g), np.triu_indices(len(g)), g @ g.T
    places = np.zeros((n, n), int)
    places[upper] = places.T[upper] = n + np.arange(len(upper[0]))

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        f, a = dynamics(y[:n].tolist())
        ap = np.array(a) @ y[places]
        return np.concatenate([f, (ap + ap.T + noise)[upper]])

    start = np.concatenate([prior.mean, np.asarray(prior.cov)[upper]])
    y = solve_ivp(rates, ts[[0, -1]], start, "Radau", ts, rtol=rtol, atol=1e-18 * rtol).y
    return np.hstack([y[:n].T, np.sqrt(np.abs(y[np.diag(places)].T))])[1:]


def _predictions(model: cdf.Model, ts: np.ndarray, rtol: float) -> Call:
    method = cdf.EKF(solver=cdf.Adaptive(rtol, stiff=True))

    @jax.jit
    def run(model: cdf.Model, data: cdf.Data) -> Array:
        estimate = cdf.filter(model, method, data)
        return jnp.hstack([estimate.mean, estimate.std])[1:]

    return partial(run, model, cdf.Data(ts, np.full(len(ts), np.nan)))


def _loosest(make: Callable[[float], Call], exact: np.ndarray) -> Call:
    """The call with the loosest tolerance that is accurate enough."""
    calls = map(make, 10.0 ** -np.arange(3, 11))
    return next(x for x in calls if np.abs(np.asarray(x()) / exact - 1).max() < _ACCURACY)


def stiff() -> None:
    """Predictions beside SciPy's Radau, each at its loosest tolerance that gives five digits."""
    cases = {
        "Van der Pol": (_van_der_pol, [[0], [0.1]], [2, 0], [1e-2, 1e-4], np.linspace(0, 750, 11)),
        "Robertson": (
            _robertson,
            [[-1e-5], [0], [1e-5]],
            [1, 0, 0],
            [1e-4, 1e-12, 1e-6],
            np.append(0, np.logspace(-3, 4, 8)),
        ),
    }
    for name, (dynamics, g, mean, variances, ts) in cases.items():
        g, prior = np.array(g), cdf.Gaussian(mean, np.diag(variances))
        model = cdf.Model(lambda t, x, u, p, f=dynamics: f(x)[0], g, _first_state, 1, prior)
        radau = partial(_radau, dynamics, g, prior, ts)
        exact = radau(1e-11)
        makers = partial(_predictions, model, ts), lambda rtol, f=radau: partial(f, rtol)
        ours, peer = alternating([_loosest(make, exact) for make in makers])
        print(f"{name:14}{1e3 * ours:8.2f} ms{1e3 * peer:9.1f} ms{peer / ours:7.1f}x", flush=True)


_KNOTS = np.linspace(0, 5e4, 10)
_OPERATIONS: dict[str, Callable[[State], Any]] = {
    "none": lambda x: 0.0,
    "interp": lambda x: jnp.interp(x[0], _KNOTS, np.sqrt(_KNOTS) / 200),
    "softplus": lambda x: jax.nn.softplus(x[0] / 1e4 - 1),
    "cond": lambda x: jax.lax.cond(x[0] > 1e4, lambda: jnp.sqrt(x[0]) / 100, lambda: x[0] / 1e4),
    "solve": lambda x: jnp.linalg.solve(jnp.eye(2) + jnp.outer(x[:2], x[:2]) / 1e9, x[:2] / 1e4)[0],
}


def operations() -> None:
    """The default EKF on the four tanks, with one more operation in the drift."""
    tanks, data = model_of("tanks"), cdf.Data(*record_of("tanks"))

    def with_extra(extra: Callable[[State], Any]) -> Call:
        def drift(t: Array, x: State, u: Array, p: Any) -> State:
            return jnp.asarray(tanks.drift(t, x, u, p)).at[0].add(extra(x))

        call = partial(jax.jit(library(cdf.EKF())), dataclasses.replace(tanks, drift=drift), data)
        timed(call)
        return call

    times = alternating([with_extra(extra) for extra in _OPERATIONS.values()])
    for name, seconds in zip(_OPERATIONS, times, strict=True):
        print(f"{name:10}{1e3 * seconds:8.2f} ms{seconds / times[0]:6.2f}x")


def mid_sized() -> None:
    """Inertial navigation with 16 states: 5000 rows at 50 Hz, and a position each second."""
    ts, noises = 0.02 * np.arange(5000), {"force": 0.3, "turn": 0.01, "position": 1.0}
    us = np.c_[np.sin(ts / 3), np.cos(ts / 5), 9.81 + 0 * ts, 0 * ts, 0 * ts, np.sin(ts / 7) / 10]
    ys = cdf.simulate(navigation(noises), ts, us, key=jax.random.key(0), solver=cdf.RK4(1)).ys
    data = cdf.Data(ts, np.where(np.arange(len(ts))[:, None] % 50 == 0, ys, np.nan), us)
    run = partial(cdf.filter, navigation(noises), cdf.EKF(), data)
    first, (warm,), start = timed(run)[0], alternating([run]), time.perf_counter()
    guess = navigation({name: cdf.Free(2 * value, lower=0) for name, value in noises.items()})
    assert cdf.fit(guess, cdf.EKF(), data, progress=False).converged
    print(f"first filter {first:.1f} s, then {1e6 * warm / len(ts):.0f} µs a row")
    print(f"first fit of three noise levels {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    run_parts(linear, solvers, stiff, operations, mid_sized)

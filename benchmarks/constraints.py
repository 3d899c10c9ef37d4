"""Moving-horizon estimation beside do-mpc's, and the cost of algebraic states.

It needs do-mpc, which the peers' environment has.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from measuring import alternating, run_parts, timed

import cdfilter_jax as cdf

_TIMES = np.arange(101) / 10
_A = 3 / (1 + 2 * 0.16 * 3 * _TIMES)
_TRUTH = np.column_stack([_A, 1 + (3 - _A) / 2])
_RECORDS = _TRUTH.sum(axis=1) + 0.1 * np.random.default_rng(0).normal(size=(100, len(_TIMES)))


def _reactor() -> cdf.Model:
    return cdf.Model(
        lambda t, x, u, p: 0.16 * x[0] ** 2 * jnp.array([-2.0, 1.0]),
        0.001 / 0.1**0.5,
        lambda t, x, u, p: x[0] + x[1],
        0.01,
        cdf.Gaussian([0.1, 4.5], 36.0),
        bounds=(0, np.inf),
    )


def _report(name: str, means: np.ndarray) -> None:
    errors = means - _TRUTH
    print(
        f"{name:32}{np.sum(np.abs(errors[:, -1]).max(axis=1) < 0.1)} of {len(means)} within 0.1;"
        f" RMSE {np.sqrt(np.mean(errors[:, 20:] ** 2)):.4f} from row 20; least {means.min():.1e}"
    )


def reactor() -> None:
    """The batch reactor with a horizon of 10. do-mpc's arrival weight is set by hand."""
    from peers.with_do_mpc import estimator

    model, method = _reactor(), cdf.MHE(10)

    def whole(ys: np.ndarray, run: Any = cdf.filter) -> Array:
        return run(model, method, cdf.Data(_TIMES, ys)).mean

    @jax.jit
    def step(state: cdf.State, t: float, y: float) -> cdf.State:
        return cdf.update(model, method, cdf.predict(model, method, state, t), y)[0]

    start = cdf.init(model, method, 0.0)

    def online(ys: np.ndarray) -> None:
        state = start
        for t, y in zip(_TIMES, ys, strict=True):
            np.asarray((state := step(state, t, y)).mean)

    print(f"first call {timed(partial(whole, _RECORDS[0]))[0]:.1f} s")
    for name, run in ("MHE(10)", cdf.filter), ("its smoother", cdf.smooth):
        _report(name, np.array([whole(ys, run) for ys in _RECORDS]))
    _report("MHE(10)", np.array([whole(ys) for ys in _RECORDS[:5]]))
    for weight in 1e-4, 1e-3, 0.03, 1, 30:
        theirs = estimator(10, 0.1, weight)
        _report(f"do-mpc, arrival weight {weight:g}", np.array([theirs(ys) for ys in _RECORDS[:5]]))
    runs = {"in filter": whole, "called from Python": online, "do-mpc": estimator(10, 0.1, 1)}
    online(_RECORDS[0])
    times = alternating([partial(run, _RECORDS[0]) for run in runs.values()])
    for name, time in zip(runs, times, strict=True):
        print(f"a step {name:20}{1e6 * time / len(_TIMES):8.0f} µs {times[-1] / time:6.1f}x")


def horizons() -> None:
    """The time of a row of the reactor, over 1000 rows, for horizons of 10 and 100."""
    ts = np.arange(1000) / 100
    noise = 0.1 * np.random.default_rng(0).normal(size=len(ts))
    model, data = _reactor(), cdf.Data(ts, 2.5 + 1.5 / (1 + 0.96 * ts) + noise)
    calls = [partial(cdf.filter, model, cdf.MHE(horizon), data) for horizon in (10, 100)]
    for call in calls:
        call()
    short, long = alternating(calls)
    print(f"{1e3 * short:.0f} µs and {1e3 * long:.0f} µs: {long / short:.1f}x")


def algebraic() -> None:
    """The default EKF on 1000 rows with 0 = sinh z - 0.7 x - u, and with z eliminated by hand."""

    def drift(t: Array, x: Array, u: Array, p: Any) -> Array:
        return jnp.array([x[1] - x[2], -x[0] - 0.7 * x[1]])

    def sensor(t: Array, x: Array, u: Array, p: Any) -> Array:
        return x[1] + x[2]

    def by_hand(function: Any) -> Any:
        return lambda t, x, u, p: function(t, jnp.append(x, jnp.arcsinh(0.7 * x[0] + u)), u, p)

    def equation(t: Array, x: Array, u: Array, p: Any) -> Array:
        return jnp.sinh(x[2]) - 0.7 * x[0] - u

    rows = np.arange(1000)
    data = cdf.Data(rows / 4, np.sin(rows / 5), np.cos(rows / 7))
    models = (
        cdf.Model(drift, 0.3, sensor, 0.05, cdf.Gaussian([0.5, 0.1, 0], 0.1), algebraic=equation),
        cdf.Model(by_hand(drift), 0.3, by_hand(sensor), 0.05, cdf.Gaussian([0.5, 0.1], 0.1)),
    )
    calls = [partial(cdf.filter, model, cdf.EKF(), data) for model in models]
    assert np.isclose(*(call().log_likelihood for call in calls), rtol=1e-10)
    whole, eliminated = alternating(calls)
    print(f"{1e3 * whole:.1f} ms and {1e3 * eliminated:.1f} ms: {whole / eliminated:.1f}x")


if __name__ == "__main__":
    run_parts(reactor, horizons, algebraic)

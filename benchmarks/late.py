"""Online steps with a history: the cost of a late measurement, and a million steps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from measuring import alternating, peak_bytes, run_parts, timed

import cdfilter_jax as cdf

_METHOD = cdf.EKF(solver=cdf.RK4(2))
_GAP = 0.125


def _pendulum() -> cdf.Model:
    return cdf.Model(
        lambda t, x, u, p: jnp.array([x[1], u - jnp.sin(x[0]) - 0.3 * x[1]]),
        [0, 0.2],
        lambda t, x, u, p: x[0],
        0.01,
        cdf.Gaussian([0, 0], 0.1),
    )


def _step(model: cdf.Model, state: cdf.State, y: Array, delay: float | None) -> cdf.State:
    state = cdf.predict(model, _METHOD, state, dt=_GAP, u=0.1)
    t = None if delay is None else jnp.maximum(state.t - _GAP * delay, 0)
    return cdf.update(model, _METHOD, state, y, t=t)[0]


def delays() -> None:
    """Microseconds for a step of a pendulum's EKF inside `lax.scan`, by history and delay."""
    model, ys = _pendulum(), jnp.zeros(5000)

    @jax.jit
    def run(state: cdf.State, delay: float | None) -> Array:
        return jax.lax.scan(lambda x, y: (_step(model, x, y, delay), None), state, ys)[0].mean

    cases = [(0, None), (100, None), (100, 0.5), (100, 10.5), (100, 40.5), (2000, 10.5)]
    calls = [partial(run, cdf.init(model, _METHOD, 0, history=k, u=0.1), x) for k, x in cases]
    assert all(np.isfinite(call()).all() for call in calls)
    for (history, delay), time in zip(cases, alternating(calls), strict=True):
        print(f"history {history:5}   {delay or 0:5} steps late {1e6 * time / len(ys):8.1f}")


def million() -> None:
    """A million jitted steps from Python, each with a measurement that is 2.5 steps late."""
    model = _pendulum()
    step, state = jax.jit(partial(_step, model)), cdf.init(model, _METHOD, 0, history=10, u=0.1)
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
    )

    def run(state: cdf.State, count: int) -> cdf.State:
        for _ in range(count):
            state = step(state, 0.1, 2.5)
        return state

    for count in 1000, 99_000, 900_000:
        seconds, state = timed(partial(run, state, count))
        assert state.status.ok
        print(
            f"{count:7} more: {1e6 * seconds / count:5.0f} µs each, peak {peak_bytes() / 1e6:.0f}"
            f" MB, {len(jax.live_arrays())} arrays, {sum(compilations)} compilation(s)"
        )


if __name__ == "__main__":
    run_parts(delays, million)

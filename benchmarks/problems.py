"""Models of several kinds and sizes, written as users write them, each with a simulated record.

In those that the baseline runs, g is a matrix, R a scalar and the prior diagonal, and row 0 empty.
"""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson
from jaxtyping import Array, Float

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank, lorenz96

Record = tuple[np.ndarray, np.ndarray, np.ndarray]  # the arguments of a `Data`
State = Float[Array, " n"]


def _noise_on(*sizes: float) -> Callable[..., Float[Array, "n m"]]:
    shape = np.diag(np.array(sizes, float))[:, np.flatnonzero(sizes)]
    return lambda t, x, u, p: p["sigma"] * shape


def pendulum() -> cdf.Model:
    """A driven pendulum whose angle is measured."""

    def drift(t: Array, x: State, u: Array, p: Any) -> State:
        return jnp.array([x[1], u - 9.81 * jnp.sin(x[0]) - p["damping"] * x[1]])

    prior, params = cdf.Gaussian([1.0, 0.0], [0.1, 0.1]), {"sigma": 0.3, "damping": 0.2}
    return cdf.Model(drift, _noise_on(0, 1), lambda t, x, u, p: x[:1], 0.01, prior, params)


def reactor() -> cdf.Model:
    """A cooled tank with two reactions in series, of which the temperature is measured."""

    def arrhenius(rate: Array, energy: float, temperature: Array) -> Array:
        return rate * jnp.exp(energy * (1 / 350 - 1 / temperature))

    def drift(t: Array, x: State, u: Array, p: Any) -> State:
        a, b, temperature = x
        first = arrhenius(p["rate"], 8750, temperature) * a
        second = arrhenius(0.3, 9750, temperature) * b
        cooling = 3 * (temperature - 340 - 5 * u)
        return jnp.stack([1 - a - first, first - second - b, 40 * first + 10 * second - cooling])

    prior = cdf.Gaussian([0.5, 0.3, 345.0], [0.01, 0.01, 4.0])
    noise, params = _noise_on(0.02, 0.02, 1), {"sigma": 1.0, "rate": 1.0}
    return cdf.Model(drift, noise, lambda t, x, u, p: x[2:], 0.25, prior, params)


def boat() -> cdf.Model:
    """Place, heading, their rates in the hull's frame, and a current: eight states."""

    def drift(t: Array, x: State, u: Array, p: Any) -> State:
        heading, speeds = x[2], x[3:6]
        cosine, sine = jnp.cos(heading), jnp.sin(heading)
        turn = jnp.array([[cosine, -sine], [sine, cosine]])
        drag = p["drag"] * jnp.where(speeds > 0, 1, -2) * speeds**2 + 0.2 * speeds
        rates = jnp.zeros(8).at[:2].set(turn @ speeds[:2] + x[6:]).at[2].set(speeds[2])
        return rates.at[3:6].set(jnp.array([1, 0, 0.1 * u]) - drag).at[6:].set(-0.01 * x[6:])

    prior, params = cdf.Gaussian(np.zeros(8), np.full(8, 0.1)), {"sigma": 0.05, "drag": 0.3}
    noise = _noise_on(0, 0, 0, 1, 1, 1, 1, 1)
    return cdf.Model(drift, noise, lambda t, x, u, p: x[:3], 0.04, prior, params)


def network(states: int = 4, width: int = 32) -> cdf.Model:
    """A decay plus a neural network with one hidden layer."""

    def drift(t: Array, x: State, u: Array, p: Any) -> State:
        return p["out"] @ jnp.tanh(p["in"] @ x + p["bias"] * u) - x

    normal = np.random.default_rng(0).normal
    params = {
        "sigma": 0.3,
        "in": normal(size=(width, states)) / states**0.5,
        "bias": normal(size=width),
        "out": normal(size=(states, width)) / width**0.5,
    }
    prior, noise = cdf.Gaussian(np.zeros(states), np.ones(states)), _noise_on(*[1] * states)
    return cdf.Model(drift, noise, lambda t, x, u, p: x[:2], 0.01, prior, params)


def ring(states: int) -> cdf.Model:
    """Lorenz-96 with process noise, and every other state measured."""
    return dataclasses.replace(
        lorenz96(states),
        diffusion=_noise_on(*[1] * states),
        measurement=lambda t, x, u, p: x[::2],
        prior=cdf.Gaussian(np.eye(states)[0], np.ones(states)),
        params={"sigma": 1.0, "forcing": 8.0},
    )


def _hamilton_product(p: Array, q: Array) -> Array:
    vector = p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:])
    return jnp.append(p[0] * q[0] - jnp.sum(p[1:] * q[1:]), vector)


def _turning(attitude: Array, rate: Array) -> Array:
    return _hamilton_product(attitude, jnp.append(0, rate)) / 2


def _strapdown(t: Array, x: State, u: Array, p: Any) -> State:
    attitude = x[6:10] / jnp.linalg.norm(x[6:10])
    turned = _hamilton_product(attitude, jnp.append(0, u[:3] - x[13:]))
    force = _hamilton_product(turned, attitude * np.array([1, -1, -1, -1]))[1:]
    rates = x[3:6], force.at[2].add(-9.81), _turning(x[6:10], u[3:] - x[10:13])
    return jnp.concatenate([*rates, jnp.zeros(6)])


def _sensor_noise(t: Array, x: State, u: Array, p: Any) -> Float[Array, "16 6"]:
    of_turn = p["turn"] * jax.vmap(_turning, (None, 0), 1)(x[6:10], np.eye(3))
    return jnp.hstack([p["force"] * np.eye(16, 3, -3), jnp.pad(of_turn, ((6, 6), (0, 0)))])


def navigation(params: Any) -> cdf.Model:
    """Position, velocity, a quaternion and two biases. u is a specific force and a rate of turn."""
    prior = cdf.Gaussian(np.eye(16)[6], np.repeat([1, 0, 1e-5], [6, 1, 9]))
    position, noise = (lambda t, x, u, p: x[:3]), (lambda t, x, u, p: p["position"] ** 2)
    return cdf.Model(_strapdown, _sensor_noise, position, noise, prior, params)


def epidemic(params: Any) -> cdf.Model:
    """Influenza among 763 boys, who are susceptible, ill, then in bed. p is (β, μ, ρ)."""
    transfers = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1]])

    def flows(x: State, p: Any) -> State:
        return jnp.array([p[0] * x[0] * x[1] / 763, p[1] * x[1], 0.332467 * x[2]])

    def counted(t: Array, x: State, u: None, p: Any) -> Array:
        return p[2] * x[2] + 1e-6

    return cdf.Model(
        lambda t, x, u, p: transfers @ flows(x, p),
        lambda t, x, u, p: transfers * jnp.sqrt(flows(x, p)),
        counted,
        counted,
        cdf.Gaussian([762, 1, 0], 0),
        params,
        bounds=(0, np.inf),
        measurement_log_density=lambda t, x, u, p, y: poisson.logpmf(y, counted(t, x, u, p)),
    )


_MODELS = {  # and the time between rows
    "pendulum": (pendulum, 0.1),
    "reactor": (reactor, 0.1),
    "network": (network, 0.2),
    "tanks": (four_tank.model, 15.0),
    "boat": (boat, 0.5),
    **{f"ring{n}": (partial(ring, n), 0.02) for n in (4, 8, 12, 20, 40, 100)},
}


def model_of(name: str) -> cdf.Model:
    """The model of that name."""
    return _MODELS[name][0]()


@cache
def record_of(name: str, rows: int = 121) -> Record:
    """A run of the model. The four tanks get the study's run, there and back as often as needed."""
    ts, key = _MODELS[name][1] * np.arange(rows), jax.random.key(0)
    if name == "tanks":
        data = four_tank.simulate(key).data
        order = np.append(0, np.pad(np.arange(1, 121), (0, rows), "symmetric"))[:rows]
        return ts, np.array(data.ys)[order], np.array(data.us)[order]
    us = np.sin(np.arange(rows) / 10)
    ys = np.array(cdf.simulate(model_of(name), ts, us, key=key, solver=cdf.RK4(20)).ys)
    ys[0] = np.nan
    return ts, ys, us


def oscillator() -> cdf.Model:
    """A linear oscillator with damping, whose position is measured."""

    def drift(t: Array, x: State, u: Array, p: Any) -> State:
        return jnp.array([x[1], -x[0] - p["damping"] * x[1]])

    prior, params = cdf.Gaussian([0.0, 0.0], [1.0, 1.0]), {"sigma": 1.0, "damping": 0.5}
    return cdf.Model(drift, _noise_on(0, 1), lambda t, x, u, p: x[:1], 0.1, prior, params)


def uneven_record(rows: int) -> Record:
    """Noisy readings of a wave, at random times."""
    random = np.random.default_rng(0)
    ts = np.cumsum(random.exponential(0.3, rows))
    ys = np.sin(ts) + random.normal(0, 0.3, rows)
    ys[0] = np.nan
    return ts, ys[:, None], np.zeros(rows)

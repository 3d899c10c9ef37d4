"""Lorenz's two chaotic systems, set up as in the usual benchmarks of data assimilation.

Every state is measured, and there is no process noise.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

import cdfilter_jax as cdf

_State = Float[Array, " n"]
_Params = Mapping[str, Any]


def _convection(t: Float[Array, ""], state: _State, u: Any, p: _Params) -> _State:
    x, y, z = state
    return jnp.array([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z])


def _ring(t: Float[Array, ""], x: _State, u: Any, p: _Params) -> _State:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]


def _everything(t: Float[Array, ""], x: _State, u: Any, p: _Params) -> _State:
    return x


def _no_noise(t: Float[Array, ""], x: _State, u: Any, p: _Params) -> Float[Array, "n 1"]:
    return jnp.zeros((len(x), 1), x.dtype)


def lorenz63(measurement_cov: Any = 2.0) -> cdf.Model:
    """Make the model of Lorenz (1963), with every state measured and no process noise.

        dx/dt = σ (y - x)      dy/dt = x (ρ - z) - y      dz/dt = x y - β z

    It has σ = 10, ρ = 28 and β = 8/3, and its prior lies on the attractor. The usual benchmark
    measures it every 0.25, with `RK4(25)`.

    Args:
        measurement_cov: R, as in `Model`.

    Examples:
        >>> from cdfilter_jax.examples import lorenz63
        >>> lorenz63().state_names
        ('x', 'y', 'z')
    """
    prior = cdf.Gaussian([1.509, -1.531, 25.46], 2.0)
    params = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
    return cdf.Model(
        _convection, _no_noise, _everything, measurement_cov, prior, params, state_names=list("xyz")
    )


def lorenz96(states: int = 40, forcing: float = 8.0, measurement_cov: Any = 1.0) -> cdf.Model:
    """Make the model of Lorenz (1996), with every state measured and no process noise.

        dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + F

    The usual benchmark measures it every 0.05, with `RK4(1)`. The prior is the benchmark's too: a
    variance of 0.001 around (1, 0, …, 0), from which chaos has set in everywhere by t = 5.

    Args:
        states: how many states lie on the ring, at least 4.
        forcing: F.
        measurement_cov: R, as in `Model`.

    Examples:
        >>> from cdfilter_jax.examples import lorenz96
        >>> lorenz96(10).prior.mean.shape
        (10,)
    """
    if states < 4:
        raise ValueError(f"`states` must be at least 4; got {states}.")
    prior = cdf.Gaussian(jnp.eye(1, states)[0], 0.001)
    return cdf.Model(_ring, _no_noise, _everything, measurement_cov, prior, {"forcing": forcing})

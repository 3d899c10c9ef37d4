"""Exact draws of gamma numbers, for whole arrays at once, by Marsaglia and Tsang's (2000) method.

For a shape a ≥ 1, let d = a - ⅓ and v = (1 + x / √(9 d))³ with a standard normal x. The proposal
d v is accepted if log u < x² / 2 + d (1 - v + log v) for a uniform u. A smaller shape is drawn as
a + 1, and multiplied by the a-th root of another uniform number.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiler import Seed, Words, threefry
from .binomial import fraction_of

_Numbers = Float[Array, "*shape"]


@jax.custom_jvp
def draw_gamma(seed: Seed, counters: Words, shape: _Numbers) -> _Numbers:
    """Draw from Gamma(shape, 1), or give NaN. Each draw depends on the seed and its own counter."""
    dtype, valid = shape.dtype, (shape >= 0) & (shape < jnp.inf)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def uniforms(number: Int[Array, ""]) -> list[_Numbers]:
        return [fraction_of(bits, dtype) for bits in threefry(seed, number, counters)]

    def propose(carry: tuple[Int[Array, ""], _Numbers]) -> tuple[Int[Array, ""], _Numbers]:
        number, found = carry
        (radius, turn), (level, _) = uniforms(number), uniforms(number + 1)
        x = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * turn)
        w = x * lax.rsqrt(9 * d)
        growth = w * (3 + w * (3 + w))  # v - 1, whose digits a large shape needs
        accepted = (w > -1) & (jnp.log(level) < x**2 / 2 + d * (3 * jnp.log1p(w) - growth))
        return number + 2, jnp.where((found == jnp.inf) & accepted, d * (1 + w) ** 3, found)

    start = jnp.ones((), np.uint32), jnp.where(valid, jnp.inf, jnp.nan).astype(dtype)
    draws = lax.while_loop(lambda carry: jnp.any(carry[1] == jnp.inf), propose, start)[1]
    root = uniforms(jnp.zeros((), np.uint32))[0] ** (1 / shape)
    return draws * jnp.where(shape == 0, 0, jnp.where(shape < 1, root, 1))


@draw_gamma.defjvp
def _quantile_derivative(primals: Any, tangents: Any) -> tuple[_Numbers, _Numbers]:
    """Hold each draw's probability fixed (Figurnov, Mohamed and Mnih 2018)."""
    draws = draw_gamma(*primals)
    return draws, lax.random_gamma_grad(primals[2], draws) * tangents[2]

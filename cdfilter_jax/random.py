"""Exact random draws for a model's own functions, such as the `sample` of a `RandomStep`.

Each returns floats of the working type, and NaN where a parameter is not valid, so that a run
reports it as a failure. `jax.random.poisson` gives -1 there, and draws in float32, which loses a
fifth of the variance at a mean of 10⁷. The arguments broadcast, and each entry is its own draw.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._compiler import entrywise
from ._data.checks import as_key, as_numbers, working_dtype
from ._numerics.binomial import draw_binomial
from ._numerics.gamma import draw_gamma
from ._numerics.random import Streams, as_seed

__all__ = ["binomial", "gamma", "poisson"]


def poisson(key: Any, mean: Any) -> Float[Array, "*shape"]:
    """Draw Poisson numbers, with P(k) = e⁻ᵐ mᵏ / k! for the mean m.

    Args:
        key: a random key.
        mean: m, of any shape. It must be finite and not negative.

    Returns:
        Whole numbers in the shape of `mean`. They have no derivative.

    Examples:
        >>> print(cdf.random.poisson(jax.random.key(0), [0, -1]))
        [ 0. nan]
    """
    streams, (mean,) = _prepared("poisson", key, mean=mean)
    mean = lax.stop_gradient(jnp.where(mean >= 0, mean, jnp.nan))
    zeros = jnp.zeros_like(mean)
    return entrywise(draw_binomial, streams, zeros + jnp.inf, zeros, zeros + 1, mean)


def binomial(key: Any, n: Any, p: Any) -> Float[Array, "*shape"]:
    """Draw the successes in n trials, with P(k) = C(n, k) pᵏ (1 - p)ⁿ⁻ᵏ.

    Args:
        key: a random key.
        n: the number of trials, which must be whole and not negative.
        p: the probability of a success, from 0 to 1.

    Returns:
        Whole numbers in the shape of `n` and `p` together. They have no derivative.

    Examples:
        >>> print(cdf.random.binomial(jax.random.key(0), 10, [0, 1, 2]))
        [ 0. 10. nan]
    """
    streams, parameters = _prepared("binomial", key, n=n, p=p)
    n, p = lax.stop_gradient(parameters)
    valid = (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    n = jnp.where(valid, n, jnp.nan)
    return entrywise(draw_binomial, streams, n, p, 1 - p, n)


def gamma(key: Any, shape: Any) -> Float[Array, "*size"]:
    """Draw from the gamma distribution of scale 1, whose density is xᵃ⁻¹ e⁻ˣ / Γ(a).

    Args:
        key: a random key.
        shape: the parameter a, which is both the mean and the variance, as an array of any size.
            It must be finite and not negative, and 0 gives 0.

    Returns:
        One number for each entry of `shape`. Its derivative in a is that of its quantile.

    Examples:
        >>> print(cdf.random.gamma(jax.random.key(0), [1e12, -1]) / 1e12)
        [ 1. nan]
    """
    streams, (shape,) = _prepared("gamma", key, shape=shape)
    return draw_gamma(streams, shape)


def _prepared(name: str, key: Any, **given: Any) -> tuple[Streams, list[Float[Array, "..."]]]:
    """Give a stream for each draw, and the parameters in one shape."""
    arrays = [jnp.asarray(as_numbers(label, x), working_dtype()) for label, x in given.items()]
    try:
        arrays = list(jnp.broadcast_arrays(*arrays))
    except ValueError:
        shapes = {label: x.shape for label, x in zip(given, arrays, strict=True)}
        raise ValueError(f"The arguments of `{name}` must broadcast; got {shapes}.") from None
    counters = lax.iota(np.uint32, arrays[0].size).reshape(arrays[0].shape)
    return Streams.of(as_seed(as_key(key, f"`{name}`")), counters), arrays

"""Steps of one path that estimate their own error.

Each takes the equation, the share of the interval that has passed, the stride, the state and
standard normal numbers. It returns the new state and the error of a cruder step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.linalg import Matrix, Scalar, Vector, diagonal, matmul, root, safe_sqrt, symmetric
from .base import Sde

PathStep = Callable[[Sde, Scalar, Scalar, Vector, Array], tuple[Vector, Vector]]
_Averages = tuple[Scalar, Matrix, Matrix, Matrix]

_DOUBLINGS = 36  # so a step can span 7e10 of the fastest time constant


def heun(
    sde: Sde, share: Scalar, stride: Scalar, x: Vector, white: Float[Array, " m"]
) -> tuple[Vector, Vector]:
    """Heun's step on the drift. The error is that of Euler's."""
    step, middle = stride * sde.duration, share + stride / 2
    increment = safe_sqrt(step) * white
    rate = sde.drift(share, x)
    # g is taken halfway along the drift but before the noise, as Itô's integral needs.
    push = sde.push(middle, x + step / 2 * rate, increment)
    guess = x + step * rate + push
    correction = step / 2 * (sde.drift(share + stride, guess) - rate)
    error = correction + (sde.push(share + stride, guess, increment) - push) / 2
    return sde.confine(guess + correction), error


def _exponential_averages(z: Matrix, noise: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The integrals of e^{sZ}, (1 - s) e^{sZ} and e^{sZ} G e^{sZᵀ} over s from 0 to 1.

    They start on a sliver of the step, which is doubled. No step of that grows a decay.
    """
    identity = np.eye(len(z), dtype=z.dtype)

    def double(carry: _Averages, _: None) -> tuple[_Averages, None]:
        length, first, second, cov = carry
        growth = matmul(length * z, first)  # e^{length Z} - I, which keeps the slow modes' digits
        spread = cov + matmul(growth, cov)
        cov = (cov + spread + matmul(spread, growth.T)) / 2
        second = (matmul(first, first) + 2 * second) / 4
        return (2 * length, first + matmul(first, growth) / 2, second, cov), None

    sliver = jnp.asarray(2.0**-_DOUBLINGS, z.dtype)
    start = sliver, identity + sliver / 2 * z, identity / 2 + sliver / 6 * z, noise
    _, first, second, cov = lax.scan(double, start, length=_DOUBLINGS)[0]
    return first, second, symmetric(cov)


def locally_linear(
    sde: Sde, share: Scalar, stride: Scalar, x: Vector, white: Float[Array, " n"]
) -> tuple[Vector, Vector]:
    """The exact step of the equation linearised at its start, corrected for what that misses.

    A fast state keeps its true variance at any stride, which an implicit step would damp.
    """
    step, end = stride * sde.duration, share + stride

    def process_cov(share: Scalar, x: Vector) -> Matrix:
        units = jnp.asarray(np.eye(sde.noise_count), x.dtype)
        pushes = jax.vmap(sde.push, (None, None, 0))(share, x, units)
        return matmul(pushes.T, pushes)

    rate, trend = jax.jvp(lambda share: sde.drift(share, x), (share,), (stride,))
    slopes = jax.jacfwd(sde.drift, argnums=1)(share, x)
    slopes, trend = (jnp.where(jnp.isfinite(part), part, 0) for part in (slopes, trend))
    noise = process_cov(share + stride / 2, x)
    first, second, cov = _exponential_averages(step * slopes, noise)
    push = safe_sqrt(step) * matmul(root(cov), white)
    guess = x + step * (matmul(first, rate) + matmul(second, trend)) + push
    missed = sde.drift(end, guess) - rate - trend - matmul(slopes, guess - x)
    correction = step * matmul(second, missed)

    # The noise errs by half the change in g, over the time for which a state remembers it.
    before, after = (safe_sqrt(diagonal(part)) for part in (noise, process_cov(end, guess)))
    stiffness = 1 + 2 * step * jnp.abs(diagonal(slopes))
    drifted = (after - before) / 2 * safe_sqrt(step / stiffness)
    return sde.confine(guess + correction), jnp.abs(correction) + jnp.abs(drifted)

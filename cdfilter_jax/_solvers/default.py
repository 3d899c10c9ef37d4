"""The solver that runs when none is named: embedded pairs under step-size control."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._numerics.linalg import Flag, Scalar, Vector, safe_sqrt
from .._numerics.sampling import Points, Seed, standard_normal
from .._numerics.scalar import Scalariser, example
from .base import TIME_UPDATE, Ode, Sde, Solver
from .control import Position, Scheme, Sizes, controlled

_Paths = Float[Array, "n count"]  # the long axis last, for vector instructions

# Dormand and Prince's pair of orders 5 and 4. The last stage is taken at the new state.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

_ODE_TOLERANCE = {"float64": 1e-7, "float32": 1e-5}
_PATH_TOLERANCE = 0.01
_TRAVEL_WEIGHT = 0.01  # lets a state without any spread be judged by how far it moves
_FIRST_PATH_STRIDE = 0.381966  # no simple fraction: both ends must not fall in one phase of a wave


def _above_rounding(errors: Float[Array, "*shape"], y: Float[Array, "*shape"]) -> Array:
    return jnp.maximum(jnp.abs(errors) - float(jnp.finfo(y.dtype).eps) * jnp.abs(y), 0)


def _root_mean_square(paths: _Paths) -> Vector:
    return jnp.sqrt(jnp.mean(paths**2, axis=1))


@final
class DefaultSolver(Solver):
    """Dormand–Prince for moments and sigma points, and stochastic Heun for sampled paths."""

    least_paths: ClassVar[int] = 16

    def solve(self, ode: Ode, start: PyTree, scalariser: Scalariser) -> tuple[PyTree, Flag]:
        flat, unflatten = ravel_pytree(start)
        dtype = flat.dtype
        one = example(start, 0 if ode.batched else None)
        rates = scalariser.function(TIME_UPDATE, ode.rates, ode.duration, one)
        rates = jax.vmap(rates, (None, 0)) if ode.batched else rates
        tableau = np.arange(7, dtype=np.int32), _NODES.astype(dtype), _STAGES.astype(dtype)

        def attempt(position: Position, stride: Scalar) -> tuple[Vector, Sizes]:
            def change(weights: Float[Array, " 7"], slopes: Float[Array, "7 size"]) -> Vector:
                return stride * ode.duration * sum(weights[i] * slopes[i] for i in range(7))

            # A loop, so that the model is compiled once rather than seven times.
            def stage(carry: tuple[Array, Vector], row: PyTree) -> tuple[PyTree, None]:
                (slopes, _), (index, node, weights) = carry, row
                y = position.y + change(weights, slopes)
                slope = ravel_pytree(rates(position.share + node * stride, unflatten(y)))[0]
                return (lax.dynamic_update_index_in_dim(slopes, slope, index, 0), y), None

            (slopes, y), _ = lax.scan(
                stage, (jnp.zeros((7, flat.size), dtype), position.y), tableau
            )
            return y, _above_rounding(change(jnp.asarray(_ERROR, dtype), slopes), y)

        def scale(y: Vector) -> Sizes:
            return ravel_pytree(ode.scale(unflatten(y)))[0]

        scheme = Scheme(attempt, scale, _ODE_TOLERANCE[dtype.name], order=5, first_stride=1.0)
        end, accurate = scalariser.fold(lambda: controlled(scheme, flat, ode.duration > 0))
        return unflatten(end), accurate

    def sample(
        self, sde: Sde, starts: Points, seed: Seed, scalariser: Scalariser
    ) -> tuple[Points, Flag]:
        """All paths share their steps, and Euler's error is held small beside their spread."""

        def heun(share: Scalar, stride: Scalar, x: Vector, white: Array) -> tuple[Vector, Vector]:
            step, middle = stride * sde.duration, share + stride / 2
            increment = safe_sqrt(step) * white
            rate = sde.drift(share, x)
            # g is taken halfway along the drift but before the noise, as Itô's integral needs.
            push = sde.push(middle, x + step / 2 * rate, increment)
            guess = x + step * rate + push
            correction = step / 2 * (sde.drift(share + stride, guess) - rate)
            error = correction + (sde.push(share + stride, guess, increment) - push) / 2
            return guess + correction, _above_rounding(error, guess)

        white = jax.ShapeDtypeStruct((sde.noise_count,), starts.dtype)
        shapes = sde.duration, sde.duration, example(starts), white
        step = jax.vmap(scalariser.function(TIME_UPDATE, heun, *shapes), (None, None, 1, 1), 1)

        def attempt(position: Position, stride: Scalar) -> tuple[_Paths, Sizes]:
            # A retry keeps its draws; fresh ones would favour those that pass.
            noise = standard_normal(seed, position.taken, sde.noise_count, len(starts), white.dtype)
            ends, errors = step(position.share, stride, position.y, noise)
            return ends, _root_mean_square(errors)

        origin = starts.T

        def scale(paths: _Paths) -> Sizes:
            offsets = paths - paths[:, :1]
            spread = _root_mean_square(offsets - jnp.mean(offsets, axis=1, keepdims=True))
            return spread + _TRAVEL_WEIGHT * jnp.abs(jnp.mean(paths - origin, axis=1))

        scheme = Scheme(attempt, scale, _PATH_TOLERANCE, 2, _FIRST_PATH_STRIDE)
        ends, accurate = scalariser.fold(lambda: controlled(scheme, origin, sde.duration > 0))
        return ends.T, accurate

"""What the solvers that choose their own steps share: how each kind of error is judged."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.linalg import Flag, Scalar, Vector
from .._numerics.sampling import Points, Seed, centred, standard_normal
from .._numerics.scalar import Scalariser, example
from .base import TIME_UPDATE, Ode, Sde, Solver
from .path_steps import PathStep, heun
from .step_size import Effort, Position, Scheme, Sizes, above_rounding, controlled

Change = Callable[[Scalar, Vector], Vector]
"""dy/ds, where s runs from 0 to 1 over one step."""

_Paths = Float[Array, "n count"]  # the long axis last, for vector instructions

_PATH_TOLERANCE = 0.01  # of the sample's spread, and so below the usual sampling error
_DISTORTION = 1e-3  # an error that shifts all paths alike spoils no spread, so it may be larger
_STABLE_UP_TO = 3.0  # a rate of decay times the step, for an explicit pair of order 5
_MOST_STABLE_STRIDES = 2**11
_FIRST_PATH_STRIDE = 0.381966  # no simple fraction: both ends must not fall in one phase of a wave


class Settings(NamedTuple):
    """The tolerances, and how hard to try for them."""

    rtol: float
    atol: float
    effort: Effort
    max_step: float = math.inf

    def longest_stride(self, equation: Ode | Sde) -> Scalar:
        """The largest share of the equation's interval that one step may cover."""
        longest, refinement = equation.resolution
        duration = jax.lax.stop_gradient(equation.duration)
        # Unless it is limited, a whole step stays allowed when the steps are refined.
        limit = jnp.minimum(longest if longest < 1 else math.inf, self.max_step / duration)
        return limit / jnp.asarray(refinement, duration.dtype)


def _root_mean_square(paths: _Paths) -> Vector:
    return jnp.sqrt(jnp.mean(paths**2, axis=1))


def _refined(tolerance: float, equation: Ode | Sde, order: int, dtype: np.dtype) -> Scalar | float:
    """The tolerance that shortens the steps as the equation asks, as far as rounding allows."""
    refinement, least = equation.resolution.refinement, min(tolerance, float(jnp.finfo(dtype).eps))
    if isinstance(refinement, int):
        return max(tolerance / refinement**order, least)
    return jnp.maximum(tolerance / refinement.astype(dtype) ** order, least)


def _run(
    scheme: Scheme, start: Array, duration: Scalar, scalariser: Scalariser
) -> tuple[Array, Flag]:
    return scalariser.fold(
        lambda: controlled(scheme, start, duration > 0, reverse=scalariser.reverse)
    )


class ControlledSolver(Solver):
    """Embedded pairs under step-size control."""

    least_paths: ClassVar[int] = 16

    @abc.abstractmethod
    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        """How accurate to be."""

    @abc.abstractmethod
    def _pair(self, change: Change, start: Vector, allowed: Vector) -> tuple[Vector, Vector]:
        """One step of order 5 and its error. `allowed` is about the error that will pass."""

    def _path_step(self, sde: Sde, n: int) -> tuple[PathStep, int]:
        """One step of a path, and how many normal numbers it takes."""
        return heun, sde.noise_count

    def _stable_stride(self, ode: Ode) -> Scalar | float:
        """The longest stride that amplifies no mode, unless that would take too many."""
        if ode.fastest_rate is None:
            return math.inf
        stride = _STABLE_UP_TO / (ode.fastest_rate() * jax.lax.stop_gradient(ode.duration))
        return jnp.where(stride > 1 / _MOST_STABLE_STRIDES, stride, math.inf)

    def solve(self, ode: Ode, start: PyTree, scalariser: Scalariser) -> tuple[PyTree, Flag]:
        rates, pack, unpack = scalariser.packed(
            TIME_UPDATE,
            ode.rates,
            ode.duration,
            start,
            batched=ode.batched,
            with_constants=ode.regroup is not None,
            zeros=ode.zeros,
        )
        dtype = ode.duration.dtype
        settings = self._settings(dtype, paths=False)
        rtol, atol, effort, _ = settings

        def scale(y: Vector, steps: Int[Array, ""]) -> Sizes:
            assert ode.scale is not None
            return pack(ode.scale(unpack(y), atol / rtol, steps))

        def attempt(position: Position, stride: Scalar) -> tuple[Vector, Sizes]:
            def change(node: Scalar, y: Vector) -> Vector:
                return (
                    stride * ode.duration * pack(rates(position.share + node * stride, unpack(y)))
                )

            allowed = rtol * jax.lax.stop_gradient(scale(position.y, position.taken))
            y, errors = self._pair(change, position.y, allowed)
            end = y if ode.regroup is None else pack(ode.regroup(unpack(y)))
            return end, above_rounding(errors, y)

        tolerance = _refined(rtol, ode, 5, dtype)
        scheme = Scheme(attempt, scale, tolerance, 5, 1.0, settings.longest_stride(ode), effort)
        scheme = scheme._replace(stable_stride=partial(self._stable_stride, ode))
        end, accurate = _run(scheme, pack(start), ode.duration, scalariser)
        return unpack(end), accurate

    def sample(
        self, sde: Sde, starts: Points, seed: Seed, scalariser: Scalariser
    ) -> tuple[Points, Flag]:
        """All paths share their steps, and the error is held small beside their spread."""
        (count, n), dtype, origin = starts.shape, starts.dtype, starts.T
        settings = self._settings(dtype, paths=True)
        rtol, atol, effort, _ = settings
        rule, draws = self._path_step(sde, n)
        shapes = sde.duration, sde.duration, example(starts), jax.ShapeDtypeStruct((draws,), dtype)
        step = scalariser.function(TIME_UPDATE, partial(rule, sde), *shapes)

        def attempt(position: Position, stride: Scalar) -> tuple[_Paths, Sizes]:
            # A retry keeps its draws; fresh ones would favour those that pass.
            noise = standard_normal(seed, position.taken, draws, count, dtype)
            steps = jax.vmap(step, (None, None, 1, 1), 1)
            ends, errors = steps(position.share, stride, position.y, noise)
            return ends, jnp.concatenate(
                [_root_mean_square(above_rounding(x, ends)) for x in (errors, centred(errors, 1))]
            )

        def scale(paths: _Paths, steps: Int[Array, ""]) -> Sizes:
            """For the whole error, and for the part that differs between paths."""
            spread = _root_mean_square(centred(paths, 1))
            # A state without spread is judged by how far it moves. The estimate is of order 2,
            # and the error that is left after correcting for it is of order 3.
            travel = rtol ** (2 / 3) * jnp.abs(jnp.mean(paths - origin, axis=1))
            extras = travel, _DISTORTION * travel
            return jnp.concatenate([spread + (x + atol) / _PATH_TOLERANCE for x in extras])

        tolerance, longest = _refined(_PATH_TOLERANCE, sde, 2, dtype), settings.longest_stride(sde)
        scheme = Scheme(attempt, scale, tolerance, 2, _FIRST_PATH_STRIDE, longest, effort)
        ends, accurate = _run(scheme, origin, sde.duration, scalariser)
        return ends.T, accurate

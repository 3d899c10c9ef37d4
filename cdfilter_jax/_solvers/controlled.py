"""What the solvers with error control have in common: how each kind of error is judged."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import FastPath, Seed
from .._numerics.arrays import Flag, Points, Scalar, Vector
from .._numerics.moments import centred
from .._numerics.random import standard_normal
from .adjoint import solve_with_error_control
from .base import TIME_UPDATE, Ode, Sde, Solver
from .newton import newton_solver
from .path_steps import PathStep, heun
from .runge_kutta import Step
from .step_size import Attempt, Budget, Magnitudes, Position, Scheme, above_rounding
from .tsitouras import Stages, from_stages, tsitouras

_Paths = Float[Array, "n count"]  # the long axis last, for vector instructions

_PATH_TOLERANCE = 0.01  # of the sample's standard deviation, so below the usual sampling error
_DISTORTION = 1e-3  # an error that shifts all paths alike spoils no variance, so it may be larger
_STABLE_UP_TO = 3.0  # a rate of decay times the step, for an explicit pair of order 5
_MOST_STABLE_STEPS = 2**11
_PHASE_OF_A_STEP, _PHASE_OF_A_PATH_STEP = 1.0, 0.3  # radians; errors near 10⁻⁵ and 1% of a wave
_FIRST_PATH_STEP = 0.381966  # no simple fraction: both ends must not fall in one phase of a wave


class Settings(NamedTuple):
    """The tolerances, and how hard to try for them."""

    rtol: float
    atol: float
    budget: Budget
    max_step: float = math.inf

    def max_size(self, equation: Ode | Sde) -> Scalar:
        """Give the largest fraction of the equation's interval that one step may cover."""
        longest, refinement, _ = equation.resolution
        duration = jax.lax.stop_gradient(equation.duration)
        # Unless it is limited, a whole step stays allowed when the steps are refined.
        limit = jnp.minimum(longest if longest < 1 else math.inf, self.max_step / duration)
        return limit / jnp.asarray(refinement, duration.dtype)

    def wave_size(self, equation: Ode | Sde, phase: float) -> Scalar | float:
        """Give the fraction of the interval in which the fastest wave turns by `phase`."""
        if equation.resolution.frequency is None:
            return math.inf
        size = phase / (equation.resolution.frequency() * jax.lax.stop_gradient(equation.duration))
        return jnp.maximum(size, 1 / min(_MOST_STABLE_STEPS, self.budget.most_reversed / 2))


def _root_mean_square(paths: _Paths) -> Vector:
    return jnp.sqrt(jnp.mean(paths**2, axis=1))


def _refined(tolerance: float, equation: Ode | Sde, order: int, dtype: np.dtype) -> Scalar | float:
    """Tighten a tolerance to shorten the steps as the equation asks, as far as rounding allows."""
    refinement, least = equation.resolution.refinement, min(tolerance, float(jnp.finfo(dtype).eps))
    if isinstance(refinement, int):
        return max(tolerance / refinement**order, least)
    return jnp.maximum(tolerance / refinement.astype(dtype) ** order, least)


def _run(scheme: Scheme, start: Array, duration: Scalar, fast_path: FastPath) -> tuple[Array, Flag]:
    return fast_path.call(
        lambda: solve_with_error_control(scheme, start, duration > 0, reverse=fast_path.reverse)
    )


class ControlledSolver(Solver):
    """A solver that chooses its step sizes from the error estimate of an embedded pair."""

    least_paths: ClassVar[int] = 16

    @abc.abstractmethod
    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        """Say how accurate to be."""

    def _pair(self, step: Step) -> tuple[Vector, Vector, Stages | None]:
        """Take one step of order 5, and give its error and any stages of Tsitouras's."""
        return tsitouras(step)

    def _path_step(self, sde: Sde, n: int) -> tuple[PathStep, int]:
        """Give the step of a sampled path, and how many normal numbers it takes."""
        return heun, sde.noise_count

    def _stable_size(self, ode: Ode) -> Scalar | float:
        """Give the longest step that amplifies no mode, unless that would take too many."""
        if ode.fastest_rate is None:
            return math.inf
        size = _STABLE_UP_TO / (ode.fastest_rate() * jax.lax.stop_gradient(ode.duration))
        return jnp.where(size > 1 / _MOST_STABLE_STEPS, size, math.inf)

    def solve(self, ode: Ode, start: PyTree, fast_path: FastPath) -> tuple[PyTree, Flag]:
        packed = fast_path.packed(
            TIME_UPDATE,
            ode.rates,
            ode.duration,
            start,
            batched=ode.batched,
            with_constants=ode.refactorise is not None,
            zeros=ode.zeros,
        )
        (rates, pack, unpack, _), dtype, first = packed, ode.duration.dtype, packed.pack(start)
        settings = self._settings(dtype, paths=False)
        rtol, atol, budget, _ = settings

        def scale(y: Vector, steps: Int[Array, ""]) -> Magnitudes:
            assert ode.scale is not None
            return pack(ode.scale(unpack(y), atol / rtol, steps))

        def derivative(position: Position, size: Scalar, node: Scalar, y: Vector) -> Vector:
            return size * ode.duration * rates(position.fraction + node * size, y)

        def finished(y: Vector) -> Vector:
            return y if ode.refactorise is None else pack(ode.refactorise(unpack(y)))

        def retrace(position: Position, size: Scalar, stages: Stages) -> Vector:
            return finished(from_stages(partial(derivative, position, size), position.y, stages))

        def attempt(position: Position, size: Scalar) -> Attempt:
            def newton(gamma: float) -> Callable[[Vector], Vector]:
                h = gamma * size * ode.duration
                solve = newton_solver(ode, position.fraction, unpack(position.y), h)
                return lambda residual: pack(solve(packed.unpack_change(residual)))

            allowed = rtol * jax.lax.stop_gradient(scale(position.y, position.taken))
            own = partial(derivative, position, size)
            y, errors, stages = self._pair(
                Step(own, position.y, allowed, newton, fast_path.reverse)
            )
            return Attempt(finished(y), above_rounding(errors, y), stages)

        def derivative_size() -> Scalar:
            return jnp.minimum(self._stable_size(ode), settings.wave_size(ode, _PHASE_OF_A_STEP))

        tolerance = _refined(rtol, ode, 5, dtype)
        scheme = Scheme(attempt, scale, tolerance, 5, 1.0, settings.max_size(ode), budget)
        scheme = scheme._replace(derivative_size=derivative_size, retrace=retrace)
        end, accurate = _run(scheme, first, ode.duration, fast_path)
        return unpack(end), accurate

    def sample(
        self, sde: Sde, starts: Points, seed: Seed, fast_path: FastPath
    ) -> tuple[Points, Flag]:
        """All paths take the same steps, whose error is small beside their standard deviation."""
        (count, n), dtype, origin = starts.shape, starts.dtype, starts.T
        settings = self._settings(dtype, paths=True)
        rtol, atol, budget, _ = settings
        rule, draws = self._path_step(sde, n)
        shapes = (
            sde.duration,
            sde.duration,
            jax.ShapeDtypeStruct((n,), dtype),
            jax.ShapeDtypeStruct((draws,), dtype),
        )
        step = fast_path.function(TIME_UPDATE, partial(rule, sde), *shapes)

        def attempt(position: Position, size: Scalar) -> Attempt:
            # A retry keeps its draws; fresh ones would favour those that pass.
            noise = standard_normal(seed, position.taken, draws, count, dtype)
            steps = jax.vmap(step, (None, None, 1, 1), 1)
            ends, errors = steps(position.fraction, size, position.y, noise)
            parts = [
                _root_mean_square(above_rounding(x, ends)) for x in (errors, centred(errors, 1))
            ]
            return Attempt(ends, jnp.concatenate(parts))

        def scale(paths: _Paths, steps: Int[Array, ""]) -> Magnitudes:
            """For the whole error, and for the part that differs between paths."""
            std = sde.space.pooled(_root_mean_square(centred(paths, 1)))
            # A state without variance is judged by how far it moves. The estimate is of order 2,
            # and the error that is left after correcting for it is of order 3.
            travel = rtol ** (2 / 3) * sde.space.pooled(jnp.abs(jnp.mean(paths - origin, axis=1)))
            extras = travel, _DISTORTION * travel
            return jnp.concatenate([std + (x + atol) / _PATH_TOLERANCE for x in extras])

        tolerance, longest = _refined(_PATH_TOLERANCE, sde, 2, dtype), settings.max_size(sde)
        scheme = Scheme(attempt, scale, tolerance, 2, _FIRST_PATH_STEP, longest, budget)
        wave_size = partial(settings.wave_size, sde, _PHASE_OF_A_PATH_STEP)
        scheme = scheme._replace(derivative_size=wave_size)
        ends, accurate = _run(scheme, origin, sde.duration, fast_path)
        return ends.T, accurate

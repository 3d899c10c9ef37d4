"""What the solvers with error control have in common: how each kind of error is judged.

`solve` and `sample` each build a `Scheme`, which says how to attempt a step and what its error is
measured against. `step_size.py` then chooses the steps, and `adjoint.py` differentiates them.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._compiler import FastPath, Seed, is_unperturbed, reads
from .._numerics.arrays import Flag, Points, Scalar, Vector
from .._numerics.moments import centred
from .._numerics.random import standard_normal
from .adjoint import solve_with_error_control
from .base import TIME_UPDATE, Ode, Sde, Solver
from .path_steps import PathStep, heun
from .probe import Drift, Pair, ProbedStates, make_probe
from .runge_kutta import StepEquation, newton_solver
from .step_size import Budget, Magnitudes, Position, Probe, Scheme, TrialStep, above_rounding
from .tsitouras import Stages, from_stages, tsitouras

_Paths = Float[Array, "n count"]  # the long axis last, for vector instructions

_PATH_TOLERANCE = 0.01  # of the sample's standard deviation, so below the usual sampling error
_DISTORTION = 1e-3  # an error that shifts all paths alike spoils no variance, so it may be larger
_PROBE_OF_PATHS = 1e-4  # the probe's tolerance, like that of a path without noise
_MOST_STEPS_FOR_WAVES = 2**11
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
        """Give the fraction of the interval in which the fastest wave turns by `phase`.

        That is phase / (ω · duration), unless it would take more steps than a gradient can afford.
        """
        if equation.resolution.frequency is None:
            return math.inf
        size = phase / (equation.resolution.frequency() * jax.lax.stop_gradient(equation.duration))
        return jnp.maximum(size, 1 / min(_MOST_STEPS_FOR_WAVES, self.budget.most_reversed / 2))


def _root_mean_square(paths: _Paths) -> Vector:
    return jnp.sqrt(jnp.mean(paths**2, axis=1))


def _refined(tolerance: float, equation: Ode | Sde, order: int, dtype: np.dtype) -> Scalar | float:
    """Give tolerance / r ** order, which makes the steps r times shorter, but not below ε."""
    refinement, least = equation.resolution.refinement, min(tolerance, float(jnp.finfo(dtype).eps))
    if isinstance(refinement, int):
        return max(tolerance / refinement**order, least)
    return jnp.maximum(tolerance / refinement.astype(dtype) ** order, least)


def _run(scheme: Scheme, start: Array, duration: Scalar, fast_path: FastPath) -> tuple[Array, Flag]:
    # A gap of zero needs no step, unless a derivative is taken in its length.
    needed = (duration > 0) | ((duration == 0) & ~is_unperturbed(duration))
    return fast_path.call(
        lambda: solve_with_error_control(scheme, start, needed, reverse=fast_path.reverse)
    )


def _probe_of_paths(sde: Sde, start: _Paths, fast_path: FastPath) -> Probe:
    """Make the probe for the states that all the paths share, with the error of Heun's step."""

    def step(rates: Drift, fraction: Scalar, size: Scalar, pair: Pair) -> tuple[Pair, Pair]:
        euler = size * sde.duration * rates(fraction, pair)
        correction = (size * sde.duration * rates(fraction + size, pair + euler) - euler) / 2
        return pair + euler + correction, correction * (_PATH_TOLERANCE / _PROBE_OF_PATHS)

    def shared(paths: _Paths) -> Bool[Array, " n"]:
        return jnp.all(paths == paths[:, :1], axis=1)

    states = ProbedStates(lambda paths: paths[:, 0], shared)
    return make_probe(sde.stopped_drift, states, start, step, fast_path)


class ControlledSolver(Solver):
    """A solver that chooses its step sizes from the error estimate of an embedded pair."""

    least_paths: ClassVar[int] = 16

    @abc.abstractmethod
    def _settings(self, dtype: np.dtype, *, paths: bool) -> Settings:
        """Say how accurate to be."""

    def _pair(self, step: StepEquation) -> tuple[Vector, Vector, Stages | None]:
        """Take one step of order 5, and give its error and any stages of Tsitouras's."""
        return tsitouras(step)

    def _path_step(self, sde: Sde, n: int) -> tuple[PathStep, int]:
        """Give the step of a sampled path, and how many normal numbers it takes."""
        return heun, sde.noise_count

    def solve(self, ode: Ode, start: PyTree, fast_path: FastPath) -> tuple[PyTree, Flag]:
        """Solve on one vector that holds the state's distinct entries, by a pair of order 5."""
        packed = fast_path.packed(
            TIME_UPDATE,
            ode.rates,
            ode.duration,
            start,
            batched=ode.batched,
            with_constants=ode.keeps_constants,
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

        project = ode.project
        if project is not None and ode.batched:
            project = jax.vmap(project, (None, 0))
        elif project is not None:
            project = fast_path.unlisted().function("bounds", project, ode.duration, start)

        def finished(fraction: Scalar, y: Vector) -> Vector:
            """Bring a step's end back within its bounds, and into a well conditioned form."""
            y = y if project is None else pack(project(fraction, unpack(y)))
            return y if ode.refactorise is None else pack(ode.refactorise(unpack(y)))

        def retrace(position: Position, size: Scalar, stages: Stages) -> Vector:
            """Give a step's end from its stored stages, so that a gradient need not find them."""
            y = from_stages(partial(derivative, position, size), position.y, stages)
            return finished(position.fraction + size, y)

        def attempt(position: Position, size: Scalar) -> TrialStep:
            def newton(gamma: float) -> Callable[[Vector], Vector]:
                h = gamma * size * ode.duration
                solve = newton_solver(ode, position.fraction, unpack(position.y), h)
                return lambda residual: pack(solve(packed.unpack_change(residual)))

            allowed = rtol * jax.lax.stop_gradient(scale(position.y, position.taken))
            of_step = partial(derivative, position, size)
            y, errors, stages = self._pair(
                StepEquation(of_step, position.y, allowed, newton, fast_path.reverse)
            )
            return TrialStep(
                finished(position.fraction + size, y), above_rounding(errors, y), stages
            )

        tolerance = _refined(rtol, ode, 5, dtype)
        scheme = Scheme(attempt, scale, tolerance, 5, 1.0, settings.max_size(ode), budget)
        wave_size = partial(settings.wave_size, ode, _PHASE_OF_A_STEP)
        scheme = scheme._replace(derivative_size=wave_size, retrace=retrace)
        if (probed := ode.probed) is not None and ode.drift is not None:
            in_vector = probed._replace(
                mean=lambda y: probed.mean(unpack(y)), certain=lambda y: probed.certain(unpack(y))
            )
            probe_step = partial(self._probe_step, ode, rtol)
            drift, x = ode.drift, probed.mean(start)
            forced = reads(lambda fraction: drift(fraction, x), ode.duration)
            probe = make_probe(drift, in_vector, first, probe_step, fast_path, covers_all=forced)
            scheme = scheme._replace(probe=probe)
        end, accurate = _run(scheme, first, ode.duration, fast_path)
        return unpack(end), accurate

    def _probe_step(
        self, ode: Ode, rtol: float, rates: Drift, fraction: Scalar, size: Scalar, pair: Pair
    ) -> tuple[Pair, Pair]:
        """Take the probe across a step by the solver's own pair, and give its error."""

        def derivative(node: Scalar, pair: Pair) -> Pair:
            return size * ode.duration * rates(fraction + node * size, pair)

        def newton(gamma: float) -> Callable[[Pair], Pair]:
            of_pair = Ode(rates, None, ode.duration, ode.resolution)
            return newton_solver(of_pair, fraction, pair, gamma * size * ode.duration)

        return self._pair(
            StepEquation(derivative, pair, rtol * jnp.abs(pair), newton, reverse=False)
        )[:2]

    def sample(
        self, sde: Sde, starts: Points, seed: Seed, fast_path: FastPath
    ) -> tuple[Points, Flag]:
        """Take the same steps on all paths, with errors that are small beside their spread.

        With σ the sample's standard deviation and d the distance that its mean has moved, each
        state's errors must meet two tests:

            rms(error) ≤ 0.01 σ + rtol^(2/3) d + atol
            rms(error - its mean over the paths) ≤ 0.01 σ + 0.001 rtol^(2/3) d + atol
        """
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

        def attempt(position: Position, size: Scalar) -> TrialStep:
            # A retry keeps its draws; fresh ones would favour those that pass.
            noise = standard_normal(seed, position.taken, draws, count, dtype)
            steps = jax.vmap(step, (None, None, 1, 1), 1)
            ends, errors = steps(position.fraction, size, position.y, noise)
            parts = [
                _root_mean_square(above_rounding(x, ends)) for x in (errors, centred(errors, 1))
            ]
            return TrialStep(ends, jnp.concatenate(parts))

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
        probe = _probe_of_paths(sde, origin, fast_path) if rule is heun else None
        scheme = scheme._replace(derivative_size=wave_size, probe=probe)
        ends, accurate = _run(scheme, origin, sde.duration, fast_path)
        return ends.T, accurate

"""Reactions, of which the j-th happens at the rate rⱼ(x) and adds the vector cⱼ to the state.

Gaussian filters, and paths that are not counts, take the chemical Langevin equation

    dx = Σ cⱼ rⱼ dt + Σ cⱼ √rⱼ dwⱼ

Paths of counts are drawn in `_solvers/counts.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import Block, Seed, in_blocks, matmul, reads, threefry, with_pathwise_derivative
from .._data.checks import as_count, as_numbers, check_choice, check_finite, refuse, working_dtype
from .._data.time import Interval
from .._model.equation import StateEquation
from .._model.geometry.bounds import Limits, Unbounded, bounds_of
from .._model.model import SIGNATURE, Model, UserFunction, as_function
from .._model.process import Process
from .._model.status import Cause, Code, first_cause
from .._model.system import System
from .._numerics.arrays import Flag, Matrix, Points, Scalar, Vector, flushed, safe_sqrt
from .._numerics.binomial import fraction_of
from .._numerics.random import draw_counters, split_seed
from .._solvers.base import TIME_UPDATE, Solver
from .._solvers.counts import Columns, Network, Rates, euler_multinomial_paths, exact_paths
from .._solvers.fixed import Euler
from .base import Dynamics, SampledDynamics
from .breakpoints import breakpoint_checks, breakpoints_of, in_pieces

_OVERSHOOT = 1e-3  # of the state, by which a step may pass the place where a rate reaches zero
_PILOT_FROM = 256  # paths
_NO_DERIVATIVE = (
    'Paths with `noise="counts"` are whole numbers, so their derivative is not the likelihood\'s. '
    "Differentiate a Gaussian filter, or use `fit` without an `optimizer` and with at most 20 "
    "parameters, or `posterior`."
)


@final
class Reactions(Process):
    """Dynamics as a list of reactions, for a `Model`'s `dynamics`.

    Reaction j happens at the rate rⱼ = `rates(t, x, u, p)[j]`, and adds cⱼ = `changes[j]` to the
    state. Each state that a reaction changes is kept at or above 0. The rate equations, and the
    chemical Langevin equation that adds their noise, are

        dx = Σ cⱼ rⱼ dt            dx = Σ cⱼ rⱼ dt + Σ cⱼ √rⱼ dwⱼ

    Args:
        changes: `(reactions, n)`. They must be known numbers, and new ones compile again.
        rates: a callable `(t, x, u, p)` that returns `(reactions,)`: the events per unit of time in
            the whole population, not for one member. A negative rate is a failure.
        noise: `"none"` gives the rate equations, and `"diffusion"` the Langevin equation.
            `"counts"` gives the sampled filters and `simulate` whole numbers: exactly by default,
            and in Euler-multinomial steps with `solver=Euler(steps)`. Gaussian filters take it as
            `"diffusion"`.
        max_events: the most events that one exact path may have between two rows.

    Raises:
        ValueError: if `changes` are not whole for counts; and when it runs, if exact simulation
            meets rates that change between two rows.

    Examples:
        >>> immigration_and_death = cdf.Model(
        ...     dynamics=cdf.Reactions([[1], [-1]], lambda t, x, u, p: [2, x[0]], noise="counts"),
        ...     measurement=lambda t, x, u, p: x,
        ...     measurement_cov=1.0,
        ...     prior=cdf.Gaussian(0, 0),
        ... )
        >>> run = cdf.simulate(immigration_and_death, [0, 1, 2], key=jax.random.key(0))
        >>> print(run.xs[:, 0] % 1)
        [0. 0. 0.]
    """

    changes: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    rates: UserFunction
    noise: Literal["none", "diffusion", "counts"] = eqx.field(static=True)
    max_events: int = eqx.field(static=True)

    def __init__(
        self,
        changes: Any,
        rates: Callable[..., Any],
        *,
        noise: Literal["none", "diffusion", "counts"] = "diffusion",
        max_events: int = 100_000,
    ) -> None:
        check_choice("noise", noise, "none", "diffusion", "counts")
        self.changes = _as_changes(changes, whole=noise == "counts")
        self.rates, self.noise = as_function("rates", rates, SIGNATURE), noise
        self.max_events = min(as_count("max_events", max_events, 1), 2**31 - 1)

    @property
    def _matrix(self) -> Float[np.ndarray, "reactions n"]:
        return np.array(self.changes, working_dtype())

    @property
    def _reacting(self) -> np.ndarray:
        """Which states a reaction changes. Any other may be a real number, such as a parameter."""
        return self._matrix.any(axis=0)

    @property
    def _has_whole_numbers(self) -> bool:
        return self.noise == "counts"

    def _dynamics(
        self, system: System, solver: Solver, interval: Interval, *, sampled: bool
    ) -> Dynamics | None:
        if not (sampled and self._has_whole_numbers):
            return None
        if isinstance(solver, Euler):
            return _Counts(system, interval, self, solver.steps * int(system.refinement))
        x, rates = (
            jnp.zeros(system.size, working_dtype()),
            partial(system.evaluate, "dynamics.rates"),
        )
        if reads(lambda fraction: interval.during(rates)(fraction, x), interval.duration):
            raise ValueError(
                "Exact simulation needs `rates` that do not change between two rows, but these "
                'read t, or an input with `hold="linear"`. Use `solver=Euler(steps)`, or give what '
                "changes as an input that is held from each row to the next."
            )
        return _Counts(system, interval, self, None)

    def _why_not_exact(self, system: System, interval: Interval, *, sampled: bool) -> str:
        return "it consists of reactions"

    def _fields(self, system: System, t: Scalar, x: Vector, u: PyTree) -> list[Array]:
        return [system.evaluate("dynamics.rates", t, x, u)]

    def _check_model(self, model: Model) -> None:
        if model.quaternions or model.algebraic is not None:
            raise ValueError(
                "`Reactions` cannot be combined with `quaternions` or `algebraic`, since their "
                "states are amounts. Solve for any algebraic state within `rates`."
            )

    def _check_method(self, solver: Solver, *, sampled: bool) -> None:
        is_plain_euler = isinstance(solver, Euler) and solver.noise == "gaussian"
        if sampled and self._has_whole_numbers and solver.is_named and not is_plain_euler:
            raise ValueError(
                f'This `solver` has no meaning for paths with `noise="counts"`; got '
                f"{type(solver).__name__}. Leave it out for exact paths, or give `Euler(steps)` "
                "with no `noise` of its own."
            )

    def _is_approximated(self, solver: Solver, *, sampled: bool) -> bool:
        return solver.is_named or not (sampled and self._has_whole_numbers)

    def _is_noiseless(self) -> bool:
        return self.noise == "none"

    def _equation(self, plain: StateEquation) -> "_LangevinEquation":
        return _LangevinEquation(**vars(plain), reactions=self)

    def _bounds(self, limits: Limits | None, size: int, *, sampled: bool) -> Unbounded:
        if (columns := len(self.changes[0])) != size:
            raise ValueError(
                f"`changes` must have one column for each of the prior's {size} state(s), and one "
                f"row for each reaction; got shape {(len(self.changes), columns)}."
            )
        dtype = working_dtype()
        lower, upper = (jnp.asarray(x, dtype) for x in limits or (-np.inf, np.inf))
        lower = jnp.where(self._reacting, jnp.maximum(lower, 0), lower)
        if whole := sampled and self._has_whole_numbers:
            lower = jnp.where(self._reacting, jnp.ceil(lower), lower)
            upper = jnp.where(self._reacting, jnp.floor(upper), upper)
        return bounds_of((lower, upper), dtype, exact=whole)

    def _first_states(self, draws: Points) -> Points:
        return jnp.where(self._reacting[None] & self._has_whole_numbers, jnp.round(draws), draws)


def _as_changes(value: Any, *, whole: bool) -> tuple[tuple[float, ...], ...]:
    changes = as_numbers("changes", value)
    if not isinstance(changes, np.ndarray):
        raise TypeError("`changes` must be known numbers; got traced ones. Give a list or NumPy's.")
    if changes.ndim != 2 or changes.size == 0:
        raise ValueError(f"`changes` must have shape (reactions, n); got shape {changes.shape}.")
    check_finite("changes", changes)
    refuse("changes", changes, whole & (changes % 1 != 0), 'whole numbers with `noise="counts"`')
    return tuple(map(tuple, changes.astype(float).tolist()))


@dataclass(frozen=True)
class _LangevinEquation(StateEquation):
    """The equation above, which has no noise for the rate equations."""

    causes: ClassVar[Mapping[Cause, Cause]] = {
        Cause.DYNAMICS: Cause.RATE,
        Cause.STEP_SIZE: Cause.RATE_OR_STEP_SIZE,
    }

    reactions: Reactions

    def rates(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, " reactions"]:
        """Evaluate r, with NaN for a rate that is negative by more than a step's overshoot."""

        def own(x: Vector) -> Float[Array, " reactions"]:
            return jnp.atleast_1d(self.evaluate("dynamics.rates", t, x, u))

        rates, change = jax.jvp(own, (x,), (x,))
        if rates.shape != (count := len(self.reactions.changes),):
            raise ValueError(
                f"`rates` must return shape ({count},), one for each row of `changes`; "
                f"got shape {rates.shape}."
            )
        allowed = (rates >= 0) | (rates >= -_OVERSHOOT * jnp.abs(lax.stop_gradient(change)))
        return jnp.where(allowed & (rates < jnp.inf), rates, jnp.nan)

    def drift(self, t: Scalar, x: Vector, u: PyTree) -> Vector:
        return matmul(self._changes.T, self.rates(t, x, u))

    def diffusion(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, "n *reactions"]:
        if self.reactions.noise == "none":
            return jnp.zeros_like(x)
        return self._changes.T * safe_sqrt(self.variances(t, x, u))[None]

    def process_cov(self, t: Scalar, x: Vector, u: PyTree) -> Matrix:
        """Compute Σ rⱼ cⱼ cⱼᵀ, whose derivative, unlike a root's, is finite at a rate of zero."""
        if self.reactions.noise == "none":
            return super().process_cov(t, x, u)
        return matmul(self._changes.T * self.variances(t, x, u)[None], self._changes)

    def noise_depends_on_state(self, t: Scalar, x: Vector, u: PyTree) -> bool:
        return self.reactions.noise != "none"

    def variances(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, " reactions"]:
        """Give the rates without any overshoot below zero."""
        rates = self.rates(t, x, u)
        return flushed(rates, rates < 0)

    @property
    def _changes(self) -> Float[Array, "reactions n"]:
        return jnp.asarray(self.reactions._matrix)


@dataclass(frozen=True)
class _Counts(SampledDynamics):
    """Paths in whole numbers: in so many Euler-multinomial `steps`, or else exact."""

    reactions: Reactions
    steps: int | None

    def sample(
        self, points: Points, seed: Seed, sharding: NamedSharding | None = None
    ) -> tuple[Points, Code]:
        draw = partial(self._paths, points, seed, sharding)
        ends, ended = with_pathwise_derivative(draw, _NO_DERIVATIVE)
        largest = 2 / float(jnp.finfo(points.dtype).eps)
        too_large = self.reactions._reacting[None] & ((points >= largest) | (ends >= largest))
        checks = (~jnp.any(too_large), Cause.COUNT_TOO_LARGE), (ended, Cause.TOO_MANY_EVENTS)
        code = first_cause(*checks)
        # NaN ends every later row at once. If no time passes, the caller keeps its own points.
        return jnp.where(code == 0, ends, jnp.nan), code

    def _interval_checks(self) -> list[tuple[Flag, Cause]]:
        return breakpoint_checks(self.system, self.interval)

    def _paths(
        self, points: Points, seed: Seed, sharding: NamedSharding | None
    ) -> tuple[Points, Flag]:
        rounding_seed, seed = split_seed(seed, 2)
        points = self._whole(points, rounding_seed)
        if self.steps is None:
            return self._exact(points, seed, sharding)

        def cross(piece: Interval, points: Points, number: Int[Array, ""], *_: Any) -> PyTree:
            network, own = (
                self._network(piece),
                threefry(seed, np.uint32(0), number.astype(np.uint32)),
            )

            def sample_block(points: Points, block: Block) -> Points:
                assert self.steps is not None
                counters = draw_counters(len(network.changes), len(points), block)
                return euler_multinomial_paths(
                    network, points.T, jnp.stack(own), counters, self.steps
                ).T

            return in_blocks(sample_block, points, sharding), jnp.array(True)

        if (breakpoints := breakpoints_of(self.system, self.interval.u)) is None:
            return cross(self.interval, points, jnp.zeros((), np.int32))
        return in_pieces(cross, points, self.interval, breakpoints)

    def _exact(
        self, points: Points, seed: Seed, sharding: NamedSharding | None
    ) -> tuple[Points, Flag]:
        network, most = self._network(self.interval), self.reactions.max_events

        def sample_block(points: Points, block: Block) -> Points:
            counters = draw_counters(1, len(points), block)[0]
            ends, ended = exact_paths(network, points.T, seed, counters, most)
            return jnp.where(ended[:, None], ends.T, -jnp.inf)

        # One path goes ahead, so that a hopeless run does not take every path to the limit.
        pilot = points[:1]
        if len(points) >= _PILOT_FROM:
            pilot = sample_block(pilot, (np.uint32(0), np.uint32(len(points))))
        hopeful = pilot[0, 0] != -jnp.inf
        ends = in_blocks(sample_block, jnp.where(hopeful, points, jnp.nan), sharding)
        return ends, hopeful & ~jnp.any(ends == -jnp.inf)

    def _whole(self, points: Points, seed: Seed) -> Points:
        """Round at random, which keeps the mean, what an analysis or a jump has left in parts."""
        block = np.uint32(0), np.uint32(len(points))
        bits = threefry(seed, np.uint32(0), draw_counters(points.shape[1], len(points), block))[0]
        below = jnp.floor(points)
        rounded = below + (fraction_of(bits.T, points.dtype) < points - below).astype(points.dtype)
        return jnp.where(self.reactions._reacting[None], rounded, points)

    def _network(self, interval: Interval) -> Network:
        system, free = self.system, self.system.without_bounds()  # the paths keep within them
        equation = free.equation
        assert isinstance(equation, _LangevinEquation)

        def rates(fraction: Scalar, x: Columns) -> Rates:
            own = partial(interval.during(equation.variances), fraction)
            return jax.vmap(system.fast_path.function(TIME_UPDATE, own, x[:, 0]), 1, 1)(x)

        def clip(x: Columns) -> Columns:
            return x if system.model.bounds is None else system.bounds.clip(x.T).T

        below_all = jnp.full(system.size, -jnp.inf, working_dtype())
        lower = None if system.model.bounds is None else system.bounds.clip(below_all)
        return Network(self.reactions._matrix, rates, lower, clip, interval.duration)

"""Starts the chains, warms them up and draws from them, a short stretch at a time.

Between two stretches the host shows progress, and can be interrupted. Each transition has a key of
its own, so the draws do not depend on where the stretches end.

BlackJAX's `window_adaptation` is one loop that cannot be interrupted, and tunes only NUTS. So this
file takes just its schedule and its dual averaging, and each sampler fits its own proposal.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._compiler import can_use_threads, jit, map_in_threads, map_over_devices
from ..._data.checks import usual_promotion, working_dtype
from ..._numerics.arrays import select, take
from .sampler import Draw, Sampler
from .target import Target

_Positions = Float[np.ndarray, "chains size"]

_LONGEST_STRETCH = 100  # transitions
_STRETCH_SECONDS = 0.5
_FIRST_STEP_SIZE = 0.1
_WINDOWS = {"initial_buffer_size": 15, "first_window_size": 10, "final_buffer_size": 50}
_MOST_HALVINGS = 12
_NEGLIGIBLE = 10  # in the logarithm of a mass, plus 1 for each number, whose width is a rough one


class Chain(NamedTuple):
    """One chain's last draw, its sampler's shape and step size, and BlackJAX's state for tuning."""

    last: Draw
    shape: PyTree
    step_size: Float[Any, ""]
    tuning: Any
    number: Int[Any, ""]


class _Stretch(NamedTuple):
    """So many transitions, from the one that has the number `first`.

    Unless `target_acceptance` is 0, they tune the step size to it.
    """

    first: Int[Array, ""]
    length: Int[Array, ""]
    target_acceptance: Float[Array, ""]
    restarts_tuning: Bool[Array, ""]
    early: Bool[Array, ""]


@jit
def _advance(
    target: Target, sampler: Sampler, key: PRNGKeyArray, chains: Chain, stretch: _Stretch
) -> tuple[Chain, Draw]:
    """Take a stretch of each chain, and give its draws, padded to the longest stretch."""
    start_tuning, tune, _ = dual_averaging_adaptation(stretch.target_acceptance)
    tunes = stretch.target_acceptance > 0

    def like(values: PyTree, model: PyTree) -> PyTree:
        return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), values, model)

    def transition(index: Int[Array, ""], carry: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
        (last, shape, step_size, tuning, number), draws = carry
        step_key = jax.random.fold_in(jax.random.fold_in(key, number), stretch.first + index)
        draw = like(sampler.step(target, last, step_key, shape, step_size, stretch.early), last)
        tuning = select(tunes, like(tune(tuning, draw.acceptance), tuning), tuning)
        step_size = jnp.where(tunes, jnp.exp(tuning.log_step_size), step_size)
        draws = jax.tree.map(lambda rows, row: rows.at[index].set(row), draws, draw)
        return Chain(draw, shape, step_size, tuning, number), draws

    def run(chain: Chain) -> tuple[Chain, Draw]:
        fresh = like(start_tuning(chain.step_size), chain.tuning)
        chain = chain._replace(tuning=select(stretch.restarts_tuning, fresh, chain.tuning))
        blank = jax.tree.map(lambda x: lax.broadcast(x, (_LONGEST_STRETCH,)), chain.last)
        return lax.fori_loop(np.int32(0), stretch.length, transition, (chain, blank))

    with usual_promotion():
        return map_over_devices(run, chains)


def _joined(parts: list[PyTree], axis: int) -> PyTree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


class Chains:
    """The chains on the host. Their `draws` are good at any moment, so an interrupt loses none."""

    def __init__(self, target: Target, sampler: Sampler, key: PRNGKeyArray, count: int) -> None:
        self.target, self.sampler, self.key, self.count = target, sampler, key, count
        self._transitions, self._length, self._is_compiled = 0, 1, False
        self._chains = self._at(np.zeros((count, target.size)), 0)
        self._kept = [jax.tree.map(lambda x: x[:, None][:, :0], self._chains.last)]

    @property
    def draws(self) -> Draw:
        """The draws since the warm-up, with the leading axes (chains, draws)."""
        draws = _joined(self._kept, 1)
        return draws._replace(position=self.target.wrapped(draws.position))

    def evaluate(self, positions: _Positions) -> Draw:
        """Evaluate some positions, each with new random numbers. The chains stay where they are."""
        count = len(positions)
        spare = 0 if can_use_threads() else -count % self.count  # another count would compile
        chains = self._at(np.pad(positions, ((0, spare), (0, 0)), "edge"), 0)
        return take(self._run(chains, 1)[0].last, np.s_[:count])

    def scattered(self, count: int, scatter: float, draw: int) -> _Positions:
        """Draw positions uniformly within ±`scatter`, as a Latin hypercube, so none are close."""
        seed = np.asarray(jax.random.key_data(self.key)).tolist()
        random = np.random.default_rng([draw, *seed])
        strata = random.permuted(np.tile(np.arange(count)[:, None], self.target.size), axis=0)
        return scatter * (2 * (strata + random.random(strata.shape)) / count - 1)

    def start(self, scatter: float) -> bool:
        """Start far apart, and say whether all could. A start that fails moves halfway to z = 0."""
        positions = self.scattered(self.count, scatter, 0)
        for halvings in range(_MOST_HALVINGS + 1):
            found = self.evaluate(positions)
            if (usable := np.isfinite(np.asarray(found.log_density)) & ~found.failed).all():
                self._chains = self._at(positions, _FIRST_STEP_SIZE)._replace(last=found)
                return True
            positions[~usable] *= 0.5 if halvings < _MOST_HALVINGS - 1 else 0
        return False

    def warm_up(self, count: int, acceptance: float, advance: Callable[[int], None]) -> None:
        """Tune in Stan's widening windows, each of which ends with a new shape."""
        with usual_promotion():
            schedule = np.asarray(build_schedule(count, **_WINDOWS))
        first_slow, ends = np.argmax(schedule[:, 0]), np.flatnonzero(schedule[:, 1]) + 1
        for start, end in zip([0, *ends], [*ends, count], strict=True):
            window = self.tune(end - start, acceptance, advance, early=bool(end <= count / 2))
            if end < count:
                self._refit(take(window, np.s_[:, max(first_slow - start, 0) :]))
            if len(ends) > 1 and end == ends[-2]:
                self._move_stragglers(window)

    def tune(
        self, count: int, acceptance: float, advance: Callable[[int], None], *, early: bool = False
    ) -> Draw:
        """Tune the step sizes to a rate of acceptance, and give the draws that this took."""
        window: list[Draw] = []
        self._walk(count, window, advance, acceptance=acceptance, early=early)
        step_sizes = np.exp(self._chains.tuning.log_step_size_avg)
        self._chains = self._chains._replace(step_size=step_sizes)
        return _joined(window, 1)

    def discard_draws(self) -> None:
        """Forget the draws so far."""
        del self._kept[1:]

    def sample(self, count: int, advance: Callable[[int], None]) -> None:
        """Take so many draws from each chain."""
        self._walk(count, self._kept, advance)

    def _move_stragglers(self, window: Draw) -> None:
        """Restart from the best chain each one that is still where the posterior has no mass.

        A start can lie on a slope too steep to step down, or by a mode that does not matter. The
        mass about a chain is its density times the volume that it has covered in the last window.
        If all lie far below the values that the user gave, they restart from those.
        """
        recent = take(window, np.s_[:, window.failed.shape[1] // 2 :])
        levels = np.nan_to_num(recent.log_density.mean(axis=1), nan=-np.inf)
        with np.errstate(divide="ignore"):
            masses = levels + np.log(recent.position.std(axis=1)).sum(axis=1)
        margin, numbers = _NEGLIGIBLE + self.target.size, self._chains.number
        best = np.argmax(masses if np.isfinite(masses).any() else levels)
        origin = np.zeros((1, self.target.size))
        given = self._at(origin, _FIRST_STEP_SIZE)._replace(last=self.evaluate(origin))
        sources = np.where(masses < masses[best] - margin, best, numbers)
        if given.last.log_density[0] > levels.max() + 5 * margin:
            sources = np.full(self.count, self.count)
        self._chains = take(_joined([self._chains, given], 0), sources)._replace(number=numbers)

    def _refit(self, window: Draw) -> None:
        chains = self._chains
        found = [
            self.sampler.refitted(*take((chains.shape, chains.step_size, window), index))
            for index in range(self.count)
        ]
        shape, step_size = jax.tree.map(lambda *x: np.array(x, working_dtype()), *found)
        self._chains = chains._replace(shape=shape, step_size=step_size)

    def _walk(
        self, count: int, draws: list[Draw], advance: Callable[[int], None], **options: Any
    ) -> None:
        done = 0
        while done < count:
            length, began = min(self._length, count - done), time.perf_counter()
            self._chains, new = self._run(self._chains, length, restarts=not done, **options)
            draws.append(take(new, np.s_[:, :length]))
            fitting = int(length * _STRETCH_SECONDS / (time.perf_counter() - began))
            self._length = max(min(fitting, 4 * self._length, _LONGEST_STRETCH), 1)
            done += length
            advance(length)

    def _run(
        self,
        chains: Chain,
        count: int,
        *,
        restarts: bool = False,
        acceptance: float = 0,
        early: bool = False,
    ) -> tuple[Chain, Draw]:
        rate = working_dtype().type(acceptance)
        fields: Any = np.int32(self._transitions), np.int32(count), rate, restarts, early
        stretch = _Stretch(*jax.tree.map(np.array, fields))  # as arrays, they do not compile again
        self._transitions += count

        def run(part: slice) -> tuple[Chain, Draw]:
            some = take(chains, part)
            return jax.device_get(_advance(self.target, self.sampler, self.key, some, stretch))

        together = 1 if can_use_threads() else self.count
        parts = [slice(first, first + together) for first in range(0, len(chains.number), together)]
        found = [] if self._is_compiled else [run(parts.pop(0))]
        self._is_compiled = True
        return _joined(found + map_in_threads(run, parts), 0)

    def _at(self, positions: _Positions, step_size: float) -> Chain:
        """Make chains that stand at these positions, which have not been evaluated."""
        count, dtype = len(positions), working_dtype()
        z, zeros, no = positions.astype(dtype), np.zeros(count, dtype), np.zeros(count, bool)
        last: Any = z, zeros, np.zeros_like(z), zeros, no, no, no, z, zeros, zeros
        first = self.sampler.first_shape(z.shape[1])
        shape = jax.tree.map(lambda x: np.repeat(x[None].astype(dtype), count, 0), first)
        tuning = DualAveragingAdaptationState(*[zeros] * len(DualAveragingAdaptationState._fields))
        return Chain(
            Draw(*last), shape, zeros + step_size, tuning, np.arange(count, dtype=np.int32)
        )

"""Paths of reactions in whole numbers: exact ones, and ones in Euler-multinomial steps.

The states are the columns of an array here, so that each reaction's arithmetic runs along a row.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compiler import Seed, Words, fusion_barrier, threefry
from .._numerics.arrays import Scalar
from .._numerics.binomial import draw_binomial, fraction_of

Columns = Float[Array, "n count"]
Rates = Float[Array, "reactions count"]
_PerPath = Float[Array, " count"]
_Chance = tuple[_PerPath, _PerPath]
"""A probability and its complement, each to its own precision."""


class Network(NamedTuple):
    """Reactions over one interval.

    Attributes:
        changes: what each reaction adds to the state.
        rates: takes the fraction of the interval and the states. A rate that is not valid is NaN.
        lower: the least counts, if the model has bounds of its own.
        clip: brings the states within those bounds.
    """

    changes: Float[np.ndarray, "reactions n"]
    rates: Callable[[Scalar, Columns], Rates]
    lower: Float[Array, " n"] | None
    clip: Callable[[Columns], Columns]
    duration: Scalar

    @property
    def consumed(self) -> Float[np.ndarray, "reactions n"]:
        """What each reaction takes from each state."""
        return np.maximum(-self.changes, 0)

    def capacity(self, reaction: int, x: Sequence[_PerPath] | Columns) -> _PerPath:
        """Count how often a reaction can happen before a state runs out, which may be never."""
        uses = enumerate(self.consumed[reaction].tolist())
        x = (
            x
            if self.lower is None
            else [row - least for row, least in zip(x, self.lower, strict=True)]
        )
        limits = [x[i] if used == 1 else jnp.floor((x[i] + 0.5) / used) for i, used in uses if used]
        return reduce(jnp.minimum, limits) if limits else jnp.full_like(x[0], jnp.inf)

    def after(self, x: Columns, events: Sequence[_PerPath]) -> Columns:
        """Give the states after each reaction has happened so many times."""
        rows = [
            sum((by * count for by, count in zip(column, events, strict=True) if by), x[state])
            for state, column in enumerate(self.changes.T.tolist())
        ]
        return self.clip(jnp.stack(rows))


def exact_paths(
    network: Network, start: Columns, seed: Seed, counters: Words, max_events: int
) -> tuple[Columns, Bool[Array, " count"]]:
    """Take Gillespie's direct method, for rates that are constant in time; say which paths ended.

    The wait for the next event is exponential at the total rate, and each reaction is that event
    with a probability in proportion to its own rate.
    """
    dtype, zero = start.dtype, jnp.zeros_like(network.duration)

    def next_event(carry: tuple[Array, Columns, _PerPath]) -> tuple[Array, Columns, _PerPath]:
        number, x, time_left = carry
        rates = enumerate(network.rates(zero, x))
        possible = [rate * (network.capacity(j, x) > 0).astype(dtype) for j, rate in rates]
        *thresholds, total = accumulate(possible)
        first, second = threefry(seed, number, counters)
        wait = -jnp.log(fraction_of(first, np.dtype(np.float32))).astype(dtype)
        time_left = fusion_barrier(jnp.where(total == 0, -1, time_left - wait / total))
        level = jnp.minimum(fraction_of(second, dtype), 1 - float(jnp.finfo(dtype).eps)) * total
        reaction = sum(((level >= x).astype(dtype) for x in thresholds), jnp.zeros_like(total))
        reaction = fusion_barrier(jnp.where(time_left > 0, reaction, -1))
        events = [(reaction == j).astype(dtype) for j in range(len(possible))]
        return number + 1, network.after(x, events), time_left

    def goes_on(carry: tuple[Array, Columns, _PerPath]) -> Bool[Array, ""]:
        return jnp.any(carry[2] > 0) & (carry[0] <= max_events)

    first = jnp.zeros((), np.uint32), start, network.duration + 0 * jnp.sum(start, axis=0)
    _, end, time_left = lax.while_loop(goes_on, next_event, first)
    return jnp.where(jnp.isnan(time_left)[None], jnp.nan, end), ~(time_left > 0)


def euler_multinomial_paths(
    network: Network, start: Columns, seed: Seed, counters: Words, steps: int
) -> Columns:
    """Take equal steps with the rates held, given one counter for each reaction and path.

    Reactions that consume the same states compete. With H their total rate over their capacity,
    each unit of the capacity reacts with the probability 1 - exp(-H Δt), and takes one of the ways
    in proportion to its rate. That multinomial is drawn as one binomial after another, each from
    what the earlier ones have left. A reaction that consumes nothing is a Poisson number.
    """
    dt, consumed = network.duration / steps, network.consumed
    groups = _competing(consumed)

    def take_step(index: Int[Array, ""], x: Columns) -> Columns:
        rates = fusion_barrier(network.rates(index.astype(dt.dtype) / steps, x))
        chances: dict[int, _Chance] = {}
        for group in groups:
            of_group = _chances([rates[j] * dt for j in group], network.capacity(group[0], x))
            chances.update(zip(group, of_group, strict=True))
        left = list(x)
        events: dict[int, _PerPath] = {}
        for number, stage in enumerate(_stages(groups, consumed)):
            own_seed = jnp.stack(threefry(seed, index.astype(np.uint32), np.uint32(number)))
            parameters = [(network.capacity(j, left), *chances[j], rates[j] * dt) for j in stage]
            trials, p, q, mean = (
                fusion_barrier(jnp.stack(x)) for x in zip(*parameters, strict=True)
            )
            draws = draw_binomial(own_seed, counters[: len(stage)], trials, p, q, mean)
            events.update(zip(stage, draws, strict=True))
            for j in stage:
                for state in np.flatnonzero(consumed[j]):
                    left[state] -= float(consumed[j, state]) * events[j]
        return network.after(x, [events[j] for j in range(len(consumed))])

    return lax.fori_loop(np.int32(0), np.int32(steps), take_step, start)


def _competing(consumed: Float[np.ndarray, "reactions n"]) -> list[list[int]]:
    """Group the reactions that consume the same. Those that take one of one state come first."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for j in np.argsort(consumed.sum(axis=1), kind="stable").tolist():
        groups.setdefault(tuple(consumed[j]) if consumed[j].any() else (-1, j), []).append(j)
    return list(groups.values())


def _stages(groups: list[list[int]], consumed: Float[np.ndarray, "reactions n"]) -> list[list[int]]:
    """Sort the reactions into stages, each of which shares no state and is drawn at once."""
    stages: list[list[int]] = []
    first_free = np.zeros(consumed.shape[1], int)
    for j in (j for group in groups for j in group):
        stage = first_free[consumed[j] > 0].max(initial=0)
        stages += [[]] * int(stage == len(stages))
        stages[stage].append(j)
        first_free[consumed[j] > 0] = stage + 1
    return stages


def _chances(expected: list[_PerPath], capacity: _PerPath) -> list[_Chance]:
    """Give each way's probability for a unit that has taken none of the earlier ways."""
    remaining = list(accumulate(expected[::-1]))[::-1]
    hazard = remaining[0] / jnp.maximum(capacity, 1)
    reacts, stays = -jnp.expm1(-hazard), jnp.exp(-hazard)
    if len(expected) == 1:
        return [(reacts, stays)]
    weights = [remaining[0] * stays + reacts * x for x in (*remaining, jnp.zeros_like(hazard))]
    return [
        (jnp.where(mean == 0, 0, reacts * mean / weight), later / weight)
        for mean, weight, later in zip(expected, weights, weights[1:], strict=False)
    ]

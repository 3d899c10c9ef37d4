"""The search for each subject's most probable random effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._compiler import FastPath, jit, matmul
from ..._data.checks import is_traced
from ..._data.data import Data
from ..._data.records import Records
from ..._model.population import Effects, scaled_effects
from ..._model.status import FilterError, Status, success
from ..._numerics.arrays import Flag, Matrix, Scalar, all_finite, select
from ..._numerics.cholesky import ldl
from .expansion import Expansion, Subject, expand
from .kinks import FAR_SIDES, ModeStep, is_across_a_kink, step_from, with_far_side

_MOST_STEPS = 100
_LONGEST = 2.0  # a step, in standard deviations of the population
_NEXT_DOOR = 0.25  # in those too: kinks can split a peak into modes so close together
_NEAR = 0.5  # a step, in standard deviations of the subject's posterior
_SHRINKAGE = 0.7  # of a step that has crossed a kink and lost
_DAMPINGS = np.append(0, 4.0 ** np.arange(15))


class Modes(NamedTuple):
    """What the search gave for each subject: v̂, η̂, the two costs, and whether v̂ was `found`.

    On a kink, `sides` has a point next to v̂ on each side, and the `weights` under which their
    gradients cancel. Elsewhere v̂ itself, the first of them, has all the weight.
    """

    white: Float[Array, "*subjects k"]
    effects: Float[Array, "*subjects k"]
    cost: Float[Array, "*subjects"]
    marginal_cost: Float[Array, "*subjects"]
    information: Float[Array, "*subjects k k"]
    sides: Float[Array, "*subjects sides k"]
    weights: Float[Array, "*subjects sides"]
    found: Bool[Array, "*subjects"]
    status: Status


class _Search(NamedTuple):
    """The next trial is `length` times the `step` from `here`."""

    here: Expansion
    far: Expansion
    hessian: Matrix
    step: ModeStep
    length: Scalar
    attempts: Int[Array, ""]

    @property
    def change(self) -> Effects:
        size = jnp.linalg.norm(self.step.change)
        return self.length * self.step.change * jnp.where(size > _LONGEST, _LONGEST / size, 1)


def _squared_length(matrix: Matrix, vector: Effects) -> Scalar:
    return jnp.sum(vector * matmul(matrix, vector))


def _positive(matrix: Matrix) -> Matrix:
    """Add the least multiple of I that makes it positive definite, as a Hessian may not be."""
    dampings, identity = _DAMPINGS.astype(matrix.dtype), np.eye(len(matrix), dtype=matrix.dtype)
    enough = jax.vmap(lambda x: jnp.all(ldl(matrix + x * identity).pivots > 0))(dampings)
    return matrix + 2 * jnp.min(jnp.where(enough, dampings, dampings[-1])) * identity


def _updated_hessian(search: _Search, there: Expansion) -> Matrix:
    """Take the information while steps are long. Near the mode, BFGS updates converge faster."""
    B, s, y = search.hessian, search.change, there.gradient - search.here.gradient
    Bs, sy = matmul(B, s), jnp.sum(s * y)
    sBs = jnp.sum(s * Bs)
    bfgs = jnp.where(sy > 1e-3 * sBs, B + jnp.outer(y, y) / sy - jnp.outer(Bs, Bs) / sBs, B)
    return jnp.where(jnp.isfinite(search.here.cost) & (sBs < _NEAR**2), bfgs, there.information)


def find_mode(subject: Subject, start: Effects) -> Modes:
    """Search from `start` by damped quasi-Newton steps. A step that fails or loses is shortened."""
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, enough = eps**0.55, max(eps**0.25, 1e-3)
    is_exact = subject.population.model.measurement_log_density is not None

    def advance(search: _Search) -> _Search:
        (here, far, B, step, length, attempts), change = search, search.change
        there, size = expand(subject, here.white + change), _squared_length(B, change)
        crosses = is_across_a_kink(here, there, B)

        def going_on(here: Expansion, other: Expansion, B: Matrix) -> _Search:
            sides = select(crosses, with_far_side(far, step.weights, other, B), far)
            next_step = step_from(here, sides, B, B if is_exact else here.information)
            return _Search(here, sides, B, next_step, jnp.ones_like(length), attempts + 1)

        hessian = _positive(there.information) if is_exact else _updated_hessian(search, there)
        accepted = going_on(there, here, jnp.where(crosses, B, hessian))
        gain, noise = here.cost - there.cost, 2 * enough**2
        # Close to the mode the gain is lost in the cost's own error, and only the gradient tells.
        nears = (gain > noise) | ((gain > -noise) & (accepted.step.distance < step.distance))
        gains = jnp.where(step.distance < 10 * enough, nears, gain > 1e-4 * size)

        status = select(jnp.isfinite(here.cost), here.status, there.status)
        shorter = search._replace(
            here=here._replace(status=status), length=length / 4, attempts=attempts + 1
        )
        informed = going_on(here, there, B)
        at_most = _SHRINKAGE * jnp.sqrt(size / _squared_length(B, informed.change))
        rejected = select(crosses, informed._replace(length=jnp.minimum(at_most, 1)), shorter)
        return select(gains & all_finite(there.cost, accepted.step.distance), accepted, rejected)

    def goes_on(search: _Search) -> Flag:
        moves = _squared_length(search.hessian, search.change) > (tolerance / 10) ** 2
        return (search.attempts == 0) | (
            moves & (search.step.distance > tolerance) & (search.attempts < _MOST_STEPS)
        )

    # It sets out from 0 with a step to the start, so that a start that fails is drawn in to 0.
    zero, infinite = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    identity = jnp.eye(len(start), dtype=start.dtype)
    nowhere = Expansion(zero, infinite, zero, identity, infinite, success())
    far = jax.tree.map(lambda x: lax.broadcast(x, (FAR_SIDES,)), nowhere)
    first = ModeStep(start, jnp.eye(1 + FAR_SIDES, dtype=start.dtype)[0], infinite)
    whole = jnp.maximum(jnp.linalg.norm(start) / _LONGEST, 1)
    search = _Search(nowhere, far, identity, first, whole, jnp.zeros((), np.int32))
    end, far, _, (_, weights, distance), *_ = lax.while_loop(goes_on, advance, search)

    sides = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), end, far)
    log_determinant = jnp.sum(jnp.where(weights > 0, weights * sides.log_determinant, 0))
    marginal_cost = end.cost + log_determinant / 2
    return Modes(
        white=end.white,
        effects=scaled_effects(subject.population, end.white),
        cost=end.cost,
        marginal_cost=marginal_cost,
        information=end.information,
        sides=sides.white,
        weights=weights,
        found=(distance < enough) & jnp.isfinite(marginal_cost),
        status=end.status,
    )


@jit
def find_modes(batch: Subject, starts: Float[Array, "subjects k"]) -> Modes:
    """Search for all the subjects in one program.

    They take turns. Under `vmap` each would wait for the slowest, in the search and in the solver,
    which on a CPU takes three times as long.
    """

    def one(inputs: tuple[Data, Effects]) -> Modes:
        record, start = inputs
        return find_mode(batch._replace(record=record), start)

    return FastPath(batch.population.model.fast_path).map(one, (batch.record, starts))


class Start(NamedTuple):
    """A place to search from: an `offset` from 0, or from the best mode so far; or several."""

    from_best: Float[Any, "*starts"]
    offset: Float[Any, "*starts k"]

    def given(self, best: Modes) -> Float[Any, "*subjects k"]:
        """Give each subject's value of v."""
        return self.from_best * best.white + self.offset


def other_starts(k: int, dtype: Any) -> Start:
    """Give 0, points far out along each axis, and points far from and near to the best mode."""
    axes = np.vstack([np.eye(k), -np.eye(k)])
    offsets = np.vstack([np.zeros(k), _LONGEST * axes, _LONGEST * axes, _NEXT_DOOR * axes])
    return Start((np.arange(len(offsets)) > 2 * k).astype(dtype), offsets.astype(dtype))


def best_modes(search: Callable[[Any], Modes], first: Modes) -> tuple[Modes, bool]:
    """Search for known modes again from all the `other_starts`, and say if any has changed."""
    best, changed = first, False
    for start in zip(*other_starts(first.white.shape[1], first.white.dtype), strict=True):
        best, better = better_modes(best, jax.device_get(search(Start(*start).given(best))))
        changed |= bool(better)
    return best, changed


@np.errstate(invalid="ignore")  # a search that has failed has an infinite cost
def better_modes(first: Modes, second: Modes) -> tuple[Modes, Any]:
    """Take each subject's better mode of two, and say if any came from the second."""
    numpy: Any = jnp if is_traced((first, second)) else np
    margin = 1e-3 + 100 * float(np.finfo(first.cost.dtype).eps) * abs(second.cost)
    offset = second.white - first.white
    squares = first.information * offset[..., None] * offset[..., None, :]
    # Two modes within one peak, as a kink may split it, are judged as the fit judges them.
    gain = numpy.where(
        squares.sum(axis=(-2, -1)) < 1,
        first.marginal_cost - second.marginal_cost,
        first.cost - second.cost,
    )
    wins = second.found & (~first.found | (gain > margin))

    def of_winner(old: Any, new: Any) -> Any:
        return numpy.where(wins.reshape(wins.shape + (1,) * (old.ndim - wins.ndim)), new, old)

    return jax.tree.map(of_winner, first, second), wins.any()


def raise_on_subject(modes: Modes, records: Records, when: str = "") -> None:
    """Raise if any subject's known search has failed, and name them."""
    if not (failed := np.flatnonzero(~np.asarray(modes.found))).size:
        return
    first = int(failed[0])
    status = jax.tree.map(lambda x: np.asarray(x)[first], modes.status)
    others = ", ".join(repr(records.names.keys[x]) for x in failed[1:9]) + ", …" * (len(failed) > 9)
    cause = (
        "the likelihood has no maximum in them that the search could reach. Check that its "
        "data can come from the model, and start with more measurement noise."
        if status.ok
        else status.message
    )
    row = max(int(status.row), 0)
    raise FilterError(
        f"the search for the random effects of {records.names.label(first)} fails{when}: {cause}"
        + f"\nIt also fails for {others}." * bool(others),
        row,
        float(records.items[first]._times.precise()[row]),
    )

"""Each subject's random effects: their most probable value, and the likelihood without them.

The effects are written as η = L v, with L Lᵀ = Ω, so that v has the prior N(0, I) even where Ω is
singular. With the filter's log-likelihood ℓ, its innovations e and their covariances S:

    cost(v) = -ℓ(v) + vᵀ v / 2
    informationᵢⱼ = δᵢⱼ + Σ ∂ᵢeᵀ S⁻¹ ∂ⱼe + tr(S⁻¹ ∂ᵢS S⁻¹ ∂ⱼS) / 2       (a sum over the rows)
    log-likelihood = -cost(v̂) - log det information(v̂) / 2                at the mode v̂

That is first-order conditional estimation (FOCE) with interaction, as Tornøe et al. (2005) and
Overgaard et al. (2005) carried it over to stochastic differential equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compiler import FastPath, jit_over_devices, matmul
from .._data.data import Data
from .._data.records import Records
from .._methods.base import Method
from .._model.fingerprint import Contents
from .._model.population import Effects, Population, scaled_effects, subject_model
from .._model.status import FilterError, Status, success
from .._model.system import bind
from .._numerics.arrays import Flag, Matrix, Scalar, all_finite, select
from .._numerics.channels import restrict
from .._numerics.cholesky import cholesky_and_inverse, ldl
from .outputs import Outputs
from .rows import run_filter

_MOST_STEPS = 100
_LONGEST = 2.0  # a step, in standard deviations of the population
_NEAR = 0.5  # a step, in standard deviations of the subject's posterior


class Subject(NamedTuple):
    """One subject's problem. The solver's steps are `refinement` times as short as usual."""

    population: Population
    method: Method
    record: Data
    refinement: Int[Array, ""] | int = 1


class Expansion(NamedTuple):
    """A subject's cost near a value of v, and the status of its filter there."""

    cost: Scalar
    gradient: Effects
    information: Matrix
    status: Status

    @property
    def marginal_cost(self) -> Scalar:
        """The negative log-likelihood with the effects integrated out, if v is their mode."""
        return self.cost + jnp.sum(jnp.log(ldl(self.information).pivots)) / 2


class Modes(NamedTuple):
    """What the search gave for each subject: v̂, η̂, the two costs, and whether v̂ was `found`."""

    white: Float[Array, "*subjects k"]
    effects: Float[Array, "*subjects k"]
    cost: Float[Array, "*subjects"]
    marginal_cost: Float[Array, "*subjects"]
    found: Bool[Array, "*subjects"]
    status: Status


def expand(subject: Subject, white: Effects) -> Expansion:
    """Run the subject's filter at v, with its derivatives in forward mode."""
    population, method, record, refinement = subject
    observed = ~jnp.isnan(record.ys)

    def run(white: Effects) -> tuple[tuple[Array, ...], tuple[Array, Array, Status]]:
        model = subject_model(population, record.covariates, scaled_effects(population, white))
        system = bind(model, reverse=False, refinement=refinement)
        estimate, _ = run_filter(system, method, record, None, Outputs(full_cov=True))
        cost = jnp.sum(white**2) / 2 - estimate.log_likelihood
        S = jax.vmap(restrict)(estimate.innovation_cov, observed)
        return (cost, jnp.where(observed, estimate.innovation, 0), S), (cost, S, estimate.status)

    (gradient, de, dS), (cost, S, status) = jax.jacfwd(run, has_aux=True)(white)
    if population.model.measurement_log_density is not None:
        dS = jnp.zeros_like(dS)  # a count's variance tells nothing beyond its mean
    information = jnp.sum(jax.vmap(_information)(S, de, dS), axis=0)
    return Expansion(cost, gradient, information + np.eye(len(white), dtype=white.dtype), status)


def _information(
    S: Float[Array, "ny ny"], de: Float[Array, "ny k"], dS: Float[Array, "ny ny k"]
) -> Matrix:
    """Compute one row's expected information."""
    whitener = cholesky_and_inverse(S)[1]
    of_mean = matmul(whitener, de)
    of_cov = jax.vmap(lambda x: matmul(matmul(whitener, x), whitener.T).ravel(), 2, 1)(dS)
    return matmul(of_mean.T, of_mean) + matmul(of_cov.T, of_cov) / 2


class _Search(NamedTuple):
    white: Effects
    here: Expansion
    hessian: Matrix
    distance: Scalar  # to the mode by Newton's step, in standard deviations of the posterior
    step: Effects
    attempts: Int[Array, ""]


def _solved(matrix: Matrix, vector: Effects) -> Effects:
    inverse = cholesky_and_inverse(matrix)[1]
    return matmul(inverse.T, matmul(inverse, vector))


def _squared_length(matrix: Matrix, vector: Effects) -> Scalar:
    return jnp.sum(vector * matmul(matrix, vector))


def _updated_hessian(search: _Search, there: Expansion) -> Matrix:
    """Take the information while steps are long. Near the mode, BFGS updates converge faster."""
    B, s, y = search.hessian, search.step, there.gradient - search.here.gradient
    Bs, sy = matmul(B, s), jnp.sum(s * y)
    sBs = jnp.sum(s * Bs)
    bfgs = jnp.where(sy > 1e-3 * sBs, B + jnp.outer(y, y) / sy - jnp.outer(Bs, Bs) / sBs, B)
    return jnp.where(jnp.isfinite(search.here.cost) & (sBs < _NEAR**2), bfgs, there.information)


def find_mode(subject: Subject, start: Effects) -> Modes:
    """Search from `start` by damped quasi-Newton steps. A step that fails or loses is shortened."""
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, enough = eps**0.55, max(eps**0.25, 1e-3)

    def advance(search: _Search) -> _Search:
        white, here, _, distance, step, attempts = search
        there = expand(subject, white + step)
        remaining = jnp.sqrt(jnp.sum(there.gradient * _solved(there.information, there.gradient)))
        # Close to the mode the gain is lost in the cost's own error, and only the gradient tells.
        gains = there.cost < here.cost + 1e-4 * jnp.sum(here.gradient * step)
        gains = jnp.where(distance < 10 * enough, remaining < distance, gains)
        hessian = _updated_hessian(search, there)
        onward = -_solved(hessian, there.gradient)
        onward *= jnp.minimum(1, _LONGEST / jnp.linalg.norm(onward))
        accepted = _Search(white + step, there, hessian, remaining, onward, attempts + 1)
        status = select(jnp.isfinite(here.cost), here.status, there.status)
        rejected = search._replace(
            here=here._replace(status=status), step=step / 4, attempts=attempts + 1
        )
        return select(gains & all_finite(there.cost, remaining), accepted, rejected)

    def goes_on(search: _Search) -> Flag:
        moves = _squared_length(search.here.information, search.step) > (tolerance / 10) ** 2
        return (search.attempts == 0) | (
            moves & (search.distance > tolerance) & (search.attempts < _MOST_STEPS)
        )

    # It sets out from 0 with a step to the start, so that a start that fails is drawn in to 0.
    zero, infinite = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    identity = jnp.eye(len(start), dtype=start.dtype)
    nowhere = Expansion(infinite, zero, identity, success())
    search = _Search(zero, nowhere, identity, infinite, start, jnp.zeros((), np.int32))
    white, end, _, distance, *_ = lax.while_loop(goes_on, advance, search)
    effects = scaled_effects(subject.population, white)
    return Modes(white, effects, end.cost, end.marginal_cost, distance < enough, end.status)


@jit_over_devices
def find_modes(contents: Contents, batch: Subject, starts: Float[Array, "subjects k"]) -> Modes:
    """Search for all the subjects in one program. `contents` keeps its code up to date.

    They take turns. Under `vmap` each would wait for the slowest, in the search and in the solver,
    which on a CPU takes three times as long.
    """

    def one(own: tuple[Data, Effects]) -> Modes:
        record, start = own
        return find_mode(batch._replace(record=record), start)

    return FastPath(batch.population.model.fast_path).map(one, (batch.record, starts))


def other_starts(subjects: int, k: int) -> Float[np.ndarray, "2*k+1 subjects k"]:
    """Give starts from which to look for a better mode: 0, and far out along each axis."""
    points = np.vstack([np.zeros(k), _LONGEST * np.eye(k), -_LONGEST * np.eye(k)])
    return np.repeat(points[:, None], subjects, axis=1)


def better_modes(first: Modes, second: Modes) -> tuple[Modes, bool]:
    """Take each subject's better mode of two known ones, and say if any came from the second."""
    margin = 1e-3 + 100 * float(np.finfo(first.cost.dtype).eps) * np.abs(second.cost)
    wins = np.asarray(second.found) & (~first.found | (second.cost + margin < first.cost))

    def chosen(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.where(wins.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(chosen, first, second), bool(wins.any())


def raise_on_subject(modes: Modes, records: Records, when: str = "") -> None:
    """Raise if any subject's known search has failed, and name them."""
    if not (failed := np.flatnonzero(~np.asarray(modes.found))).size:
        return
    first = int(failed[0])
    status = jax.tree.map(lambda x: np.asarray(x)[first], modes.status)
    others = ", ".join(repr(records.names.keys[x]) for x in failed[1:9]) + ", …" * (len(failed) > 9)
    cause = (
        "the likelihood has no smooth maximum in them that the search could reach. Check that its "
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

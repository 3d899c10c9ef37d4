"""Gauss–Newton's method for a window's most probable path, by multiple shooting.

Each step solves the QP of `trajectory_qp.py`. Its length comes from a line search on the cost plus
an ℓ₁ penalty for gaps in the path and for violated inequalities.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._compiler import as_pytree, matmul, with_implicit_derivative, with_surrogate_derivative
from ..._model.status import Cause, first_cause, passed
from ..._numerics.arrays import Flag, Scalar, reciprocal, select
from ..._numerics.channels import decorrelate
from ..._numerics.relaxation import remaining, secant_length, solve_by_relaxation
from ..._numerics.trajectory_qp import (
    Filtered,
    Path,
    Solution,
    constrained,
    constraint_std,
    unconstrained,
    with_sensors_for,
)
from .problem import Linearised, WindowProblem, scales

_MOST_STEPS = 200
_SHORTEST = 1e-8  # of a whole step
_LOCAL = 0.01  # standard deviations; the solver's error would decide a line search on shorter steps


class Optimum(NamedTuple):
    """The most probable path, the Kalman filter and the transitions along it, and any failure.

    `codes` has each row's cause of failure, as a float.
    """

    x: Path
    kalman: Filtered
    transition: Float[Array, "rows n n"]
    Q: Float[Array, "rows n n"]
    codes: Float[Array, " rows"]


class _Iterate(NamedTuple):
    """A path, the costate of its process noise, and the step that Gauss–Newton takes from there."""

    x: Path
    costate: Path
    here: Linearised
    step: Solution
    kalman: Filtered
    infeasible: Bool[Array, " rows"]

    def relative(self, change: Path) -> Path:
        """Give a change in the path in about its standard deviations."""
        scale = scales(jnp.abs(self.x) + jnp.abs(self.step.x), self.kalman.std())
        return change * reciprocal(scale, scale > 0)

    def distances(self) -> Float[Array, " rows"]:
        return jnp.max(jnp.abs(self.relative(self.step.x)), axis=1)

    def is_usable(self) -> Flag:
        return jnp.all((self.here.codes == 0) & ~self.infeasible) & jnp.isfinite(self.step.x).all()


def _iterate_at(linearise: Callable[[Path], Linearised], x: Path, costate: Path) -> _Iterate:
    here = linearise(x)
    free, kalman = unconstrained(here.qp)
    sizes = jax.vmap(matmul)(jnp.abs(here.qp.C), jnp.abs(x))
    step, infeasible = constrained(here.qp, free, constraint_std(here.qp, kalman), sizes)
    return _Iterate(x, costate, here, step, kalman, infeasible)


def _merit(base: _Iterate, trial: _Iterate) -> Scalar:
    """Weigh the trial's path by the base's Q and R, and by penalties above its multipliers."""
    (_, _, Q, (_, _, r, used), _, _), step = base.here.qp, base.step
    noise = jax.vmap(matmul)(Q, trial.costate)
    e = jnp.abs(
        jax.vmap(decorrelate)(base.here.R, used, trial.here.residuals[..., None])[1][..., 0]
    )
    misfits = jnp.where(r > 0, e**2 * reciprocal(r, r > 0) / 2, 2 * jnp.abs(step.force) * e)
    gaps = jnp.abs(step.costate) * jnp.abs(trial.here.qp.d + noise)
    violations = jnp.abs(step.multipliers) * jnp.maximum(-trial.here.qp.c, 0)
    cost = jnp.sum(trial.costate * noise) / 2 + jnp.sum(misfits)
    return cost + 2 * (jnp.sum(gaps) + jnp.sum(violations))


def _tolerance(x: Path) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.4


def _search(linearise: Callable[[Path], Linearised], start: Path) -> _Iterate:
    def goes_on(carry: tuple[Int[Array, ""], Scalar, _Iterate]) -> Flag:
        count, length, last = carry
        far = last.is_usable() & (jnp.max(last.distances()) > _tolerance(start))
        return (count == 0) | (far & (length > _SHORTEST) & (count < _MOST_STEPS))

    def attempt(carry: tuple[Int[Array, ""], Scalar, _Iterate]) -> tuple[Any, Scalar, _Iterate]:
        count, length, last = carry
        costate = last.costate + length * (last.step.costate - last.costate)
        trial = _iterate_at(linearise, last.x + length * last.step.x, costate)
        is_local = length * jnp.max(last.distances()) < _LOCAL
        gains = trial.is_usable() & (is_local | (_merit(last, trial) <= _merit(last, last)))
        remains = remaining(last.relative(last.step.x), last.relative(trial.step.x))
        length = jnp.where(gains | (count == 0), secant_length(length, remains), length / 3)
        return count + 1, length, select(gains | (count == 0), trial, last)

    # A first step of zero from a blank iterate spares compiling the model once more.
    zero = jnp.zeros_like(start)
    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(partial(_iterate_at, linearise), start, zero)
    )
    first = jnp.zeros((), np.int32), jnp.ones((), start.dtype), blank._replace(x=start)
    return lax.while_loop(goes_on, attempt, first)[2]


def _codes(last: _Iterate) -> Float[Array, " rows"]:
    def of_row(code: Any, precise: Flag, infeasible: Flag, distance: Scalar) -> Any:
        return first_cause(
            passed(code),
            (precise | (last.here.codes != 0).any(), Cause.PRECISION),
            (~infeasible | ~sound, Cause.INFEASIBLE),
            ((distance <= _tolerance(last.x)) | last.infeasible.any() | ~sound, Cause.WINDOW),
        )

    sound = jnp.all((last.here.codes == 0) & last.kalman.precise)
    rows = last.here.codes, last.kalman.precise, last.infeasible, last.distances()
    return jax.vmap(of_row)(*rows).astype(last.x.dtype)


def most_probable_path(problem: WindowProblem) -> Optimum:
    """Solve the window's problem, from its last solution.

    Derivatives are implicit: those of the point at which the step vanishes, for its active set.
    """
    system, window = problem.system, problem.window
    # On a bound the cost may be flat in a state, so the search starts a little inside.
    start = jax.vmap(system.bounds.linearisation_point)(window.x, window.std**2)

    def optimum(x: Path, here: Linearised, kalman: Filtered, codes: Array, about: Path) -> Optimum:
        predicted, filtered = (offset._replace(mean=about + offset.mean) for offset in kalman[:2])
        moments = Filtered(predicted, filtered, None)  # type: ignore[arg-type]
        return Optimum(x, moments, here.qp.transition, here.qp.Q, codes)

    def solve(arguments: tuple[Any, Path]) -> tuple[Optimum, tuple[()]]:
        last = _search(*arguments)
        return optimum(last.x + last.step.x, last.here, last.kalman, _codes(last), last.x), ()

    def make_surrogate(arguments: tuple[Any, Path], _: Any) -> tuple[Any, tuple[()]]:
        last = _search(*arguments)
        std, multipliers = constraint_std(last.here.qp, last.kalman), last.step.multipliers

        def differentiable(arguments: tuple[Any, Path]) -> Optimum:
            def step(x: Path) -> Path:
                return with_sensors_for(arguments[0](x).qp, std, multipliers > 0, multipliers).x

            solver = partial(_solve_linearised, reverse=system.fast_path.reverse)
            x = with_implicit_derivative(step, last.x + last.step.x, solver)
            here = arguments[0](x)
            return optimum(x, here, unconstrained(here.qp)[1], _codes(last), x)

        return differentiable, ()

    arguments = as_pytree(problem.linearised, start), start
    found = with_surrogate_derivative(solve, make_surrogate, arguments)[0]
    return found._replace(x=system.bounds.clip(found.x))


def _solve_linearised(step: Callable[[Path], Path], x: Path, b: Path, *, reverse: bool) -> Path:
    """Solve with the Jacobian of Gauss–Newton's step, which is about minus the identity."""
    sizes = lax.stop_gradient(jnp.broadcast_to(jnp.max(jnp.abs(x), axis=0)[None], x.shape))
    sizes = jnp.where(sizes > 0, sizes, 1)
    linear = jax.linearize(step, x)[1] if reverse else lambda v: jax.jvp(step, (x,), (v,))[1]
    return lax.custom_linear_solve(
        lambda v: -linear(v),
        -b,
        partial(solve_by_relaxation, weights=1 / sizes),
        partial(solve_by_relaxation, weights=sizes) if reverse else None,
    )

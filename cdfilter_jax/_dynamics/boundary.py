"""What an equation does at its bounds: a state that is pressed against one stops there.

After each step, a state that has passed its bound is put back on it. It thereby forgets where it
came from, and takes the bound's derivative. Reactions also stop with their reactant, as
`exhaustion.py` describes.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compiler import matmul
from .._model.system import System
from .._numerics.arrays import Matrix, Scalar, Vector, diagonal, safe_sqrt, transformed_cov
from .._numerics.moments import Moments
from .._numerics.rounding import without_vanished
from .._numerics.transition import TransitionState
from .exhaustion import exhaustion, without_deficits


def stopped_rate(system: System, t: Scalar, x: Vector, u: PyTree, rate: Vector) -> Vector:
    """Take from a state's rate of change whatever would carry it beyond a bound."""
    rate = without_exhausted(system, t, x, u, rate)
    return jnp.where(system.bounds.presses(x, rate), 0, rate)


def stopped_drift(system: System, t: Scalar, x: Vector, u: PyTree) -> Vector:
    """Evaluate the drift of a state that keeps its bounds."""
    return stopped_rate(system, t, x, u, system.equation.drift(t, x, u))


def probed_drift(system: System, t: Scalar, x: Vector, u: PyTree) -> Vector:
    """Evaluate `stopped_drift` for a solver's probe, which would take the time for a parameter."""
    return stopped_drift(system, lax.stop_gradient(t), x, u)


def without_exhausted(system: System, t: Scalar, x: Vector, u: PyTree, change: Vector) -> Vector:
    """Take from a change of the state what reactions would add whose reactant is gone."""
    reflection = exhaustion(system, t, x, u)
    return change if reflection is None else matmul(reflection, change)


def stopped_moments(
    system: System, t: Scalar, mean: Vector, u: PyTree, f: Vector, A: Matrix, process_cov: Matrix
) -> tuple[Vector, Matrix, Matrix]:
    """Change f, A and G Gᵀ, so that a mean stops where it presses on a bound."""
    if (reflection := exhaustion(system, t, mean, u)) is not None:
        f, A = matmul(reflection, f), matmul(reflection, A)
        process_cov = _reflected_cov(reflection, process_cov)
    return *system.bounds.stop(mean, f, A, process_cov), process_cov


def projected(system: System, t: Scalar, state: PyTree, u: PyTree) -> PyTree:
    """Put a vector, or the mean of `Moments` or of a `TransitionState`, back within the bounds."""
    moments = state.moments if isinstance(state, TransitionState) else state
    x = moments.mean if isinstance(moments, Moments) else moments
    reflection, bounds = exhaustion(system, t, x, u), system.bounds
    if reflection is not None:
        x = _reflected(system, reflection, x)
    x = bounds.rest(x, system.equation.drift(t, x, u))
    if not isinstance(moments, Moments):
        return x
    cov = moments.cov if reflection is None else _reflected_cov(reflection, moments.cov)
    if not isinstance(state, TransitionState):
        return Moments(x, cov)
    F = state.F if reflection is None else matmul(reflection, state.F)
    return state._replace(moments=Moments(x, cov), F=F)


def projected_path(system: System, t: Scalar, x: Vector, u: PyTree) -> Vector:
    """Put a sampled path back within the bounds, and into its space."""
    if (reflection := exhaustion(system, t, x, u)) is not None:
        x = _reflected(system, reflection, x)
    return system.space.normalised(system.bounds.clip(without_deficits(system, t, x, u)))


def _reflected(system: System, reflection: Matrix, x: Vector) -> Vector:
    """Undo the reactions that have taken more than there was of a reactant."""
    floor = jnp.where(jnp.isfinite(system.bounds.lower(x)), system.bounds.lower(x), 0)
    return floor + matmul(reflection, x - floor)


def _reflected_cov(reflection: Matrix, cov: Float[Array, "n n"]) -> Matrix:
    sizes = matmul(jnp.abs(reflection), safe_sqrt(jnp.abs(diagonal(cov)))) ** 2
    return without_vanished(transformed_cov(reflection, cov), sizes)

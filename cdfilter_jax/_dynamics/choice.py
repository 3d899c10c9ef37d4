"""Picks the kind of time update for a model and a solver."""

import jax.numpy as jnp

from .._compiler import is_affine, reads
from .._data.checks import working_dtype
from .._data.time import Interval
from .._model.geometry.bounds import Bounded
from .._model.system import System
from .._solvers.adaptive import Adaptive
from .._solvers.base import Solver
from .._solvers.fixed import FixedStepSolver
from .base import Dynamics
from .fixed_steps import FixedStepSde
from .geometry import equation_lineariser
from .linear import LinearSde
from .stepped import SteppedSde
from .stiff import StiffSde

_MOST_SAMPLED_STATES = 128  # a sample is chosen for large models because it needs no n × n matrix


def dynamics_for(system: System, solver: Solver, interval: Interval, *, sampled: bool) -> Dynamics:
    """Make the dynamics over an interval, for a Gaussian or for a sample."""
    process = system.model.dynamics
    if process and (of_process := process._dynamics(system, solver, interval, sampled=sampled)):
        return of_process
    if why_not_exact(system, solver, interval, sampled=sampled) is None:
        return LinearSde(system, interval)
    linearise = equation_lineariser(system)
    if isinstance(solver, FixedStepSolver):
        return FixedStepSde(system, interval, solver, linearise)
    if isinstance(solver, Adaptive) and solver.stiff:
        return StiffSde(system, interval, solver, linearise)
    return SteppedSde(system, interval, solver, linearise)


def why_not_exact(
    system: System, solver: Solver, interval: Interval, *, sampled: bool
) -> str | None:
    """Say why the intervals are not solved exactly; None if the trace proves that they can be."""
    if system.model.dynamics is not None:
        return system.model.dynamics._why_not_exact(system, interval, sampled=sampled)
    t, u, x = interval.start, interval.u, jnp.zeros(system.size, working_dtype())
    drift, diffusion = system.equation.drift, system.equation.diffusion

    if solver.is_named:
        return "a solver was named"
    if system.model.algebraic is not None:
        return "the model has algebraic states"
    if isinstance(system.bounds, Bounded):
        return "the model has bounds"
    if not is_affine(lambda x: drift(t, x, u), x):
        return "the drift is not affine in the state"
    if sampled and len(x) > _MOST_SAMPLED_STATES:
        return f"a sample of more than {_MOST_SAMPLED_STATES} states forms no matrices"
    if reads(lambda both: interval.during(diffusion)(*both), (t, x)):
        return "the diffusion depends on the state, or changes between two rows"
    if not is_affine(lambda both: interval.during(drift)(*both), (t, x)):
        return "the drift changes between two rows, and not by a ramp that is added to it"
    return None

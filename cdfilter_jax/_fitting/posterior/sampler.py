"""What a sampler provides to the loop that runs the chains."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .target import Position, Target


class Draw(NamedTuple):
    """A chain's state after one transition, and how the transition went. Many are stacked.

    Attributes:
        gradient: that of the log density, or zero for a sampler that takes none.
        acceptance: the mean probability of accepting the proposals.
        diverged: whether the energy's error blew up.
        saturated: whether the trajectory reached its greatest length.
        failed: whether the filter failed at a proposal, which is then `failed_at`.
        evaluations: the runs of the filter.
        energy: the Hamiltonian at the draw, or zero for a sampler that has none.
    """

    position: Position
    log_density: Float[Array, ""]
    gradient: Position
    acceptance: Float[Array, ""]
    diverged: Bool[Array, ""]
    saturated: Bool[Array, ""]
    failed: Bool[Array, ""]
    failed_at: Position
    evaluations: Float[Array, ""]
    energy: Float[Array, ""]


class Sampler(eqx.Module):
    """A Markov kernel that has a step size, and a `shape` that stands for the posterior's own.

    The warm-up tunes the step size all the time, and the shape after each of its windows.
    """

    @abc.abstractmethod
    def first_shape(self, size: int) -> PyTree[np.ndarray]:
        """Make the shape with which a chain starts."""

    @abc.abstractmethod
    def refitted(self, shape: PyTree, step_size: float, window: Draw) -> tuple[PyTree, float]:
        """Give a new shape from a window's draws, and a step size to go on from."""

    @abc.abstractmethod
    def step(
        self,
        target: Target,
        last: Draw,
        key: PRNGKeyArray,
        shape: PyTree,
        step_size: Float[Array, ""],
        early: Bool[Array, ""],
    ) -> Draw:
        """Take one transition, which need not be exact `early` in the warm-up.

        With a step size of 0, it must just evaluate the position, and ignore what else `last`
        holds. So one compiled program starts the chains, runs them and checks them.
        """

"""Keeps reactions from taking more of a species than there is, so that their sums are conserved.

Clipping a species at zero would make matter from nothing. Instead, the reactions that took too much
are undone, which is an oblique reflection. If those that take species i have the rates rⱼ, then

    d = Σ rⱼ cⱼ / Σ rⱼ cⱼᵢ            Πᵢ = I - d eᵢᵀ

and Πᵢ leaves no change in species i. Applied to a drift, it slows those reactions to the rate at
which the species arrives. Applied to a state, it gives back what a step has overdrawn.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compiler import known_zeros, matmul
from .._model.geometry.bounds import Unbounded
from .._model.system import System
from .._numerics.arrays import Matrix, Scalar, Vector
from .langevin import LangevinEquation


def exhaustion(system: System, t: Scalar, x: Vector, u: PyTree) -> Matrix | None:
    """Give the product Π of the Πᵢ of each species that is gone, and would fall further.

    It is None unless the model has a reaction whose rate may outlast its reactant.
    """
    if not (species := exhaustible_species(system, t, u)):
        return None
    equation = system.equation
    assert isinstance(equation, LangevinEquation)
    changes, rates = equation.changes, equation.variances(t, x, u)
    gone, reflection = x <= system.bounds.lower(x), jnp.asarray(np.eye(len(x), dtype=x.dtype))
    for i in _there_and_back(species):
        taking = jnp.where(changes[:, i] < 0, rates, 0)
        taken, net = matmul(jnp.asarray(changes.T), taking), jnp.sum(changes[:, i] * rates)
        short = gone[i] & (net < 0)
        outflow = jnp.where(short, taken[i], 1)
        reflection -= jnp.outer(jnp.where(short, taken / outflow, 0), reflection[i])
        rates -= jnp.where(short, net / outflow, 0) * taking
    return reflection


def exhaustible_species(system: System, t: Scalar, u: PyTree) -> list[int]:
    """List each species that a reaction takes at a rate which is not proven to vanish with it."""
    equation = system.equation
    if not isinstance(equation, LangevinEquation):
        return []
    takes = equation.changes.T < 0
    species = np.flatnonzero(takes.any(axis=1))
    if system.model.bounds is not None:  # a rate need not vanish at a bound of the user's own
        return species.tolist()
    unbounded = replace(system, bounds=Unbounded())

    def rates_without_each(t: Scalar, x: Vector) -> list[Vector]:
        emptied = (jnp.where(np.arange(len(x)) == i, 0, x) for i in species)
        return [jnp.atleast_1d(unbounded.evaluate("dynamics.rates", t, y, u)) for y in emptied]

    vanish = known_zeros(rates_without_each, t, jnp.zeros(system.size, t.dtype))
    return [
        int(i)
        for i, vanishing in zip(species, vanish, strict=True)
        if vanishing.shape != takes[i].shape or (takes[i] & ~vanishing).any()
    ]


def without_deficits(system: System, t: Scalar, x: Vector, u: PyTree) -> Vector:
    """Undo the noise that has taken a path of reactions below a bound.

    Noise runs a reaction either way, so any reaction of the species can give back its deficit.
    Those go first that need nothing of another species that is gone.
    """
    equation = system.equation
    if not (isinstance(equation, LangevinEquation) and equation.is_noisy):
        return x
    # At the bound itself, the rate that has led there may be zero.
    changes, rates = equation.changes, equation.variances(t, 2 * system.bounds.clip(x) - x, u)
    lower = system.bounds.lower(x)
    for i in _there_and_back(np.flatnonzero(changes.any(axis=0)).tolist()):
        giving = changes * changes[:, i : i + 1]  # each reaction in the way that gives species i
        weights = jnp.where((changes[:, i] != 0) & (rates > 0), rates, 0)
        affordable = jnp.where(jnp.any((giving < 0) & (x <= lower)[None], axis=1), 0, weights)
        given = matmul(jnp.asarray(giving.T), jnp.where(affordable.any(), affordable, weights))
        short = (x[i] < lower[i]) & (given[i] > 0)
        x += jnp.where(short, lower[i] - x[i], 0) * (given / jnp.where(short, given[i], 1))
    return x


def _there_and_back(species: list[int]) -> list[int]:
    """A deficit passes along a chain of species, which may be written in either order."""
    return species + species[-2::-1]

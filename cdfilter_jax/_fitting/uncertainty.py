"""What the cost's shape around a point says: which parameters it settles, and how well."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.checks import working_dtype
from .coordinates import Mask, Parameter, Point
from .objective import Hessian, Objective

NEGLIGIBLE = 1e-3  # in log-likelihood

_FLAT = 30.0  # a standard error in z beyond which a limited parameter could be anything
_INVOLVED = 0.01  # a parameter's component in a direction without curvature
_AT_THE_LIMIT = 40.0  # e⁻⁴⁰ of a distance that matters is lost in rounding
_PROBES = range(2, 62, 2)
_ENOUGH_PROBES = 3
_NARROWINGS = 6


def probe(
    cost: Callable[[Point], float], z: Point, index: int, side: int, ceiling: float
) -> list[tuple[Point, float]]:
    """Points and costs along one entry of z, up to the first cost above the ceiling.

    Near a limit or far from it, the gradient in z vanishes even if that in the parameter does not.
    """
    found = []
    for offset in _PROBES:
        place = z + side * offset * (np.arange(len(z)) == index)
        found.append((place, cost(place)))
        if found[-1][1] > ceiling:
            break
    return found


def onto_limit(
    cost: Callable[[Point], float], parameter: Parameter, z: Point, index: int, ceiling: float
) -> Point | None:
    """z with one entry on its limit, if the cost stays below the ceiling on that side alone."""
    for side, exists in (-1, parameter.floored), (1, parameter.capped):
        outward = probe(cost, z, index, side, ceiling) if exists else []
        # The model may fail on the limit itself. Then it is enough to be almost there.
        if len(outward) > _ENOUGH_PROBES and not ceiling < outward[-1][1] < np.inf:
            edge, cost_there = probe(cost, z, index, -side, ceiling)[-1]
            if cost_there > ceiling:
                return edge + side * _AT_THE_LIMIT * (np.arange(len(z)) == index)
    return None


def widths(objective: Objective, z: Point) -> Point:
    """For each entry of z, about how far it can move alone before the cost rises by 1."""
    cost, found = objective.cost(z), np.ones_like(z)
    for index, axis in enumerate(np.eye(len(z))):
        for _ in range(_NARROWINGS):
            ends = (objective.cost(z + side * found[index] * axis) for side in (-1, 1))
            if (rise := sum(ends) / 2 - cost) < 3:
                break
            found[index] *= max(rise**-0.5, 0.03)
    return found


class Uncertainty(NamedTuple):
    """The inverse Hessian in z, over the directions that the data settle.

    `distance` is how many standard errors away the optimum lies, by Newton's step.
    """

    cov: Hessian
    unidentified: Mask
    distance: float
    is_saddle: bool


def uncertainty_from_hessian(
    hessian: Hessian, gradient: Point, limited: Mask, fixed: Mask
) -> Uncertainty:
    """Invert the Hessian of the parameters that are not `fixed`, in any units."""
    least = float(np.finfo(working_dtype()).eps) ** 0.45
    diagonal = np.diag(hessian)
    flat = ~fixed & ~(np.abs(diagonal) > limited / _FLAT**2 * NEGLIGIBLE)
    kept = ~fixed & ~flat & np.isfinite(hessian[:, ~fixed & ~flat]).all(axis=1)
    scales = np.abs(diagonal[kept]) ** -0.5
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(kept, kept)] * scales * scales[:, None])
    along_axes = axes.T @ (gradient[kept] * scales)
    # Beside a bent ridge, the gradient that is left shows as curvature along it.
    doubt = least + 3 * np.abs(gradient[kept] * scales**2) @ axes**2
    convex = curvatures > doubt
    columns = scales[:, None] * axes[:, convex] / np.sqrt(curvatures[convex])
    cov, unidentified = np.zeros_like(hessian), ~fixed & ~kept
    cov[np.ix_(kept, kept)] = columns @ columns.T
    unidentified[kept] = np.linalg.norm(axes[:, ~convex], axis=1) > _INVOLVED
    unidentified |= limited & (np.diag(cov) > _FLAT**2)
    distance = np.linalg.norm(
        along_axes / np.sqrt(np.maximum(curvatures, np.maximum(doubt, 1e-3 * ~convex)))
    )
    return Uncertainty(cov, unidentified, float(distance), bool((curvatures < -doubt - 1e-3).any()))

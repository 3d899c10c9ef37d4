"""What the cost's shape around a point says: which parameters it settles, and how well."""

from typing import NamedTuple

import numpy as np

from .._problem.checks import working_dtype
from .coordinates import Mask, Point
from .objective import Hessian, Objective

NEGLIGIBLE = 1e-3  # in log-likelihood

_FLAT = 30.0  # a standard error in z beyond which a limited parameter could be anything
_INVOLVED = 0.01  # a parameter's share in a direction without curvature
_AT_THE_LIMIT = 40.0  # e⁻⁴⁰ of a distance that matters is lost in rounding
_PROBES = range(2, 62, 2)
_ENOUGH_PROBES = 3
_NARROWINGS = 6
_WIDEST = 0.5  # in z, beyond which the cost of a limited parameter is far from quadratic


def probe(
    objective: Objective, z: Point, index: int, side: int, ceiling: float
) -> list[tuple[Point, float]]:
    """Points and costs along one entry of z, up to the first cost above the ceiling.

    Near a limit or far from it, z has no slope even if the parameter itself has, so one must look.
    """
    found = []
    for offset in _PROBES:
        place = z + side * offset * (np.arange(len(z)) == index)
        found.append((place, objective.cost(place)))
        if found[-1][1] > ceiling:
            break
    return found


def onto_limit(objective: Objective, z: Point, index: int, ceiling: float) -> Point | None:
    """z with one entry on its limit, if the cost stays below the ceiling on that side alone."""
    parameter = objective.parameters[index]
    for side, exists in (-1, parameter.floored), (1, parameter.capped):
        outward = probe(objective, z, index, side, ceiling) if exists else []
        # The model may fail on the limit itself. Then it is enough to be almost there.
        if len(outward) > _ENOUGH_PROBES and not ceiling < outward[-1][1] < np.inf:
            edge, cost = probe(objective, z, index, -side, ceiling)[-1]
            if cost > ceiling:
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


def hessian_in_noise(objective: Objective, z: Point, moving: Mask, draws: range) -> Hessian:
    """The Hessian from differences of the gradient across about a standard error.

    A particle filter's own second derivatives are noisier than their size. A rough pass along the
    entries finds the principal axes, along which the weak directions can be measured.
    """
    hessian, basis = np.zeros((len(z),) * 2), np.diag(widths(objective, z))[:, moving]

    def slope(place: Point, draws: range) -> Point:
        costs, gradients = zip(*(objective.with_gradient(place, x) for x in draws), strict=True)
        return np.mean(gradients, axis=0) if np.isfinite(costs).all() else np.full(len(z), np.nan)

    for some in draws[: len(draws) // 4], draws:
        rises = np.array([slope(z + step, some) - slope(z - step, some) for step in basis.T])
        inner = rises.reshape(-1, len(z)) @ basis / 2
        inverse = np.linalg.inv(basis[moving])
        hessian[np.ix_(moving, moving)] = inverse.T @ (inner + inner.T) / 2 @ inverse
        if not np.isfinite(inner).all():
            break
        curvatures, axes = np.linalg.eigh((inner + inner.T) / 2)
        basis = basis @ axes * np.sqrt(2 / np.maximum(curvatures, 0.02))
        basis /= np.maximum(1, np.abs(basis[objective.limited]).max(axis=0, initial=0) / _WIDEST)
    return hessian


class Curvature(NamedTuple):
    """The inverse Hessian in z, over the directions that the data settle.

    `distance` is how many standard errors away the optimum lies, by Newton's step.
    """

    cov: Hessian
    unidentified: Mask
    distance: float
    is_saddle: bool


def examine(hessian: Hessian, gradient: Point, limited: Mask, fixed: Mask) -> Curvature:
    """Invert the Hessian of the parameters that are not `fixed`, in any units."""
    least = float(np.finfo(working_dtype()).eps) ** 0.45
    diagonal = np.diag(hessian)
    flat = ~fixed & ~(np.abs(diagonal) > limited / _FLAT**2 * NEGLIGIBLE)
    kept = ~fixed & ~flat & np.isfinite(hessian[:, ~fixed & ~flat]).all(axis=1)
    scales = np.abs(diagonal[kept]) ** -0.5
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(kept, kept)] * scales * scales[:, None])
    slopes = axes.T @ (gradient[kept] * scales)
    # Beside a bent ridge, the gradient that is left shows as curvature along it.
    blur = least + 3 * np.abs(gradient[kept] * scales**2) @ axes**2
    firm = curvatures > blur
    columns = scales[:, None] * axes[:, firm] / np.sqrt(curvatures[firm])
    cov, unidentified = np.zeros_like(hessian), ~fixed & ~kept
    cov[np.ix_(kept, kept)] = columns @ columns.T
    unidentified[kept] = np.linalg.norm(axes[:, ~firm], axis=1) > _INVOLVED
    unidentified |= limited & (np.diag(cov) > _FLAT**2)
    distance = np.linalg.norm(
        slopes / np.sqrt(np.maximum(curvatures, np.maximum(blur, 1e-3 * ~firm)))
    )
    return Curvature(cov, unidentified, float(distance), bool((curvatures < -blur - 1e-3).any()))

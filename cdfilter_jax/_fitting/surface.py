"""A search that needs no derivative: Newton's method on a quadratic response surface.

A particle filter's gradient can be far noisier than its likelihood, and a switch hides from
autodiff altogether. So each round samples the cost on an ellipsoid about the current point, fits
a quadratic by least squares, and moves towards its minimum. The ellipsoid is kept just wide enough
for the cost's rise to stand clear of its noise. Rounds are pooled once the point stays put.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .coordinates import Mask, Point
from .objective import Objective
from .uncertainty import Uncertainty

_Axes = Float[np.ndarray, "k m"]
_PerAxis = Float[np.ndarray, " m"]

_FIRST_RADIUS, _WIDEST, _LONGEST_STEP = 0.3, 1.5, 2.0  # in z, for a parameter with a limit
_WIDEST_UNLIMITED = 10  # times its size
_RISE_IN_NOISE, _LEAST_RISE = 2, 0.125  # the least is that over half a standard error
_POOLED_WITHIN = 1.8  # radii
_LEAST_POOLED, _MOST_POOLED = 8, 160  # designs
_SIGNIFICANT = 3  # standard errors of the regression
_LOCATED = 0.1  # standard errors of the parameters
_CURVATURE_KNOWN = 0.08  # of its size, which gives a standard error to 4%
_FLAT = 1.0  # a curvature that, over the widest ellipsoid, leaves a parameter unidentified


class _Design(NamedTuple):
    """The centre and both ends of m orthogonal diameters, all run on the same random numbers."""

    points: Float[np.ndarray, "2*m+1 k"]
    costs: Float[np.ndarray, " 2*m+1"]


class Surface(NamedTuple):
    """The cost at z + axes u is about Σ gradient u + curvatures u² / 2, plus a constant.

    Attributes:
        gradient_errors, curvature_errors: the regression's standard errors.
        noise: the standard deviation of the cost between draws.
        roughness: that of the residuals, in which the draws of one design cancel in part.
        designs: how many it rests on.
    """

    axes: _Axes
    gradient: _PerAxis
    curvatures: _PerAxis
    gradient_errors: _PerAxis
    curvature_errors: _PerAxis
    noise: float
    roughness: float
    designs: int

    @property
    def convex(self) -> Mask:
        """The axes along which the cost is seen to curve upwards."""
        return self.curvatures > np.maximum(_SIGNIFICANT * self.curvature_errors, 1e-3)

    @property
    def flat(self) -> Mask:
        """The axes along which the cost is seen to stay level."""
        most_curvature = np.abs(self.curvatures) + 2 * self.curvature_errors
        return ~self.convex & ~self._has_gradient & (most_curvature < _FLAT)

    @property
    def _has_gradient(self) -> Mask:
        return np.abs(self.gradient) > np.maximum(_SIGNIFICANT * self.gradient_errors, 0.01)

    @property
    def location_error(self) -> float:
        """How well the minimum is located, in the parameters' standard errors."""
        return self._in_standard_errors(self.gradient_errors)

    def _in_standard_errors(self, gradient: _PerAxis) -> float:
        return float(np.sqrt(np.sum(gradient[self.convex] ** 2 / self.curvatures[self.convex])))

    def step(self) -> _PerAxis:
        """Newton's step, along the axes on which anything can be seen."""
        sizes = np.maximum(np.abs(self.curvatures), np.maximum(2 * self.curvature_errors, 1e-3))
        return np.where(self.convex | self._has_gradient, -self.gradient / sizes, 0)

    def uncertainty(self) -> Uncertainty:
        """The parameters' covariance, and how far off the minimum is."""
        columns = self.axes[:, self.convex] / np.sqrt(self.curvatures[self.convex])
        cov = columns @ columns.T
        unidentified = np.sum(self.axes[:, ~self.convex] ** 2, axis=1) > np.diag(cov)
        unseen = (self._has_gradient & ~self.convex).any()
        distance = np.inf if unseen else self._in_standard_errors(self.gradient)
        return Uncertainty(cov, unidentified, distance, is_saddle=False)

    def is_final(self) -> bool:
        """Whether more designs would change nothing of note, or are not worth their time."""
        known = self.convex & (self.curvature_errors < _CURVATURE_KNOWN * self.curvatures)
        located = max(self.uncertainty().distance, self.location_error) < _LOCATED
        return self.designs >= _MOST_POOLED or (
            self.designs >= _LEAST_POOLED and located and bool((known | self.flat).all())
        )


def _quadratic_terms(u: Float[np.ndarray, "count m"]) -> Float[np.ndarray, "count terms"]:
    rows, columns = np.triu_indices(u.shape[1])
    return u[:, rows] * u[:, columns] / (1 + (rows == columns))


def _regress(designs: list[_Design], z: Point, axes: _Axes) -> Surface:
    """Least squares, with a constant of its own for each design."""
    m, inverse = axes.shape[1], np.linalg.pinv(axes)
    blocks = []
    for points, costs in designs:
        u = (points - z) @ inverse.T
        block = np.column_stack([u, _quadratic_terms(u), costs])[np.isfinite(costs)]
        blocks.append(block - block.mean(axis=0))
    table = np.vstack(blocks)
    terms, costs = table[:, :-1], table[:, -1]
    precision = np.linalg.pinv(terms.T @ terms, hermitian=True)
    fitted = precision @ terms.T @ costs
    degrees_of_freedom = max(len(costs) - len(designs) - len(fitted), 1)
    variance = np.sum((costs - terms @ fitted) ** 2) / degrees_of_freedom
    hessian = np.zeros((m, m))
    hessian[np.triu_indices(m)] = fitted[m:]
    curvatures, rotation = np.linalg.eigh(hessian, "U")

    def errors(weights: Float[np.ndarray, "m terms"], part: slice) -> _PerAxis:
        return np.sqrt(np.abs(variance * np.sum(weights @ precision[part, part] * weights, axis=1)))

    return Surface(
        axes @ rotation,
        rotation.T @ fitted[:m],
        curvatures,
        errors(rotation.T, slice(m)),
        errors(2 * _quadratic_terms(rotation.T), slice(m, None)),
        float(np.std([design.costs[0] for design in designs], ddof=1)),
        float(np.sqrt(variance)),
        len(designs),
    )


class SurfaceSearch:
    """Iterating takes one round, and yields the new point with about its cost.

    `surface` is the last one fitted, or None if the filter has failed all around.
    """

    def __init__(self, objective: Objective, z: Point, moving: Mask, first_draw: int) -> None:
        self._objective, self._z = objective, z
        self._axes = _FIRST_RADIUS * np.eye(len(z))[:, moving]
        self._draws, self._random = count(first_draw), np.random.default_rng(0)
        self._pool: list[_Design] = []
        self.surface: Surface | None = None

    def __iter__(self) -> Iterator[tuple[Point, float]]:
        m = self._axes.shape[1]
        while m and not (self.surface and self.surface.is_final()):
            fresh = self._sample(max(4, m + 1))
            costs = np.array([design.costs for design in fresh])
            fresh = [design for design in fresh if np.isfinite(design.costs[0])]
            if np.mean(np.isfinite(costs)) < 0.8 or len(fresh) < 2:
                self._axes, self.surface = 0.3 * self._axes, None
            else:
                self._pool = [*filter(self._is_near, self._pool), *fresh]
                self.surface = _regress(self._pool, self._z, self._axes)
                self._z = self._moved(self.surface)
                self._axes = self._resized(self.surface)
            yield self._z, float(np.mean(costs[:, 0]))

    def _sample(self, designs: int) -> list[_Design]:
        m = self._axes.shape[1]
        radii = np.linalg.qr(self._random.normal(size=(designs, m, m)))[0] @ self._axes.T
        points = [np.vstack([self._z, self._z + radius, self._z - radius]) for radius in radii]
        runs = [(x, draw) for group, draw in zip(points, self._draws, strict=False) for x in group]
        return list(map(_Design, points, self._objective.costs(runs).reshape(designs, -1)))

    def _is_near(self, design: _Design) -> bool:
        u = (design.points - self._z) @ np.linalg.pinv(self._axes).T
        return bool(np.linalg.norm(u, axis=1).max() < _POOLED_WITHIN)

    def _moved(self, surface: Surface) -> Point:
        """Within the ellipsoid the surface is trusted. Beyond it, the cost itself is looked at."""
        radii = float(np.linalg.norm(surface.step()))
        step = surface.axes @ surface.step()
        if radii <= 1:
            return self._z + step
        longest = _LONGEST_STEP / max(np.abs(step * self._objective.limited).max(), 1e-300)
        lengths = min(2, longest) * 0.5 ** np.arange(12)
        places = [self._z + x * step for x in (0, *lengths[lengths * radii > 0.4])]
        draws = [next(self._draws) for _ in range(1 + self._objective.noisy)]
        costs = self._objective.costs([(x, draw) for x in places for draw in draws])
        return places[np.argmin(costs.reshape(len(places), -1).sum(axis=1))]

    def _resized(self, surface: Surface) -> _Axes:
        rise = max(_RISE_IN_NOISE * min(surface.noise, surface.roughness), _LEAST_RISE)
        factors = np.sqrt(2 * rise / np.maximum(np.abs(surface.curvatures), 1e-9))
        axes = surface.axes * np.clip(factors, 0.03, 2)
        unlimited = _WIDEST_UNLIMITED * (1 + np.abs(self._z))
        widest = np.where(self._objective.limited, _WIDEST, unlimited)
        return axes / np.maximum(1, np.abs(axes / widest[:, None]).max(axis=0))

"""Looks for mass that the chains have not been to: in another mode, or far out in a tail.

All the chains may fall into one mode by chance, and then their own diagnostics see nothing.
"""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from ..._compiler import jit
from ..._data.checks import working_dtype
from .chains import Chains
from .sampler import Draw
from .target import Target
from .verdict import described

_Point = Float[np.ndarray, " size"]
_Points = Float[np.ndarray, "*count size"]

_MOST_SEARCHED, _MOST_FOLLOWED = 20, 200  # free numbers
_SEARCHES, _SEARCH_RUNS = 12, 50
_SEARCH_REACHES = 2.0, 8.0  # in z
_BEYOND = 1.5  # times the distance of the furthest draw
_LOW_LEVEL = 0.01  # the quantile of the draws' log densities that another mode must reach
_LEAST_MASS = 0.01  # that matters, as a share of the draws'
_NEGLIGIBLE = 30  # in log density below the draws
_DIFFERENCE = 0.01  # in z
_TAIL_DISTANCES = 2.0 ** np.arange(2, 31)  # in z
_LIGHT_TAIL = 4  # the fall in a log prior from one of those distances to the next
_ROUNDINGS = 16


class _Explored:
    """Where the draws are, how high the density is there, and their mass if they were Gaussian."""

    def __init__(self, draws: Draw) -> None:
        z = np.asarray(draws.position, float).reshape(-1, draws.position.shape[-1])
        self._centre = z.mean(axis=0)
        self._factor = np.linalg.cholesky(np.atleast_2d(np.cov(z.T)))
        self._reach = _BEYOND * self._distance(z).max()
        self.low_level = float(np.quantile(draws.log_density, _LOW_LEVEL))
        self.peak = float(np.mean(draws.log_density)) + len(self._centre) / 2
        self.log_volume = float(np.log(np.diag(self._factor)).sum())

    def _distance(self, positions: _Points) -> Float[np.ndarray, "*count"]:
        return np.linalg.norm(np.linalg.solve(self._factor, (positions - self._centre).T), axis=0)

    def is_far(self, position: _Point) -> bool:
        return bool(self._distance(position) > self._reach)


def unexplored_problems(chains: Chains, draws: Draw) -> list[str]:
    """Describe the first such mass that is found."""
    target = chains.target
    if problems := _heavy_tail(chains, draws):
        return problems
    # With random effects, a high density says little of the mass.
    is_searched = target.size <= min(target.parameters, _MOST_SEARCHED)
    return _missed_mode(chains, _Explored(draws)) if is_searched else []


def _missed_mode(chains: Chains, explored: _Explored) -> list[str]:
    starts = [chains.scattered(_SEARCHES, x, 1 + i) for i, x in enumerate(_SEARCH_REACHES)]
    for start in np.concatenate(starts):
        density, position = _climb(chains, start, explored.low_level)
        position = chains.target.wrapped(position)
        if density < explored.low_level - _NEGLIGIBLE or not explored.is_far(position):
            continue
        place = described(chains.target, position)
        if density > explored.low_level:
            finding = f"the posterior is as high at {place} as among the draws"
        elif (ratio := _mass_ratio(chains, explored, position)) > _LEAST_MASS:
            finding = f"a lower and wider one at {place} has about {ratio:.2g} times their mass"
        else:
            continue
        return [
            f"the chains have missed a mode: {finding}. Rule out the modes that do not matter by "
            "limits or a prior, or sample each within limits of its own."
        ]
    return []


def _climb(chains: Chains, start: _Point, level: float) -> tuple[float, _Point]:
    """Go uphill until the log density passes the `level`, and give the highest place."""
    smooth, visited = not chains.target.problem.method._has_noisy_likelihood, [(-np.inf, start)]

    def cost(position: _Point) -> tuple[float, _Point] | float:
        found = chains.evaluate(position[None])
        density, gradient = float(found.log_density[0]), np.asarray(found.gradient[0], float)
        if not np.isfinite(density) or found.failed[0]:
            density, gradient = -1e30, np.zeros_like(gradient)
        visited.append((density, position.copy()))
        if density > level:
            raise StopIteration
        return (-density, -gradient) if smooth else -density

    with contextlib.suppress(StopIteration):
        if smooth:
            options: dict[str, Any] = {"maxfun": _SEARCH_RUNS}
            optimize.minimize(cost, start, method="L-BFGS-B", jac=True, options=options)
        else:
            simplex = start + np.eye(len(start) + 1, len(start)) / 2
            options = {"maxfev": _SEARCH_RUNS, "initial_simplex": simplex}
            optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return max(visited, key=lambda visit: visit[0])


def _mass_ratio(chains: Chains, explored: _Explored, position: _Point) -> float:
    """Compare a mode's mass with the draws', by Laplace's method. It is 0 where there is no mode.

    A sampled filter has no gradient, and so gets 0 too.
    """
    size = len(position)
    found = chains.evaluate(position + _DIFFERENCE * np.eye(size + 1, size, -1))
    gradient, *shifted = np.asarray(found.gradient, float)
    curvature = (gradient - shifted) / _DIFFERENCE
    curvature = (curvature + curvature.T) / 2
    if not np.isfinite(curvature).all() or (values := np.linalg.eigvalsh(curvature))[0] <= 0:
        return 0
    if gradient @ np.linalg.solve(curvature, gradient) > 1:  # the search stopped on a slope
        return 0
    log_volume = -np.log(values).sum() / 2
    return float(np.exp(found.log_density[0] - explored.peak + log_volume - explored.log_volume))


@jit
def _log_priors(target: Target, positions: Float[Any, "count size"]) -> Float[Array, " count"]:
    return jax.vmap(target.log_prior)(positions)


def _heavy_tail(chains: Chains, draws: Draw) -> list[str]:
    """Follow each free number from the last draw, as far out as its prior can be evaluated.

    The filter runs only where the prior has a heavy tail, since it is slow at extreme values.
    """
    target, count = chains.target, min(chains.target.parameters, _MOST_FOLLOWED)
    start, level = np.asarray(draws.position[0, -1], float), float(draws.log_density[0, -1])
    directions = np.concatenate([np.eye(count, target.size), -np.eye(count, target.size)])
    widths = np.sqrt(2 * np.pi) * np.abs(directions) @ draws.position.std(axis=(0, 1))
    floats = np.finfo(working_dtype())
    for direction, width in zip(directions, widths, strict=True):
        if (target.wrapped(2 * np.pi * direction) != 2 * np.pi * direction).any():
            continue  # an angle has no tail
        ray = start + np.outer(_TAIL_DISTANCES, direction)
        priors = np.asarray(_log_priors(target, ray.astype(floats.dtype)))
        ends = np.flatnonzero(np.isfinite(priors))[-2:]
        if len(ends) < 2 or priors[ends[0]] - priors[ends[1]] > _LIGHT_TAIL:
            continue
        near, far = chains.evaluate(ray[ends]).log_density.tolist()
        fall, (distance, _) = near - far, _TAIL_DISTANCES[ends]
        if not np.isfinite(fall) or distance < 4 * width:
            continue
        # The prior and the Jacobian may cancel in terms as large as the logarithm of any float.
        is_flat = fall <= _ROUNDINGS * floats.eps * (abs(near) + np.log(floats.max))
        # Beyond `near`, the density is taken to fall by e^fall in each further `distance`.
        if is_flat or near - level + np.log(distance / fall / width) > np.log(_LEAST_MASS):
            return [
                "the chains have missed a tail: the posterior hardly falls off towards "
                f"{described(target, ray[ends[1]])}, so its mass may not even be finite. Give a "
                "prior that falls off there, or limits."
            ]
    return []

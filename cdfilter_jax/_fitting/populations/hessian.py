"""A population's Hessian from differences of scores, as a program for it would take minutes."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..coordinates import Point
from ..objective import Hessian

Gradients = tuple[Float[np.ndarray, "subjects parameters"], Point]
"""The gradient of each subject's term of the cost, and that of the log prior."""

_MOST_BEND = 0.04  # by which one subject's two differences may disagree, of all the curvature


def hessian_from_scores(
    gradients_at: Callable[[Point], Gradients],
    z: Point,
    on_kink: Bool[np.ndarray, " subjects"],
    dtype: np.dtype,
) -> Hessian:
    """Take central differences, subject by subject.

    Where a subject's mode is on a kink or gives way to another, its term has a corner that the true
    likelihood lacks. A few such subjects are given the others' mean curvature.
    """
    scores, reach = gradients_at(z)[0], 3e-2 if dtype == np.float32 else 1e-3
    sizes = np.maximum(np.linalg.norm(np.nan_to_num(scores), axis=0), 1)
    steps = reach / sizes
    (ahead, prior_ahead), (behind, prior_behind) = (
        map(np.array, zip(*(gradients_at(z + side * x) for x in np.diag(steps)), strict=True))
        for side in (1, -1)
    )
    bends = np.abs(ahead + behind - 2 * scores) / (reach * sizes)
    smooth = ~on_kink & (bends < _MOST_BEND).all(axis=(0, 2))
    counted = smooth if smooth.mean() > 0.5 else np.ones_like(smooth)
    changes = (ahead - behind)[:, counted].sum(axis=1) / counted.mean() - prior_ahead + prior_behind
    return _symmetric(changes / (2 * steps[:, None]), sizes)


def _symmetric(hessian: Hessian, sizes: Point) -> Hessian:
    """Make it symmetric. A curvature below its asymmetry, which shows its error, counts as 0."""
    if not np.isfinite(hessian).all():
        return hessian
    scales = np.sqrt(np.abs(np.diag(hessian)))
    kept = scales > 1e-4 * sizes  # the others are flat, and too noisy to scale
    block, units = np.ix_(kept, kept), np.outer(scales[kept], scales[kept])
    scaled, hessian = hessian[block] / units, (hessian + hessian.T) / 2
    curvatures, axes = np.linalg.eigh((scaled + scaled.T) / 2)
    asymmetry = min(np.abs(scaled - scaled.T).max(initial=0), _MOST_BEND)
    curvatures[np.abs(curvatures) < 1e-6 + 3 * asymmetry] = 0
    hessian[block] = (axes * curvatures) @ axes.T * units
    return hessian

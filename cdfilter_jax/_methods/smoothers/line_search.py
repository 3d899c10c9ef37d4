"""Where an iterated smoother linearises its next pass, and how its passes ended.

Without process noise, a path's cost is infinite off the dynamics. So the search does not compare
costs: it looks along each step for the point at which the next step stops pointing the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._model.system import System
from ..._numerics.arrays import Scalar, reciprocal, safe_sqrt, select
from ..._numerics.moments import Moments
from ..._numerics.relaxation import remaining, secant_length
from ..base import Nominal

_OVERSHOT = -0.5  # of the step, by which the next one leads back


class Passes(NamedTuple):
    """Each pass's largest change of a mean in its own std, and the means that ended on a bound."""

    changes: Float[Array, " passes"]
    held: Bool[Array, "N n"]


def _std(rows: Moments) -> Float[Array, "N n"]:
    return safe_sqrt(jax.vmap(lambda x: x.variances)(rows))


class LineSearch(NamedTuple):
    """A step from `base` to `target`, and the fraction of it at which to linearise."""

    base: Nominal
    target: Nominal
    length: Scalar

    @staticmethod
    def at(first: Nominal) -> "LineSearch":
        """Start at the first pass's result."""
        return LineSearch(first, first, jnp.ones((), first[0].mean.dtype))

    def point(self) -> Nominal:
        """Give the states about which to linearise."""
        return jax.tree.map(lambda x, y: y + (1 - self.length) * (x - y), self.base, self.target)

    def after(self, found: Nominal) -> tuple["LineSearch", Scalar]:
        """Go on from the point, or shorten the step if the pass from there has `found` it too long.

        The pass's largest change is returned too.
        """
        point = self.point()
        std = _std(point[1])
        direction, step = lax.stop_gradient(
            [
                (end[1].mean - start[1].mean) * reciprocal(std, std > 0)
                for start, end in [(self.base, self.target), (point, found)]
            ]
        )
        # A step that is mostly rounding says nothing of the length, which then stays as it is.
        telling = jnp.max(jnp.abs(step)) > float(jnp.finfo(step.dtype).eps) ** 0.5
        remains = jnp.where(telling, remaining(direction, step), 0)
        length = secant_length(self.length, remains)
        onward = LineSearch(point, found, jnp.where(self.length < 1, length, 1))
        return select(remains < _OVERSHOT, self._replace(length=length), onward), jnp.max(
            jnp.abs(step)
        )


def held_by_bounds(system: System, rows: Moments) -> Bool[Array, "N n"]:
    """Mark the uncertain states whose means lie on a bound."""
    margins = jax.vmap(system.bounds.margins)(rows.mean).reshape(
        len(rows.mean), -1, rows.mean.shape[1]
    )
    return jnp.any(margins <= 0, axis=1) & (_std(rows) > 0)

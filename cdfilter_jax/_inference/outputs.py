"""What a function keeps of each row, and whether that fits in memory."""

from typing import Any, Literal, NamedTuple

from .._data.checks import as_switch, check_choice
from .._data.data import Data
from .._methods.base import Method
from .._methods.refusals import Feature
from .._methods.smoothers.base import JumpStep
from .._model.gaussian import Gaussian
from .._model.system import System
from .._numerics.arrays import FullOrDiagonal
from .._numerics.belief import Belief
from .limits import as_limit, check_memory

Keep = Literal["cov", "std"]


class Outputs(NamedTuple):
    """Whether to keep whole covariances, the sample and the `steps` that a smoother needs.

    The results of all the `records` may take `limit` bytes.
    """

    full_cov: bool
    sample: bool = False
    limit: float = float("inf")
    records: int = 1
    steps: bool = False

    @staticmethod
    def for_likelihood(limit: float, *, full_cov: bool = False) -> "Outputs":
        """Ask for results that XLA will drop unread, so that only the filter's own state counts."""
        return Outputs(full_cov, limit=limit, records=0)

    def cov(self, belief: Belief) -> FullOrDiagonal:
        """Take the covariance, or just its diagonal."""
        return belief.cov if self.full_cov else belief.variances

    def of(self, belief: Any) -> tuple[Any, ...]:
        """Take a row's mean, covariance, particles and weights."""
        return belief.mean, self.cov(belief), *(belief.sample if self.sample else (None, None))

    def after(self, jump: JumpStep | None) -> Gaussian | None:
        """Take the moments after a row's jump, if the record has events."""
        return None if jump is None else Gaussian(jump.belief.mean, self.cov(jump.belief))

    def check(self, system: System, method: Method, data: Data, ny: int, more: int = 0) -> None:
        """Refuse results that do not fit, if each row also takes `more` floats."""
        n, count, rows = system.size, method.sample_size(), self.records * len(data.ys)
        if data.events is not None:
            more += n + (n * n if self.full_cov else n)
        more += 2 * (n + n * n) + ny + ny * ny if self.full_cov else 4 * n + 2 * ny
        more += self.sample * count * (n + 1)
        way_out = 'Pass `keep="std"`. ' if self.full_cov else ""
        check_memory(self.limit, n, count, method.matrix_size(n), rows, more, way_out)


def as_outputs(
    method: Method, keep: Any, keep_particles: Any, max_bytes: Any, records: int = 1
) -> Outputs:
    """Check the three arguments that say what a function keeps."""
    check_choice("keep", keep, "cov", "std")
    if sample := as_switch("keep_particles", keep_particles):
        method._require(Feature.KEEP_PARTICLES)
    return Outputs(keep == "cov", sample, as_limit(max_bytes), records)

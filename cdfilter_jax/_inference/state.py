"""The state of a filter at one time, and what one measurement update found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._compiler import Seed
from .._data.time import Time
from .._model.status import Status, nan_unless
from .._numerics.arrays import Matrix, Scalar, Vector, safe_sqrt
from .._numerics.moments import Belief, sample_of
from .marginals import marginal_quantiles
from .online.history import History


@final
@jax.tree_util.register_dataclass  # flattened in C++, which an online step notices
@dataclass(frozen=True, eq=False)
class State:
    """All that a filter knows at one time. `init`, `predict` and `update` make it and take it.

    It is a pytree of arrays, and is never changed in place.

    Attributes:
        status: the first failure so far. Its rows count the calls of `update`, up to 2³¹ - 1.

    Examples:
        >>> state = cdf.filter(model, cdf.EKF(), data).state
        >>> print(state.t, state.mean, state.cov)
        2.0 [1.4] [[1.6]]
    """

    _time: Time
    _belief: Belief
    _row: Int[Array, ""]
    _seed: Seed | None
    status: Status
    _method: str = field(metadata={"static": True})
    _history: History | None = None

    def _each(self, function: Callable[[Belief], Array]) -> Array:
        """Apply a function to the belief, or to each one in a batch."""
        for _ in self.mean.shape[:-1]:
            function = jax.vmap(function)
        return function(self._belief)

    @property
    def t(self) -> Scalar:
        """The time."""
        return self._time.rounded

    @property
    def earliest(self) -> Scalar:
        """The start of the history: `update` takes any later `t`, up to the state's own."""
        if (history := self._history) is None:
            return self.t
        return jnp.min(history.rows.start.time.rounded, axis=-1)

    @property
    def key(self) -> PRNGKeyArray | None:
        """The filter's own random key, or None if it draws nothing."""
        seed = self._seed
        return None if seed is None else jax.random.wrap_key_data(seed, impl="threefry2x32")

    @property
    def mean(self) -> Vector:
        """The mean `(n,)`."""
        return self._belief.mean

    @property
    def cov(self) -> Matrix:
        """The covariance `(n, n)`."""
        return self._each(lambda belief: belief.cov)

    @property
    def std(self) -> Vector:
        """The standard deviations `(n,)`."""
        return safe_sqrt(self._each(lambda belief: belief.variances))

    @property
    def particles(self) -> Float[Array, "count n"] | None:
        """The particles or members `(count, n)`; None for a Gaussian method."""
        return (sample_of(self._belief) or (None, None))[0]

    @property
    def weights(self) -> Float[Array, " count"] | None:
        """Their weights `(count,)`, which sum to one."""
        return (sample_of(self._belief) or (None, None))[1]

    def quantile(self, q: Any) -> Float[Array, "*levels n"]:
        """Find each state's quantiles `(*q.shape, n)`, from the sample if there is one."""
        return marginal_quantiles(q, self.mean, self.std, sample_of(self._belief))


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class UpdateInfo:
    """The statistics of one measurement update, as `update` returns them.

    Attributes:
        innovation: y less its prediction, `(ny,)`; NaN where nothing was measured.
        innovation_cov: the predicted covariance of y, `(ny, ny)`, measured or not.
        log_likelihood: the log-density of the channels that were used, given all that came before.
        gated: which channels the gate dropped, `(ny,)`; None without a gate.
        effective_size: a particle filter's 1 / Σ wᵢ² before resampling; None for other methods.

    Examples:
        >>> _, info = cdf.update(model, cdf.EKF(), cdf.init(model, cdf.EKF(), t=0), y=1.0)
        >>> print(info.innovation, info.innovation_cov)
        [1.] [[2.]]
    """

    innovation: Float[Array, " ny"]
    innovation_cov: Float[Array, "ny ny"]
    log_likelihood: Scalar
    gated: Bool[Array, " ny"] | None
    effective_size: Scalar | None


def nan_if_failed(state: State) -> State:
    """Make the state's estimate NaN if its status is bad."""
    return eqx.tree_at(lambda x: x._belief, state, nan_unless(state.status.ok, state._belief))

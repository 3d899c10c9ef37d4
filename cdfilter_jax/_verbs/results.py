"""What the verbs return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._methods.base import Belief
from .._numerics.linalg import Matrix, Scalar, Vector, safe_sqrt
from .._numerics.sampling import Seed, weighted_quantile
from .._problem.checks import as_numbers, is_traced, refuse
from .._problem.clock import Clock
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.status import Status
from .._problem.time import Time
from .reports import names_or


def _std(cov: Float[Array, "..."], values: Float[Array, "*rows n"]) -> Array:
    """The standard deviations of the values, from covariances or from variances."""
    return safe_sqrt(cov if cov.ndim == values.ndim else jnp.diagonal(cov, axis1=-2, axis2=-1))


def _quantile(q: Any, mean: Array, std: Array, sample: tuple[Array, Array] | None) -> Array:
    """The quantiles of each state's marginal: a sample's, or else a Gaussian's."""
    levels = as_numbers("q", q)
    if isinstance(levels, np.ndarray):
        refuse("q", levels, ~((levels >= 0) & (levels <= 1)), "between 0 and 1")
    flat = jnp.asarray(levels, mean.dtype).ravel()
    if sample is None:
        widths = ndtri(flat).reshape(-1, *[1] * mean.ndim)
        found = mean[None] + jnp.where(std[None] == 0, 0, widths * std[None])
    else:
        points, weights = sample
        each = jax.vmap(jax.vmap(weighted_quantile, (1, None, None), 1), (0, 0, None), 1)
        found = each(
            points.reshape(-1, *points.shape[-2:]), weights.reshape(-1, weights.shape[-1]), flat
        )
    return found.reshape(*levels.shape, *mean.shape)


@final
@jax.tree_util.register_dataclass  # flattened in C++, which an online step notices
@dataclass(frozen=True, eq=False)
class State:
    """All that a filter knows at one time; `init`, `predict` and `update` make and take it.

    Attributes:
        status: the first failure so far. Its rows count the calls of `update`.
    """

    _time: Time
    _belief: Belief
    _row: Int[Array, ""]
    _seed: Seed | None
    status: Status
    _method: str = field(metadata={"static": True})

    def _each(self, function: Callable[[Belief], Array]) -> Array:
        """A function of the belief, or of each one in a batch."""
        for _ in self.mean.shape[:-1]:
            function = jax.vmap(function)
        return function(self._belief)

    @property
    def t(self) -> Scalar:
        """The time."""
        return self._time.rounded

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
        return getattr(self._belief, "sample", (None, None))[0]

    @property
    def weights(self) -> Float[Array, " count"] | None:
        """Their weights `(count,)`, which sum to one."""
        return getattr(self._belief, "sample", (None, None))[1]

    def quantile(self, q: Any) -> Float[Array, "*levels n"]:
        """Each state's quantiles at the levels `q`, from the sample if there is one."""
        return _quantile(q, self.mean, self.std, getattr(self._belief, "sample", None))


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class UpdateInfo:
    """What one measurement update found.

    Attributes:
        innovation: y less its prediction, `(ny,)`; NaN where nothing was measured.
        innovation_cov: the predicted covariance of y, `(ny, ny)`, measured or not.
        log_likelihood: the log-density of the channels that were used, given the earlier rows.
        gated: which channels the gate dropped, `(ny,)`; None without a gate.
        effective_size: a particle filter's 1 / Σ wᵢ² before resampling; None for other methods.
    """

    innovation: Float[Array, " ny"]
    innovation_cov: Float[Array, "ny ny"]
    log_likelihood: Scalar
    gated: Bool[Array, " ny"] | None
    effective_size: Scalar | None


class _Rows(eqx.Module):
    """The distribution of the state at each of N times."""

    mean: Float[Array, "N n"]
    _cov: Float[Array, "N n *n_again"]
    particles: Float[Array, "N count n"] | None
    weights: Float[Array, "N count"] | None
    state: State
    _times: Time

    @property
    def ts(self) -> Float[Array, " N"]:
        """The times `(N,)`."""
        return self._times.rounded

    @property
    def cov(self) -> Float[Array, "N n n"] | None:
        """The covariances `(N, n, n)`; None with `keep="std"`."""
        return self._cov if self._cov.ndim > self.mean.ndim else None

    @property
    def std(self) -> Float[Array, "N n"]:
        """The standard deviations `(N, n)`."""
        return _std(self._cov, self.mean)

    @property
    def status(self) -> Status:
        """Whether the run succeeded, and if not, where it failed."""
        return self.state.status

    def quantile(self, q: Any) -> Float[Array, "*levels N n"]:
        """Each state's quantiles at the levels `q`: a Gaussian's, or those of the kept sample."""
        if self.particles is not None and self.weights is not None:
            return _quantile(q, self.mean, self.std, (self.particles, self.weights))
        if self.state.particles is not None:
            raise ValueError("A sample's quantiles need its particles: pass `keep_particles=True`.")
        return _quantile(q, self.mean, self.std, None)


@final
class Forecast(_Rows):
    """The result of `forecast`, with one row for each of its times.

    Attributes:
        mean: the states' means `(N, n)`.
        measurement: a `Gaussian` of the measurements' moments, sensor noise included.
        particles, weights: a sampled method's `(N, count, n)` and `(N, count)`, or None.
        state: the state at the last time.
    """

    measurement: Gaussian

    @property
    def paths(self) -> Float[Array, "count N n"] | None:
        """Each particle's or member's path `(count, N, n)`, of weight `state.weights`; or None."""
        return None if self.particles is None else jnp.swapaxes(self.particles, -3, -2)


@final
class Estimate(_Rows):
    """The result of `filter` or `smooth`, with one row for each row of the data.

    Attributes:
        mean: the means after each update, or the smoothed ones, `(N, n)`.
        particles, weights: `(N, count, n)` and `(N, count)` with `keep_particles`, or None.
        paths: the whole paths that `smooth` drew, `(paths, N, n)`, or None.
        predicted: a `Gaussian` of the moments before each update.
        innovation, innovation_cov: `(N, ny)` and `(N, ny, ny)`, as in `UpdateInfo`.
        gated, effective_size: `(N, ny)` and `(N,)`, or None, as in `UpdateInfo`.
        log_likelihood: the log-density of all the measurements that were used, a scalar.
        state: the state after the last row, from which the online verbs can go on.

    With `keep="std"`, `predicted.cov` and `innovation_cov` hold just their diagonals.
    """

    paths: Float[Array, "paths N n"] | None
    predicted: Gaussian
    innovation: Float[Array, "N ny"]
    innovation_cov: Float[Array, "N ny *ny_again"]
    gated: Bool[Array, "N ny"] | None
    effective_size: Float[Array, " N"] | None
    log_likelihood: Scalar
    _clock: Clock
    _state_names: tuple[str, ...] | None = eqx.field(static=True)
    _channel_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def innovation_std(self) -> Float[Array, "N ny"]:
        """The predicted standard deviations of y, `(N, ny)`."""
        return _std(self.innovation_cov, self.innovation)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The model's names for the states, or x0, x1, …."""
        return names_or(self._state_names, "x", self.mean.shape[-1])

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The data's or the model's names for the channels, or y0, y1, …."""
        return names_or(self._channel_names, "y", self.innovation.shape[-1])

    def to_frame(self, library: str | None = None) -> Any:
        """A frame of `N` rows, on the clock that the data came with.

        Its columns are the time; `<state>` and `<state>_std`; `<channel>_innovation`,
        `<channel>_innovation_std` and, with a gate, `<channel>_gated`; and a particle filter's
        `effective_size`.

        Args:
            library: `"pandas"`, `"polars"` or `"pyarrow"`. By default, the one that the data came
                from, or else the first of these that is installed.
        """
        from .._problem import frames  # narwhals is imported only when a frame is used

        if is_traced(self) or self.mean.ndim != 2:
            raise ValueError("A frame takes one known estimate, not a traced one or a batch.")
        of_states: dict[str, Any] = {"": self.mean, "_std": self.std}
        of_channels: dict[str, Any] = {
            "_innovation": self.innovation,
            "_innovation_std": self.innovation_std,
            "_gated": self.gated,
        }
        columns: list[tuple[str, Any]] = [
            (name + suffix, np.asarray(values)[:, index])
            for names, tables in [(self.state_names, of_states), (self.channel_names, of_channels)]
            for index, name in enumerate(names)
            for suffix, values in tables.items()
            if values is not None
        ]
        if self.effective_size is not None:
            columns.append(("effective_size", self.effective_size))
        return frames.write(self._times.precise(), self._clock, columns, library)


@final
class Simulation(eqx.Module):
    """The result of `simulate`.

    Attributes:
        xs: the true states `(N, n)`.
        data: the times, measurements and inputs, ready for `filter`.
        status: whether the run succeeded, and if not, where it failed.
    """

    xs: Float[Array, "N n"]
    data: Data
    status: Status

    @property
    def ys(self) -> Float[Array, "N ny"]:
        """The noisy measurements `(N, ny)`."""
        return self.data.ys

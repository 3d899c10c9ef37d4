"""What the verbs return."""

from dataclasses import dataclass, field
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._methods.base import Belief
from .._numerics.linalg import Matrix, Scalar, Vector, safe_sqrt
from .._numerics.sampling import Seed
from .._problem.checks import is_traced
from .._problem.clock import Clock
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.status import Status
from .._problem.time import Time
from .reports import names_or


def _std(cov: Float[Array, "..."], values: Float[Array, "*rows n"]) -> Array:
    """The standard deviations of the values, from covariances or from variances."""
    return safe_sqrt(cov if cov.ndim == values.ndim else jnp.diagonal(cov, axis1=-2, axis2=-1))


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
        return self._belief.cov

    @property
    def std(self) -> Vector:
        """The standard deviations `(n,)`."""
        return _std(self.cov, self.mean)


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


@final
class Estimate(eqx.Module):
    """The result of `filter`, with one row for each row of the data.

    Attributes:
        mean: the means after each update, `(N, n)`.
        predicted: a `Gaussian` of the moments before each update.
        innovation, innovation_cov: `(N, ny)` and `(N, ny, ny)`, as in `UpdateInfo`.
        gated, effective_size: `(N, ny)` and `(N,)`, or None, as in `UpdateInfo`.
        log_likelihood: the log-density of all the measurements that were used, a scalar.
        state: the state after the last row, from which the online verbs can go on.

    With `keep="std"`, `predicted.cov` and `innovation_cov` hold just their diagonals.
    """

    mean: Float[Array, "N n"]
    _cov: Float[Array, "N n *n_again"]
    predicted: Gaussian
    innovation: Float[Array, "N ny"]
    innovation_cov: Float[Array, "N ny *ny_again"]
    gated: Bool[Array, "N ny"] | None
    effective_size: Float[Array, " N"] | None
    log_likelihood: Scalar
    state: State
    _times: Time
    _clock: Clock
    _state_names: tuple[str, ...] | None = eqx.field(static=True)
    _channel_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def ts(self) -> Float[Array, " N"]:
        """The times `(N,)`."""
        return self._times.rounded

    @property
    def cov(self) -> Float[Array, "N n n"] | None:
        """The covariances after each update, `(N, n, n)`; None with `keep="std"`."""
        return self._cov if self._cov.ndim > self.mean.ndim else None

    @property
    def std(self) -> Float[Array, "N n"]:
        """The standard deviations `(N, n)`."""
        return _std(self._cov, self.mean)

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

    @property
    def status(self) -> Status:
        """Whether the run succeeded, and if not, where it failed."""
        return self.state.status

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

"""What the verbs return."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._methods.base import Belief
from .._numerics.linalg import Matrix, Scalar, Vector
from .._numerics.sampling import Seed
from .._problem.data import Data
from .._problem.gaussian import Gaussian
from .._problem.status import Status
from .._problem.time import Time


def _std(cov: Float[Array, "*rows n n"]) -> Float[Array, "*rows n"]:
    return jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))


@final
class State(eqx.Module):
    """All that a filter knows at one time; `init`, `predict` and `update` make and take it.

    Attributes:
        status: the first failure so far. Its rows count the calls of `update`.
    """

    _time: Time
    _belief: Belief
    _row: Int[Array, ""]
    _seed: Seed | None
    status: Status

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
        return _std(self.cov)


@final
class UpdateInfo(eqx.Module):
    """What one measurement update found.

    Attributes:
        innovation: y less its prediction, `(ny,)`; NaN where nothing was measured.
        innovation_cov: the predicted covariance of y, `(ny, ny)`, measured or not.
        log_likelihood: the log-density of the measured channels, given the earlier rows.
    """

    innovation: Float[Array, " ny"]
    innovation_cov: Float[Array, "ny ny"]
    log_likelihood: Scalar


@final
class Estimate(eqx.Module):
    """The result of `filter`, with one row for each row of the data.

    Attributes:
        ts: the times `(N,)`.
        mean, cov: the moments after each update, `(N, n)` and `(N, n, n)`.
        predicted: a `Gaussian` of the moments before each update.
        innovation, innovation_cov: `(N, ny)` and `(N, ny, ny)`, as in `UpdateInfo`.
        log_likelihood: the log-density of all the measurements, a scalar.
        state: the state after the last row, from which the online verbs can go on.
    """

    ts: Float[Array, " N"]
    mean: Float[Array, "N n"]
    cov: Float[Array, "N n n"]
    predicted: Gaussian
    innovation: Float[Array, "N ny"]
    innovation_cov: Float[Array, "N ny ny"]
    log_likelihood: Scalar
    state: State

    @property
    def std(self) -> Float[Array, "N n"]:
        """The standard deviations `(N, n)`."""
        return _std(self.cov)

    @property
    def status(self) -> Status:
        """Whether the run succeeded, and if not, where it failed."""
        return self.state.status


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

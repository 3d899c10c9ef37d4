"""The measurement equation y = h(x) + v, with every result checked and shaped."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._compiler import FastPath, has_forward_mode, with_absorbing_derivatives
from .._data.checks import check_fits
from .._numerics.arrays import Channels, FullOrDiagonal, Observed, Points, Scalar, Vector, symmetric
from .._numerics.channels import restrict
from .._numerics.linearisation import Linearisation, value_and_jacobian
from .._numerics.rounding import is_covariance
from .angles import Angles
from .fields import Evaluate, full_or_diagonal
from .model import Model
from .status import Cause, Code, first_cause


@dataclass(frozen=True)
class Sensors:
    """The measurement function h and its noise. A constant R may have been `verified` already."""

    model: Model
    evaluate: Evaluate
    fast_path: FastPath
    verified: bool

    @property
    def angles(self) -> Angles:
        """The channels that are angles."""
        return Angles(self.model.angles)

    @property
    def has_density(self) -> bool:
        """Whether the model has a density of its own in place of Gaussian noise."""
        return self.model.measurement_log_density is not None

    def measurement(self, t: Scalar, x: Vector, u: PyTree) -> Channels:
        """Evaluate h, of shape `(ny,)`."""
        values = jnp.atleast_1d(self.evaluate("measurement", t, x, u))
        if values.ndim != 1 or values.size == 0:
            raise ValueError(
                f"`measurement` must return a scalar or shape (ny,); got shape {values.shape}."
            )
        count, names = len(values), self.model.channel_names
        if names is not None and len(names) != count:
            raise ValueError(
                f"`channel_names` must name the {count} channel(s) of `measurement`; got {names}."
            )
        if any(not -count <= index < count for index in self.model.angles):
            raise ValueError(
                f"`angles` must be indices of the {count} channel(s) of `measurement`; "
                f"got {self.model.angles}."
            )
        return values

    def measurements(self, t: Scalar, points: Points, u: PyTree) -> Float[Array, "count ny"]:
        """Evaluate h at each of the points."""
        return self.fast_path.vmap("measurement", lambda x: self.measurement(t, x, u), points)

    def measurement_and_jacobian(self, t: Scalar, x: Vector, u: PyTree) -> Linearisation:
        """Evaluate h and H = ∂h/∂x."""
        both = partial(value_and_jacobian, lambda x: self.measurement(t, x, u))
        return self.fast_path.function("measurement", both, x)(x)

    def channel_count(self, t: Scalar, x: Vector, u: PyTree) -> int:
        """Count the channels, ny."""
        return len(jax.eval_shape(self.measurement, t, x, u))

    def measurement_cov(
        self, t: Scalar, x: Vector, u: PyTree, observed: Observed
    ) -> tuple[FullOrDiagonal, Code]:
        """Evaluate R, as a diagonal `(ny,)` or a matrix, and say if its observed part is valid."""
        cov = self.evaluate("measurement_cov", t, x, u)
        check_fits("measurement_cov", cov.shape, len(observed), "result of `measurement`")
        cov = full_or_diagonal(cov, len(observed))
        if self.verified and not callable(self.model.measurement_cov):
            return symmetric(cov), first_cause()
        valid = is_covariance(restrict(cov, observed))
        return symmetric(cov), first_cause((valid, Cause.MEASUREMENT_COV))

    def log_density(
        self, t: Scalar, x: Vector, u: PyTree, y: Channels, used: Observed, value: Channels
    ) -> Scalar:
        """Evaluate the model's own log p(y | x) of the used channels, where h(x) is `value`."""
        name = "measurement_log_density"
        field = partial(self.evaluate, name, t, x, u)
        shape = jax.eval_shape(field, y).shape
        if shape not in ((), y.shape):
            raise ValueError(
                f"`measurement_log_density` must return a scalar or shape {y.shape}, one value for "
                f"each channel; got shape {shape}."
            )

        def density(y: Channels) -> Float[Array, "*ny"]:
            """Zero absorbs, since y log μ has the slope 0 / 0 where none is expected or counted."""
            if not has_forward_mode(lambda x: self.evaluate(name, t, x, u, y), x):
                return field(y)  # the absorbing rule could not be mapped over the states
            return with_absorbing_derivatives(partial(field, y))

        # A term that is dropped is taken at h(x), since a NaN in it would reach the gradient.
        spare = jax.lax.stop_gradient(value)
        if shape:
            return jnp.sum(jnp.where(used, density(jnp.where(used, y, spare)), 0))
        joint = density(jnp.where(used, y, jnp.where(jnp.any(used), jnp.nan, spare)))
        return jnp.where(jnp.any(used), joint, 0)

    def is_joint_density(self, t: Scalar, x: Vector, u: PyTree, y: Channels) -> bool:
        """Test whether the model's own density gives one value for all the channels."""
        density = partial(self.evaluate, "measurement_log_density")
        return jax.eval_shape(density, t, x, u, y).shape == ()

    def measurement_sample(self, t: Scalar, x: Vector, u: PyTree, key: PRNGKeyArray) -> Channels:
        """Draw y by the model's own function."""
        y, ny = (
            jnp.atleast_1d(self.evaluate("measurement_sample", t, x, u, key)),
            self.channel_count(t, x, u),
        )
        if y.shape != (ny,):
            raise ValueError(
                f"`measurement_sample` must return shape ({ny},), like `measurement`; "
                f"got shape {y.shape}."
            )
        return y

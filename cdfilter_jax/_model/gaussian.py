"""The Gaussian distribution, for priors and predictions."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.checks import as_covariance, as_floats, as_numbers, check_finite, check_fits
from .._numerics.arrays import safe_sqrt


@final
class Gaussian(eqx.Module):
    """The normal distribution N(mean, cov), for priors and predictions.

    In an `Estimate` or a `Forecast`, both fields have a leading axis of rows.

    Args:
        mean: `(n,)`, or a scalar for one state.
        cov: one variance for every state, variances `(n,)` or a matrix `(n, n)`. It may be
            singular, and it is kept in the form in which it is given.

    Raises:
        ValueError: if `cov` does not fit the mean, or is not symmetric and positive semidefinite.

    Examples:
        >>> print(cdf.Gaussian(mean=[1.0, 0.0], cov=[4.0, 0.25]).std)
        [2.  0.5]
    """

    mean: Float[Array, "*rows n"]
    cov: Float[Array, "..."]

    def __init__(self, mean: Any, cov: Any) -> None:
        mean = as_numbers("mean", mean)
        if mean.ndim > 1 or mean.size == 0:
            raise ValueError(f"`mean` must have shape (n,), with n > 0; got shape {mean.shape}.")
        check_finite("mean", mean)
        self.mean = as_floats("mean", mean.reshape(-1))
        self.cov = as_covariance("cov", cov)
        check_fits("cov", self.cov.shape, mean.size, "mean")

    @property
    def std(self) -> Float[Array, "*rows n"]:
        """The standard deviations, shaped like the mean."""
        if self.cov.ndim > self.mean.ndim:
            return safe_sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))
        variances = self.cov if self.cov.ndim == self.mean.ndim else self.cov[..., None]
        return jnp.broadcast_to(safe_sqrt(variances), self.mean.shape)

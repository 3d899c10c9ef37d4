"""The mark on a parameter that `fit` may change, and that `posterior` samples."""

import warnings
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data.checks import as_covariance, as_floats, as_numbers, check_finite, is_traced, refuse
from .._numerics.arrays import Scalar
from .model import UserFunction
from .parameter_prior import (
    as_prior,
    check_has_volume,
    ends_of_support,
    is_circular,
    is_whole_turn,
    log_density,
)


def _as_limit(name: str, limit: Any, shape: tuple[int, ...]) -> Float[Array, "..."] | None:
    if limit is None:
        return None
    limit = as_numbers(name, limit)
    if limit.shape not in ((), shape):
        raise ValueError(
            f"`{name}` must be a scalar or have the value's shape, {shape}; got {limit.shape}."
        )
    return as_floats(name, limit)


@final
class Free(eqx.Module):
    """A mark on a leaf of `params` that `fit` may change. The model's callables see just its value.

    Args:
        value: where the search starts: a number, an array, or an Equinox module, whose float
            arrays are then all free.
        lower: a limit that always holds, as a scalar or shaped like the value. Give `lower=0` to
            whatever is positive.
        upper: the same, from above.
        prior: for `posterior` and `fit`. Anything with a `log_prob`, or a callable `(value)` that
            returns the log-density, in the value's own units and up to a constant. It gives one
            number, or one for each entry. The support of a NumPyro distribution narrows the limits.
            A circular one, such as `VonMises`, makes the value an angle, which goes round.

    Raises:
        ValueError: if the value lies outside its limits or its prior's support, or the prior does
            not fit its shape.

    Examples:
        >>> params = {"rate": cdf.Free(0.5, lower=0), "gains": cdf.Free([1.0, -1.0]), "mass": 2.0}
    """

    value: PyTree
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    prior: UserFunction | None = None
    _is_covariance: bool = eqx.field(static=True, default=False, repr=False)
    _is_angle: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(
        self,
        value: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        prior: Any = None,
        _covariance: bool = False,
    ) -> None:
        self._is_covariance, self._is_angle, self.prior = _covariance, False, as_prior(prior)
        if isinstance(value, eqx.Module):
            if lower is not None or upper is not None:
                raise ValueError("A module in `Free` takes no `lower` or `upper`; got a limit.")
            self.value, self.lower, self.upper = value, None, None
        else:
            value = as_numbers("value", value)
            check_finite("value", value)
            self.value = as_floats("value", value)
            self.lower = _as_limit("lower", lower, value.shape)
            self.upper = _as_limit("upper", upper, value.shape)
        if is_traced((self.value, self.lower, self.upper)):
            return
        if not isinstance(value, eqx.Module):  # a module's arrays are checked by a fit
            self.check("value")
        if prior is not None:
            _check_within_support(self)
        if prior is not None and not isinstance(value, eqx.Module):
            check_has_volume(prior, self.value, is_covariance=_covariance)
            (lower, upper), ends = self.limits(value.shape), ends_of_support(prior)
            if is_circular(prior):
                ends = _ends_of_circle(np.asarray(self.value), lower, upper)
                self._is_angle = is_whole_turn(
                    np.maximum(lower, ends[0]), np.minimum(upper, ends[1])
                )
            if (ends[0] > lower).any() and not _covariance:
                self.lower = as_floats("lower", np.asarray(np.maximum(lower, ends[0])))
            if (ends[1] < upper).any() and not _covariance:
                self.upper = as_floats("upper", np.asarray(np.minimum(upper, ends[1])))

    @staticmethod
    def covariance(matrix: Any, *, prior: Any = None) -> "Free":
        """Mark a full covariance matrix, which stays symmetric and positive definite in a fit.

        Args:
            matrix: where the search starts, `(n, n)`.
            prior: as in `Free`. It is one density of the whole matrix, as Wishart's is.

        Examples:
            >>> params = {"R": cdf.Free.covariance([[1.0, 0.2], [0.2, 0.5]])}
        """
        matrix = as_covariance("matrix", matrix)
        if matrix.ndim != 2:
            raise ValueError(
                f"`matrix` must have shape (n, n); got {matrix.shape}. For variances alone, use "
                "`Free(variances, lower=0)`."
            )
        return Free(matrix, prior=prior, _covariance=True)

    def limits(self, shape: tuple[int, ...]) -> tuple[Float[np.ndarray, "..."], ...]:
        """Give the known limits for an array of the value, infinite where there is none."""
        return tuple(
            np.broadcast_to(np.asarray(end if limit is None else limit, float), shape)
            for limit, end in [(self.lower, -np.inf), (self.upper, np.inf)]
        )

    def check(self, name: str) -> None:
        """Refuse a known value that lies outside its limits."""
        for value in map(np.asarray, filter(eqx.is_inexact_array, jax.tree.leaves(self.value))):
            lower, upper = self.limits(value.shape)
            check_finite(name, value)
            refuse("lower", lower, ~(lower < upper), "below `upper`")
            outside = (value < lower) | (value > upper)
            if outside.any():
                need = f"within its bounds, [{lower[outside][0]:g}, {upper[outside][0]:g}]"
                refuse(name, value, outside, need)


def is_free(node: Any) -> bool:
    """Whether a node of a pytree is a `Free`."""
    return isinstance(node, Free)


def plain(params: PyTree) -> PyTree:
    """The parameters, with each `Free` replaced by its value."""
    return jax.tree.map(lambda x: x.value if is_free(x) else x, params, is_leaf=is_free)


def free_marks(params: PyTree) -> list[Free]:
    """Find each `Free` among the parameters."""
    return list(filter(is_free, jax.tree.leaves(params, is_free)))


def log_priors(params: PyTree) -> list[Scalar]:
    """Evaluate the prior of each `Free` that has one, at its value."""
    return [
        log_density(mark.prior, mark.value, is_one=mark._is_covariance)
        for mark in free_marks(params)
        if mark.prior is not None
    ]


def _ends_of_circle(value: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Give an angle's limits: the user's two, or the turn about its start, or else ±π."""
    given = np.isfinite(lower), np.isfinite(upper)
    if np.all(given):
        return lower, upper
    centre = 0 if np.any(given) else value
    return np.asarray(centre - np.pi), np.asarray(centre + np.pi)


def _check_within_support(mark: Free) -> None:
    with warnings.catch_warnings(action="ignore"):  # NumPyro warns of what is raised here
        (density,) = log_priors(mark)
    if not is_traced(density) and not density > -np.inf:
        start = "" if isinstance(mark.value, eqx.Module) else f" at {mark.value}"
        raise ValueError(
            f"`value` must start within the support of its `prior`, whose log-density{start} is "
            f"{density}."
        )

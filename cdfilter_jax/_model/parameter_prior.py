"""The prior of a `Free` parameter: a distribution or a log-density of the user's."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._data.checks import check_type, is_traced, usual_promotion, working_dtype
from .._numerics.arrays import Scalar
from .fields import as_array
from .model import UserFunction, as_function

_WRAPPERS = {"ExpandedDistribution", "Independent", "TransformedDistribution"}


def as_prior(prior: Any) -> UserFunction | None:
    """Wrap a distribution or a callable as a log-density."""
    if prior is None:
        return None
    if hasattr(prior, "log_prob"):
        # As arrays, its numbers are traced, so that new ones do not compile again.
        # Its support is found first, since that may depend on the sign of one.
        parts = prior, getattr(prior, "support", None)
        traced = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, parts)
        prior = eqx.Partial(_log_prob, *traced)
    need = "a distribution with a `log_prob`, or a callable (value) written in `jax.numpy`"
    check_type("prior", prior, Callable, need)
    return as_function("prior", prior, ("value",))


def _log_prob(distribution: Any, support: Any, value: PyTree) -> Float[Array, "..."]:
    """Give -∞ outside the support, which a distribution need not do by itself."""
    if isinstance(value, eqx.Module):
        arrays = filter(eqx.is_inexact_array, jax.tree.leaves(value))
        return jnp.stack([jnp.sum(_log_prob(distribution, support, x)) for x in arrays]).sum()
    event = tuple(getattr(distribution, "event_shape", ()))
    if event and value.shape[-len(event) :] != event:
        raise ValueError(f"it is a distribution of arrays of shape {event}")
    inside = True if is_circular(distribution) or not callable(support) else support(value)
    inside &= _comes_from_base(distribution, value)
    return jnp.where(inside, distribution.log_prob(value), -jnp.inf)


def _comes_from_base(distribution: Any, value: Array) -> Bool[Array, "..."] | bool:
    """Test that undoing a distribution's transforms leads into the support of its base.

    NumPyro states only the range of the last transform as the support of the whole.
    """
    if not _is_wrapper(distribution):
        return True
    base, result_ndim = distribution.base_dist, value.ndim - len(distribution.event_shape)
    for transform in reversed(getattr(distribution, "transforms", [])):
        value = transform.inv(value)
    inside = (True if is_circular(base) else base.support(value)) & _comes_from_base(base, value)
    return jnp.all(inside, axis=tuple(range(result_ndim, jnp.ndim(inside))))


def _is_wrapper(distribution: Any) -> bool:
    """Whether it is its `base_dist` after one-to-one transforms, or in another shape."""
    names = {kind.__name__ for kind in type(distribution).__mro__}
    return bool(names & _WRAPPERS) and "FoldedDistribution" not in names


def _support(prior: Any) -> Any:
    """Find a distribution's support for one entry or one event, as NumPyro states it."""
    support = getattr(prior, "support", None)
    return getattr(support, "base_constraint", support)


def is_circular(prior: Any) -> bool:
    """Whether a distribution is one of angles, as NumPyro's `VonMises` is."""
    return type(_support(prior)).__name__ == "_Circular"


def is_whole_turn(lower: Any, upper: Any) -> bool:
    """Whether each pair of limits lies 2π apart, to the digits that one might type."""
    return bool(np.all(np.abs(upper - lower - 2 * np.pi) < 0.01))


def check_has_volume(prior: Any, value: Float[Array, "..."], *, is_covariance: bool) -> None:
    """Refuse a support such as whole numbers or a simplex, which any step of a search leaves."""
    support = _support(prior)
    free = (value.size + len(value)) // 2 if is_covariance else value.size
    is_thin = getattr(support, "event_dim", 0) and _dimension(support, value) < free
    if is_thin or getattr(support, "is_discrete", False):
        raise ValueError(
            f"`prior` must let each entry of the value vary freely; got one whose support is "
            f"{support}. Free some real numbers instead, and make the value from them in the model."
            " For a covariance matrix, use `Free.covariance`."
        )


def _dimension(support: Any, value: Float[Array, "..."]) -> int:
    """Count the numbers that can vary within one of NumPyro's supports, or give 0 if unknown."""
    from numpyro.distributions import biject_to  # the prior is NumPyro's, so that is installed

    try:
        return math.prod(biject_to(support).inverse_shape(value.shape))
    except NotImplementedError:  # as for a sphere
        return 0


def ends_of_support(prior: Any) -> tuple[Any, Any]:
    """Give the known ends of a distribution's support, or infinity."""
    support = _support(prior)
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if is_traced((ends, prior)):
        return -np.inf, np.inf
    lower, upper = np.asarray(ends[0]), np.asarray(ends[1])
    transforms = getattr(prior, "transforms", [])
    if not _is_wrapper(prior) or any(x.domain.event_dim for x in transforms):
        return lower, upper
    # A one-to-one map of single numbers is monotone, and so takes the ends to the ends.
    one, other = (jnp.asarray(x, working_dtype()) for x in ends_of_support(prior.base_dist))
    with usual_promotion():
        for transform in transforms:
            one, other = transform(one), transform(other)
    return np.fmax(lower, np.minimum(one, other)), np.fmin(upper, np.maximum(one, other))


def log_density(prior: UserFunction, value: PyTree, *, is_one: bool) -> Scalar:
    """Sum the log-density over the value's entries. A value that `is_one` must get just one."""
    shape = getattr(value, "shape", ())
    problem = f"`prior` does not fit a value of shape {shape}"
    try:
        with usual_promotion():
            terms = as_array("prior", prior(value))
    except (TypeError, ValueError) as error:
        if "shape" not in str(error):
            raise
        raise ValueError(f"{problem}: {error}") from error
    if terms.shape != (() if is_one else shape[: terms.ndim]):
        need = "one number" if is_one or not shape else "one number, or one for each entry"
        raise ValueError(f"{problem}: it must give {need}; got shape {terms.shape}.")
    return jnp.sum(terms).astype(working_dtype())

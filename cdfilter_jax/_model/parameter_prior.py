"""The prior of a `Free` parameter: a distribution or a log-density of the user's."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data.checks import check_type, is_traced, usual_promotion, working_dtype
from .._numerics.arrays import Scalar
from .fields import as_array
from .model import UserFunction, as_function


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
    density = distribution.log_prob(value)
    return jnp.where(support(value), density, -jnp.inf) if callable(support) else density


def _support(prior: Any) -> Any:
    """Find a distribution's support for one entry or one event, as NumPyro states it."""
    support = getattr(prior, "support", None)
    return getattr(support, "base_constraint", support)


def check_has_volume(prior: Any, value: Float[Array, "..."]) -> None:
    """Refuse a support such as whole numbers or a simplex, which any step of a search leaves."""
    support = _support(prior)
    is_thin = getattr(support, "event_dim", 0) and not np.all(support(1.001 * value))
    if is_thin or getattr(support, "is_discrete", False):
        raise ValueError(
            f"`prior` must let each entry of the value vary freely; got one whose support is "
            f"{support}. Free some real numbers instead, and make the value from them in the model."
        )


def ends_of_support(prior: Any) -> tuple[Any, Any]:
    """Give the known ends of a distribution's support, or infinity."""
    support = _support(prior)
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return (-np.inf, np.inf) if is_traced(ends) else (np.asarray(ends[0]), np.asarray(ends[1]))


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

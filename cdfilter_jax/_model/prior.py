"""A model's prior: its shapes, which are checked while tracing, and its values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._compiler import Seed
from .._data.checks import check_covariance, check_finite, check_type, is_traced, working_dtype
from .._numerics.arrays import FullOrDiagonal, Points, Vector, all_finite, symmetric
from .._numerics.random import draw_normal
from .._numerics.rounding import is_covariance
from .fields import evaluate_field, full_or_diagonal
from .gaussian import Gaussian
from .geometry.quaternion_checks import are_attitudes, check_quaternions, space_of
from .model import Model, UserFunction
from .status import Cause, Code, first_cause


class Prior(NamedTuple):
    """The first state's mean and covariance. The last `roots` means are guesses at roots.

    A prior that is not Gaussian has a `sampler`, which takes the arguments of `draw`.
    """

    mean: Vector
    cov: FullOrDiagonal
    roots: int = 0
    sampler: Callable[[Seed, int], Points] | None = None

    def draw(self, seed: Seed, count: int) -> Points:
        """Draw so many first states."""
        if self.sampler is None:
            return draw_normal(seed, self.mean, self.cov, count)
        return self.sampler(seed, count)


def check_known_values(model: Model) -> bool:
    """Check the prior and a constant R now if they are known, which spares compiling the checks.

    Their constructors have done so too, but pytree operations go round those.
    """
    prior, noise = model.prior, model.measurement_cov
    if isinstance(prior, UserFunction) or is_traced((prior, noise)) or prior.mean.ndim != 1:
        return False
    check_finite("prior.mean", np.asarray(prior.mean))
    check_covariance("prior.cov", np.asarray(prior.cov))
    if not isinstance(noise, UserFunction):
        check_covariance("measurement_cov", np.asarray(noise))
    return True


def evaluate_prior(model: Model, params: PyTree) -> Gaussian:
    """Evaluate the prior, and refuse any field of the model that does not fit its size."""

    def checked(prior: Any) -> Gaussian:
        check_type("prior", prior, Gaussian, "a callable that returns a Gaussian")
        return prior

    prior = evaluate_field(model.prior, checked, params)
    if prior.mean.ndim != 1:
        raise ValueError(
            f"`prior` must have a mean of shape (n,); got shape {prior.mean.shape}. "
            "Run a batch of models with `jax.vmap`."
        )
    n, names = len(prior.mean), model.state_names
    if names is not None and len(names) != n:
        raise ValueError(f"`state_names` must name the prior's {n} state(s); got {names}.")
    if wrong := {x.shape for x in model.bounds or ()} - {(), (n,)}:
        raise ValueError(
            f"`bounds` must be scalars or have shape ({n},), to match the state; "
            f"got shape {wrong.pop()}."
        )
    check_quaternions(model.quaternions, prior.mean, model.bounds)
    return prior


def checked_prior(model: Model, prior: Gaussian, *, verified: bool) -> tuple[Prior, Code]:
    """Give the prior in the working type, and say why it is not valid, unless it is `verified`."""
    mean = prior.mean.astype(working_dtype())
    cov = full_or_diagonal(prior.cov.astype(mean.dtype), len(mean))
    checks = [] if verified else [(all_finite(mean) & is_covariance(cov), Cause.PRIOR)]
    if model.quaternions:
        checks.append((are_attitudes(model.quaternions, mean, model.bounds), Cause.QUATERNION))
    return Prior(space_of(model.quaternions).normalised(mean), symmetric(cov)), first_cause(*checks)

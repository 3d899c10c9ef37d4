"""A model as the methods see it, with its parameters bound and every result checked and shaped."""

import copy
import enum
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._compiler import FastPath, is_trigonometric_polynomial, matmul, reads, without_overflow
from .._numerics.arrays import (
    Channels,
    Flag,
    FullOrDiagonal,
    Matrix,
    Observed,
    Points,
    Scalar,
    Vector,
    all_finite,
    dense,
    diagonal,
    symmetric,
)
from .._numerics.channels import restrict
from .._numerics.linearisation import Linearisation, value_and_jacobian
from .._numerics.rounding import eigenvalue_tolerance, is_valid
from .attitude import are_attitudes, check_quaternions, space_of
from .bounds import Bounded, Unbounded
from .checks import (
    check_covariance,
    check_finite,
    check_fits,
    check_type,
    describe,
    is_traced,
    working_dtype,
)
from .free import plain
from .gaussian import Gaussian
from .model import Model, UserFunction
from .status import Cause, Code, first_cause


def _full_or_diagonal(cov: Float[Array, "..."], size: int) -> FullOrDiagonal:
    return jnp.broadcast_to(cov, (size,)) if cov.ndim == 0 else cov


def _is_covariance(cov: FullOrDiagonal) -> Flag:
    std = jnp.sqrt(diagonal(cov))
    scale = std if cov.ndim == 1 else jnp.outer(std, std)
    return is_valid(cov) & jnp.all(jnp.abs(cov - cov.T) <= eigenvalue_tolerance(cov.dtype) * scale)


def evaluate_field(field: Any, convert: Callable[[Any], PyTree], *arguments: PyTree) -> PyTree:
    """Evaluate a model's field, which may be a constant or a function of the arguments."""
    if not isinstance(field, UserFunction):
        return convert(field)
    return without_overflow(lambda: convert(field(*arguments)), (field, arguments))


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


class TimeDependence(enum.Enum):
    """How the dynamics read t. `SMOOTH` is by sums, products, sines and cosines alone."""

    NONE = enum.auto()
    SMOOTH = enum.auto()
    ANY = enum.auto()


class System:
    """A model's functions of `(t, x, u)`, for the length of one trace.

    If it is `verified`, its prior and a constant R have been checked already. Without `reverse`,
    only forward derivatives will be taken, which compile much sooner. A `refinement` makes every
    solver's steps that many times shorter.
    """

    def __init__(
        self,
        model: Model,
        verified: bool = False,
        *,
        reverse: bool = True,
        refinement: Int[Array, ""] | int = 1,
    ) -> None:
        self._model, self._verified, self.refinement = model, verified, refinement
        self._params = plain(model.params)
        self.state_names, self.channel_names = model.state_names, model.channel_names
        self.dtype = working_dtype()
        self.has_density = model.measurement_log_density is not None
        self.has_sample = model.measurement_sample is not None
        self.has_algebraic = model.algebraic is not None
        self.has_angles, self.has_bounds = bool(model.angles), model.bounds is not None
        self.fast_path = FastPath(model.fast_path, reverse=reverse)
        self.bounds = Unbounded() if model.bounds is None else Bounded(model.bounds, self.dtype)
        self.space = space_of(model.quaternions)

    @cached_property
    def _prior(self) -> Gaussian:
        def checked(prior: Any) -> Gaussian:
            check_type("prior", prior, Gaussian, "a callable that returns a Gaussian")
            return prior

        prior = evaluate_field(self._model.prior, checked, self._params)
        if prior.mean.ndim != 1:
            raise ValueError(
                f"`prior` must have a mean of shape (n,); got shape {prior.mean.shape}. "
                "Run a batch of models with `jax.vmap`."
            )
        self._check_size(len(prior.mean))
        check_quaternions(self._model.quaternions, prior.mean, self._model.bounds)
        return prior

    def state_count(self) -> int:
        """Count the states, n."""
        return len(self._prior.mean)

    def prior(self) -> tuple[Vector, FullOrDiagonal, Code]:
        """Give the first state's mean and covariance, and whether they are valid."""
        mean = self._prior.mean.astype(self.dtype)
        cov = _full_or_diagonal(self._prior.cov.astype(self.dtype), len(mean))
        checks = [] if self._verified else [(all_finite(mean) & _is_covariance(cov), Cause.PRIOR)]
        if indices := self._model.quaternions:
            checks.append((are_attitudes(indices, mean, self._model.bounds), Cause.QUATERNION))
        return self.space.normalised(mean), symmetric(cov), first_cause(*checks)

    def _check_size(self, n: int) -> None:
        names, shapes = self.state_names, {x.shape for x in self._model.bounds or ()}
        if names is not None and len(names) != n:
            raise ValueError(f"`state_names` must name the prior's {n} state(s); got {names}.")
        if wrong := shapes - {(), (n,)}:
            raise ValueError(
                f"`bounds` must be scalars or have shape ({n},), to match the state; "
                f"got shape {wrong.pop()}."
            )

    def drift(self, t: Scalar, x: Vector, u: PyTree) -> Vector:
        """Evaluate f, of shape `(n,)`."""
        rate = jnp.atleast_1d(self._evaluate("drift", t, x, u))
        if rate.shape != (shape := (len(x) - self.algebraic_count(t, x, u),)):
            raise ValueError(
                f"`drift` must return shape {shape}, like the state{self._less()}; "
                f"got shape {rate.shape}."
            )
        return self.space.tangent(x, rate)

    def drift_at(self, t: Scalar, u: PyTree) -> Callable[[Vector], Vector]:
        """Give f as a function of the state alone."""
        x = jnp.zeros(self.state_count(), self.dtype)
        return self.fast_path.part("drift", lambda x: self.drift(t, x, u), x)

    def diffusion(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, "n *m"]:
        """Evaluate g, as a diagonal `(n,)` or a matrix `(n, m)`."""
        diffusion, n = self._evaluate("diffusion", t, x, u), len(x) - self.algebraic_count(t, x, u)
        if diffusion.ndim > 2 or diffusion.shape[:1] not in ((), (n,)) or diffusion.size == 0:
            raise ValueError(
                f"`diffusion` must be a scalar or have shape ({n},) or ({n}, m), to match the "
                f"state{self._less()}; got shape {diffusion.shape}."
            )
        return self.space.tangent_diffusion(x, _full_or_diagonal(diffusion, n))

    def noise_count(self, t: Scalar, x: Vector, u: PyTree) -> int:
        """Count the Wiener processes, m."""
        return jax.eval_shape(self.diffusion, t, x, u).shape[-1]

    def noise_increment(self, t: Scalar, x: Vector, u: PyTree, dw: Float[Array, " m"]) -> Vector:
        """Compute g dw."""
        diffusion = self.diffusion(t, x, u)
        return diffusion * dw if diffusion.ndim == 1 else matmul(diffusion, dw)

    def process_cov(self, t: Scalar, x: Vector, u: PyTree) -> Matrix:
        """Compute g gᵀ."""

        def product(x: Vector) -> Matrix:
            g = self.diffusion(t, x, u)
            return dense(g**2) if g.ndim == 1 else matmul(g, g.T)

        return self.fast_path.part("diffusion", product, x)(x)

    def measurement(self, t: Scalar, x: Vector, u: PyTree) -> Channels:
        """Evaluate h, of shape `(ny,)`."""
        values = jnp.atleast_1d(self._evaluate("measurement", t, x, u))
        if values.ndim != 1 or values.size == 0:
            raise ValueError(
                f"`measurement` must return a scalar or shape (ny,); got shape {values.shape}."
            )
        count, names = len(values), self.channel_names
        if names is not None and len(names) != count:
            raise ValueError(
                f"`channel_names` must name the {count} channel(s) of `measurement`; got {names}."
            )
        if any(not -count <= index < count for index in self._model.angles):
            raise ValueError(
                f"`angles` must be indices of the {count} channel(s) of `measurement`; "
                f"got {self._model.angles}."
            )
        return values

    def measurements(self, t: Scalar, points: Points, u: PyTree) -> Float[Array, "count ny"]:
        """Evaluate h at each of the points."""
        return self.fast_path.vmap("measurement", lambda x: self.measurement(t, x, u), points)

    def measurement_and_jacobian(self, t: Scalar, x: Vector, u: PyTree) -> Linearisation:
        """Evaluate h and H = ∂h/∂x."""
        both = partial(value_and_jacobian, lambda x: self.measurement(t, x, u))
        return self.fast_path.function("measurement", both, x)(x)

    def residual(self, y: Channels, predicted: Channels) -> Channels:
        """Compute y - ŷ, with each angle wrapped to ±π."""
        return self.wrap_near(y, predicted) - predicted

    def angles_alone(self, values: Float[Array, "*count ny"]) -> Array:
        """Zero each channel that is not an angle."""
        is_angle = np.zeros(values.shape, bool)
        is_angle[..., list(self._model.angles)] = True
        return jnp.where(is_angle, values, 0)

    def wrap_near(
        self, values: Float[Array, "*count ny"], reference: Float[Array, "... ny"]
    ) -> Array:
        """Wrap each angle to within π of the reference."""
        if not self.has_angles:
            return values
        turns = jnp.round((values - jnp.broadcast_to(reference, values.shape)) / math.tau)
        return values - self.angles_alone(math.tau * turns)

    def wrap_about_mean(
        self, values: Float[Array, "count ny"], weights: Float[Array, " count"] | None = None
    ) -> Float[Array, "count ny"]:
        """Wrap each angle in a sample to within π of its circular mean."""
        if not self.has_angles:
            return values
        column = 1 if weights is None else weights[:, None]
        sine, cosine = (jnp.sum(column * wave(values), axis=0) for wave in (jnp.sin, jnp.cos))
        return self.wrap_near(values, jax.lax.stop_gradient(jnp.arctan2(sine, cosine)))

    def channel_count(self, t: Scalar, x: Vector, u: PyTree) -> int:
        """Count the channels, ny."""
        return len(jax.eval_shape(self.measurement, t, x, u))

    def measurement_cov(
        self, t: Scalar, x: Vector, u: PyTree, observed: Observed
    ) -> tuple[FullOrDiagonal, Code]:
        """Evaluate R, as a diagonal `(ny,)` or a matrix, and say if its observed part is valid."""
        cov = self._evaluate("measurement_cov", t, x, u)
        check_fits("measurement_cov", cov.shape, len(observed), "result of `measurement`")
        cov = _full_or_diagonal(cov, len(observed))
        if self._verified and not callable(self._model.measurement_cov):
            return symmetric(cov), first_cause()
        valid = _is_covariance(restrict(cov, observed))
        return symmetric(cov), first_cause((valid, Cause.MEASUREMENT_COV))

    def log_density(
        self, t: Scalar, x: Vector, u: PyTree, y: Channels, used: Observed, value: Channels
    ) -> Scalar:
        """Evaluate the model's own log p(y | x) of the used channels, where h(x) is `value`."""
        density = partial(self._evaluate, "measurement_log_density", t, x, u)
        shape = jax.eval_shape(density, y).shape
        if shape not in ((), y.shape):
            raise ValueError(
                f"`measurement_log_density` must return a scalar or shape {y.shape}, one value for "
                f"each channel; got shape {shape}."
            )
        # A term that is dropped is taken at h(x), since a NaN in it would reach the gradient.
        spare = jax.lax.stop_gradient(value)
        if shape:
            return jnp.sum(jnp.where(used, density(jnp.where(used, y, spare)), 0))
        joint = density(jnp.where(used, y, jnp.where(jnp.any(used), jnp.nan, spare)))
        return jnp.where(jnp.any(used), joint, 0)

    def is_joint_density(self, t: Scalar, x: Vector, u: PyTree, y: Channels) -> bool:
        """Test whether the model's own density gives one value for all the channels."""
        density = partial(self._evaluate, "measurement_log_density")
        return jax.eval_shape(density, t, x, u, y).shape == ()

    def measurement_sample(self, t: Scalar, x: Vector, u: PyTree, key: PRNGKeyArray) -> Channels:
        """Draw y by the model's own function."""
        y, ny = (
            jnp.atleast_1d(self._evaluate("measurement_sample", t, x, u, key)),
            self.channel_count(t, x, u),
        )
        if y.shape != (ny,):
            raise ValueError(
                f"`measurement_sample` must return shape ({ny},), like `measurement`; "
                f"got shape {y.shape}."
            )
        return y

    def jump(self, t: Scalar, x: Vector, u: PyTree, event: PyTree) -> Vector:
        """Evaluate the state after an event, of shape `(n,)`."""
        if self._model.jump is None:
            raise ValueError(
                "There are `events`, but the model has no `jump` to say what they do. Give it one, "
                "as in `jump=lambda t, x, u, p, dose: x.at[0].add(dose)`."
            )
        after = jnp.atleast_1d(self._evaluate("jump", t, x, u, event))
        if after.shape != x.shape:
            raise ValueError(
                f"`jump` must return shape {x.shape}, like the state; got shape {after.shape}."
            )
        return self.space.normalised(after)

    def algebraic(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, " k"]:
        """Evaluate the algebraic equations, of which there may be none."""
        if not self.has_algebraic:
            return x[:0]
        values = jnp.atleast_1d(self._evaluate("algebraic", t, x, u))
        if values.ndim != 1 or not 0 < len(values) < len(x):
            raise ValueError(
                f"`algebraic` must return one entry for each algebraic state, so from 1 to "
                f"{len(x) - 1}; got shape {values.shape}."
            )
        return values

    def algebraic_count(self, t: Scalar, x: Vector, u: PyTree) -> int:
        """Count the algebraic states, k."""
        return len(jax.eval_shape(self.algebraic, t, x, u)) if self.has_algebraic else 0

    def _less(self) -> str:
        return " without its algebraic part" * self.has_algebraic

    def constraints(self, t: Scalar, x: Vector, u: PyTree) -> Float[Array, " count"]:
        """Evaluate the model's constraints, of which there may be none."""
        if self._model.constraints is None:
            return x[:0]
        return self._evaluate("constraints", t, x, u).ravel()

    def without_bounds(self) -> "System":
        """Give the same model, with nothing done to keep its states within their bounds."""
        system = copy.copy(self)
        system.bounds, system.has_bounds = Unbounded(), False
        return system

    def depends_on_state(self, name: str, t: Scalar, x: Vector, u: PyTree) -> bool:
        """Test whether the model's field of that name depends on the state."""
        return reads(lambda x: self._evaluate(name, t, x, u), x)

    def time_dependence(self, t: Scalar, u: PyTree) -> TimeDependence:
        """Find how the drift and the diffusion read t."""
        x = jnp.zeros(self.state_count(), self.dtype)

        def dynamics(t: Scalar) -> tuple[Array, Array]:
            return self.drift(t, x, u), self.diffusion(t, x, u)

        if not reads(dynamics, t):
            return TimeDependence.NONE
        smooth = is_trigonometric_polynomial(dynamics, t)
        return TimeDependence.SMOOTH if smooth else TimeDependence.ANY

    def breakpoints(self, u: PyTree) -> Float[Array, " k"] | None:
        """Give the times at which the dynamics are discontinuous, or None if there are none."""
        if (field := self._model.breakpoints) is None:
            return None
        times = evaluate_field(field, partial(self._as_array, "breakpoints"), u, self._params)
        return times.ravel() if times.size else None

    def _evaluate(
        self, name: str, t: Scalar, x: Vector, u: PyTree, *more: PyTree
    ) -> Float[Array, "..."]:
        arguments = t, self.space.normalised(self.bounds.inside(x)), u, self._params, *more
        return evaluate_field(getattr(self._model, name), partial(self._as_array, name), *arguments)

    def _as_array(self, name: str, value: Any) -> Float[Array, "..."]:
        problem = f"`{name}` must return an array of real numbers; got {describe(value)}."
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(problem) from error
        if jnp.iscomplexobj(array):
            raise TypeError(problem)
        return array.astype(self.dtype)

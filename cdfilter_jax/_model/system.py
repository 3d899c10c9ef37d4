"""A model as the filters see it, with its parameters bound, for the length of one trace."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import FastPath, has_singularities, reads, with_absorbing_derivatives
from .._data.checks import working_dtype
from .._numerics.arrays import Channels, Flag, Matrix, Observed, Scalar, Vector
from .._numerics.space import Space
from .by_index import by_index, names_of
from .equation import StateEquation
from .fields import as_array, evaluate_field
from .free import plain
from .gaussian import Gaussian, Stationary
from .geometry.bounds import Unbounded, bounds_of
from .geometry.quaternion_checks import space_of
from .model import Model, as_leaf
from .names import Labels, StateNames
from .noiseless import is_ode
from .prior import check_sizes, check_state_order, evaluate_prior
from .sensors import Sensors

Result = TypeVar("Result")

_SENSOR_NOISE = "measurement_cov", "measurement_log_density", "measurement_sample"


@dataclass(frozen=True)
class System:
    """A model's parts as functions of `(t, x, u)`. `bind` makes it.

    Attributes:
        model: a copy of the user's, in which the state is one vector even if it has `names`.
        size: the number of states, n.
        verified: whether the prior and a constant R have been checked already.
        refinement: how many times shorter than usual every solver's steps are.
        least_scales: what each state of an ODE counts as at least, when its error is judged.
    """

    model: Model
    params: PyTree
    prior: Gaussian | Stationary
    names: StateNames
    size: int
    bounds: Unbounded
    space: Space
    fast_path: FastPath
    verified: bool
    refinement: Int[Array, ""] | int
    least_scales: Vector | float

    @property
    def equation(self) -> StateEquation:
        """The drift and the diffusion."""
        plain = StateEquation(self.model, self.evaluate, self.space, self.fast_path)
        return plain if self.model.dynamics is None else self.model.dynamics._equation(plain)

    @property
    def sensors(self) -> Sensors:
        """The measurement function and its noise."""
        return Sensors(self.model, self.evaluate, self.fast_path, self.verified)

    @property
    def labels(self) -> Labels:
        """What results keep of the model."""
        model, modes = self.model, self.model._modes and self.model._modes.names
        return Labels(self.names, model.channel_names, self.sensors.has_density, self.space, modes)

    @property
    def is_ode(self) -> bool:
        """Whether the state is certain at all times."""
        return is_ode(self.model, self.prior)

    def evaluate(
        self, name: str, t: Scalar, x: Vector, u: PyTree, *more: PyTree
    ) -> Float[Array, "..."]:
        """Evaluate the model's field of that name, which sees no state outside its domain."""
        field, convert = attrgetter(name)(self.model), partial(as_array, name)

        def at(x: Vector) -> Float[Array, "..."]:
            return evaluate_field(
                field, convert, t, self.space.normalised(x), u, self.params, *more
            )

        if name in _SENSOR_NOISE:  # noise in proportion to a state must not vanish on its bound
            return at(self.bounds.off_edge(x))
        return self.bounds.restricted(at)(x)

    def is_possible(self, t: Scalar, x: Vector, u: PyTree, y: Channels, used: Observed) -> Flag:
        """Test that x does not lie on a bound where the model's own density of y is zero.

        `evaluate` takes the density a rounding error inside, where it is only very small. That
        keeps the derivative in a parameter, such as a background rate, that would make y possible.
        """
        if not self.bounds.has_margin:
            return jnp.array(True)
        on_bound = self.bounds.clip(x)
        exact = self.without_bounds().sensors.log_density(t, on_bound, u, y, used, y)
        return (exact != -jnp.inf) | jnp.all(self.bounds.inside(x) == on_bound)

    def dynamics_fields(self, t: Scalar, x: Vector, u: PyTree) -> list[Array]:
        """Evaluate each of the model's functions that a time update calls."""
        if self.model.dynamics is not None:
            return self.model.dynamics._fields(self, t, x, u)
        return [self.evaluate(name, t, x, u) for name in ("drift", "diffusion")]

    def depends_on_state(self, name: str, t: Scalar, x: Vector, u: PyTree) -> bool:
        """Test whether the model's field of that name depends on the state."""
        return reads(lambda x: self.evaluate(name, t, x, u), x)

    def has_singular_sensors(self, t: Scalar, u: PyTree, *, poles: bool) -> bool:
        """Test whether h or R takes a root or, with `poles`, a logarithm or a quotient."""
        system, x = replace(self, space=Space()), jnp.zeros(self.size, working_dtype())
        fields = "measurement", "measurement_cov"
        return has_singularities(lambda: [system.evaluate(y, t, x, u) for y in fields], poles=poles)

    def with_nan_safe_gradient(self, t: Scalar, u: PyTree, compute: Callable[[], Result]) -> Result:
        """Call `compute`, so that what is unused or certain adds no NaN to a derivative."""
        # Forward mode drops an unused channel's derivative before it meets any other.
        at_risk = self.has_singular_sensors(t, u, poles=self.fast_path.reverse)
        return with_absorbing_derivatives(compute) if at_risk else compute()

    def jump(self, t: Scalar, x: Vector, u: PyTree, event: PyTree) -> Vector:
        """Evaluate the state after an event, of shape `(n,)`."""
        if self.model.jump is None:
            raise ValueError(
                "There are `events`, but the model has no `jump` to say what they do. Give it one, "
                "as in `jump=lambda t, x, u, p, dose: x.at[0].add(dose)`."
            )
        after = jnp.atleast_1d(self.evaluate("jump", t, x, u, event))
        if after.shape != x.shape:
            raise ValueError(
                f"`jump` must return shape {x.shape}, like the state; got shape {after.shape}."
            )
        return self.space.normalised(after)

    def shrinkage(self, centre: Vector, offsets: Matrix) -> Vector | None:
        """Find the factor on each column of offsets that keeps centre ± offset in the domain."""
        return self.bounds.shrinkage(centre, offsets)

    def without_bounds(self) -> "System":
        """Give the same model, with nothing done to keep its states within their bounds."""
        return replace(self, bounds=Unbounded())


def bind(
    model: Model,
    verified: bool = False,
    *,
    sampled: bool = False,
    reverse: bool = True,
    refinement: Int[Array, ""] | int = 1,
) -> System:
    """Make the model's system, for a Gaussian or for a sample.

    Without `reverse` it has only forward derivatives, which compile much sooner. A model that
    switches is bound in its first mode, which gives the shapes.
    """
    params = plain(model.params) if model._modes is None else params_in_mode(model, jnp.int32(0))
    prior = evaluate_prior(model, params)
    names = names_of(model, prior)
    check_state_order(model, params, names)
    check_sizes(model := by_index(model, names), prior)
    if (process := model.dynamics) is None:
        bounds = bounds_of(model.bounds, working_dtype())
    else:
        bounds = process._bounds(model.bounds, len(prior.mean), sampled=sampled)
    return System(
        model=model,
        params=params,
        prior=prior,
        names=names,
        size=len(prior.mean),
        bounds=bounds,
        space=space_of(model.quaternions),
        fast_path=FastPath(model.fast_path, reverse=reverse),
        verified=verified,
        refinement=refinement,
        least_scales=0,
    )


def params_in_mode(model: Model, mode: Int[Array, ""]) -> PyTree:
    """Give the parameters that the callables of a model that switches see in one mode."""
    leaves = partial(jax.tree.map, as_leaf)
    return evaluate_field(model._modes.in_mode, leaves, plain(model.params), mode)


def labels_of(model: Model) -> Labels:
    """Find a model's labels without computing anything."""
    found = []
    eqx.filter_eval_shape(lambda model: found.append(bind(model).labels), model)
    return found[0]

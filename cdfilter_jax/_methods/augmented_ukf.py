"""The unscented Kalman filter of Nielsen et al., which has sigma points for the process noise.

Time update, in `_transition` below, for n states and m Wiener processes, with c = α² (n + m + κ):

    dxᵢ = f(xᵢ) dt                from the mean, and from the mean ± √c Lᵢ, where L Lᵀ = P
    dxⱼ = f(xⱼ) dt + g dwⱼ        from the mean, with a steady dwⱼ that adds up to ±√(c Δt) eⱼ
    m = Σ Wm xᵢ                   P = Σ Wc (xᵢ - m) (xᵢ - m)ᵀ

Measurement update, in `kalman_update` in `_numerics/kalman.py`, where E and Cov are weighted sums
over new sigma points for the state alone:

    e = y - E[h]            S = Cov(h) + R            K = Cov(x, h) S⁻¹
    m ← m + K e             P ← P - K S Kᵀ
"""

from functools import partial
from typing import Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._compiler import matmul
from .._numerics.arrays import Flag, Matrix, Scalar, dense, reciprocal
from .._numerics.exponential import ExactSolution
from .._numerics.linearisation import Linearisation
from .._numerics.moments import Moments
from .._numerics.space import Space
from .._problem.checks import check_choice
from .._problem.system import System
from .._problem.time import Interval
from .._solvers.base import MEAN_WEIGHT
from .._solvers.fixed import FixedStepSolver
from .gaussian.bounds import augmented_shrinkage
from .gaussian.unscented import UnscentedFilter
from .time_update import integrate

_Augmented = tuple[
    Float[Array, "*points n"], Float[Array, "*points m"], Float[Array, "*points n"] | None
]
"""A state, its constant dw/dt, and if g depends on the state, where it would be without noise."""


@final
class AugmentedUKF(UnscentedFilter):
    """The unscented Kalman filter of Nielsen et al., which has sigma points for the process noise.

    Between rows, 2n + 1 points start at the state's sigma points and follow dx = f dt. Another 2m
    start at the mean and follow dx = f dt + g dw, each with a steady dw from one Wiener process in
    one direction. That cannot stand for a whole Wiener path, so the filter is not exact on linear
    models. Prefer `UKF`, unless you are reproducing the paper or the model has no Jacobian.

    Args:
        increment: how to read the paper's dw = √(c dt), where c = α² (n + m + κ). With
            `"interval"`, dt is the time between the rows, and a random walk gets its right
            variance. With `"step"`, dt is the step of `Euler` or `RK4`, which multiplies the
            noise's variance by the number of steps.
        alpha: as in `UKF`. So are `beta` and `kappa`.
        solver: as in `EKF`. So are `iterations`, `gate` and `joint_gate`.

    Examples:
        >>> print(cdf.filter(model, cdf.AugmentedUKF(solver=cdf.Euler(1)), data).cov[:, 0, 0])
        [0.5 0.6 1.6]
    """

    increment: Literal["interval", "step"] = eqx.field(
        default="interval", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("increment", self.increment, "interval", "step")
        self._increment_count()

    def _increment_count(self) -> int:
        """Count the noise increments between two rows."""
        if self.increment == "interval":
            return 1
        if isinstance(self.solver, FixedStepSolver):
            return self.solver.steps
        raise ValueError(
            '`increment="step"` needs a `solver` with fixed steps, such as `Euler(100)`.'
        )

    def _transition(
        self, system: System, belief: Moments, L: Matrix, interval: Interval
    ) -> tuple[Linearisation, Flag]:
        """Propagate the sigma points. Their mean and covariance are the prediction."""
        if interval.exact is not None:
            return _linear_transition(system, belief, L, interval, interval.exact)
        n, m = len(belief.mean), system.noise_count(interval.start, belief.mean, interval.u)
        transform, duration = self._transform(n + m), interval.duration
        dw_dt = jnp.sqrt(self._increment_count() / jnp.where(duration > 0, duration, 1))
        shrinkage = augmented_shrinkage(system, transform, belief.mean, L, interval, dw_dt)
        space, zero = system.space, jnp.zeros_like(belief.mean)
        offsets = transform.points(zero, jnp.pad(L, ((0, 0), (0, m))) * shrinkage)
        states = space.plus(belief.mean[None], offsets)
        directions = np.eye(m, n + m, n, dw_dt.dtype)
        noises = transform.points(jnp.zeros(m, dw_dt.dtype), dw_dt * directions * shrinkage)

        def rates(t: Scalar, point: _Augmented, u: PyTree) -> _Augmented:
            # g is taken along the path without noise, as Itô's integral needs.
            x, noise, noiseless = point
            x_for_g = x if noiseless is None else noiseless
            rate = system.drift(t, x, u) + system.noise_increment(t, x_for_g, u, noise)
            noiseless_rate = None if noiseless is None else system.drift(t, noiseless, u)
            return rate, jnp.zeros_like(noise), noiseless_rate

        g_varies = system.depends_on_state("diffusion", interval.start, belief.mean, interval.u)
        start = states, noises, states if g_varies else None
        scale = partial(self._error_scales, space)
        (states, *_), accurate = integrate(
            system, self.solver, rates, scale, start, interval, batched=True
        )
        offsets = space.minus(states, states[:1])
        differences = transform.central_differences(offsets) / shrinkage
        of_state, of_noise = jnp.split(differences, [n], axis=1)
        Q = matmul(of_noise, of_noise.T) + transform.error_cov(offsets)
        return Linearisation(space.plus(states[0], transform.mean(offsets)), of_state, Q), accurate

    def _error_scales(
        self, space: Space, points: _Augmented, least: float, steps: Int[Array, ""]
    ) -> _Augmented:
        """Give the sizes against which error control judges the points."""
        states, noises, noiseless = points
        extent = jnp.max(jnp.abs(states - states[:1]), axis=0, keepdims=True)
        sizes = space.pooled(extent + self.alpha * (MEAN_WEIGHT * jnp.abs(states) + least))
        return sizes, jnp.ones_like(noises), None if noiseless is None else sizes


def _linear_transition(
    system: System, belief: Moments, L: Matrix, interval: Interval, exact: ExactSolution
) -> tuple[Linearisation, Flag]:
    """Give what the points come to in a linear model, where a steady dw adds Γ₁ G dw / Δt."""
    mean, transition, _ = exact.linearisation(belief.mean)
    t, u = interval.at(jnp.zeros_like(interval.duration))
    response = matmul(exact.discretisation.step_gain, dense(system.diffusion(t, belief.mean, u)))
    Q = matmul(response * reciprocal(interval.duration, interval.duration > 0), response.T)
    return Linearisation(mean, matmul(transition, L), Q), exact.accurate

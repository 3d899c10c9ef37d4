"""Varies and wraps a Kalman filter for what the model and the call ask of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..._model.geometry.bounds import Bounded, recentred
from ..._model.system import System
from ..._numerics.linearisation import Linearisation
from ..._numerics.moments import Moments
from ..base import Nominal
from ..filter import Filter
from ..gates import Gates
from .certain import CertainFilter
from .clipped import Clipped
from .density_update import DensityFilter
from .iterated_update import IteratedFilter
from .kalman_filter import KalmanFilter
from .relinearised import Relinearised


def with_features(
    system: System, kalman: KalmanFilter, iterations: int, nominal: Nominal | None
) -> Filter:
    """Give the filter that runs, which for most models is the plain one."""
    bounded = isinstance(system.bounds, Bounded)
    if system.is_ode:
        certain = CertainFilter(kalman.form, kalman.gates)
        return Clipped(certain) if bounded else certain
    if bounded:
        kalman = _linearised_about(kalman, _clear_of_bounds)
    if nominal is not None:  # every pass must weigh the measurements that the first one used
        kalman = replace(_linearised_about(kalman, lambda *_: nominal[1]), gates=Gates())
    if system.sensors.has_density:
        kalman = DensityFilter(**vars(kalman))
    elif iterations > 1 and nominal is None:
        kalman = IteratedFilter(**vars(kalman), iterations=iterations)
    wrapped = kalman if nominal is None else Relinearised(kalman, nominal[0])
    return Clipped(wrapped) if bounded else wrapped


def _linearised_about(
    kalman: KalmanFilter, about: Callable[[System, Moments], Moments]
) -> KalmanFilter:
    """Linearise measurements and jumps about another Gaussian than the belief."""

    def moved(linearise: Callable[..., Linearisation]) -> Callable[..., Linearisation]:
        def at_mean(system: System, belief: Moments, *arguments: Any) -> Linearisation:
            other = about(system, belief)
            found = linearise(system, other, *arguments)
            return recentred(system.bounds, found, other.mean, belief.mean)

        return at_mean

    return replace(
        kalman,
        linearise_measurement=moved(kalman.linearise_measurement),
        linearise_jump=moved(kalman.linearise_jump),
    )


def _clear_of_bounds(system: System, belief: Moments) -> Moments:
    """Move a little inside the bounds, since on one a derivative may be infinite."""
    return Moments(system.bounds.linearisation_point(*belief), belief.cov)

"""State estimation for stochastic differential equations that are measured at discrete times."""

from ._methods.augmented_ukf import AugmentedUKF
from ._methods.ekf import EKF
from ._methods.enkf import EnKF
from ._methods.particle import ParticleFilter
from ._methods.ukf import UKF
from ._problem.data import Data
from ._problem.gaussian import Gaussian
from ._problem.model import Model
from ._problem.status import FilterError, Status
from ._solvers.adaptive import Adaptive
from ._solvers.fixed import RK4, Euler
from ._verbs.filter import explain, filter
from ._verbs.online import init, predict, update
from ._verbs.reports import CollapseWarning
from ._verbs.results import Estimate, Simulation, State, UpdateInfo
from ._verbs.simulate import simulate
from ._verbs.storage import load_state, save_state

__all__ = [
    "EKF",
    "RK4",
    "UKF",
    "Adaptive",
    "AugmentedUKF",
    "CollapseWarning",
    "Data",
    "EnKF",
    "Estimate",
    "Euler",
    "FilterError",
    "Gaussian",
    "Model",
    "ParticleFilter",
    "Simulation",
    "State",
    "Status",
    "UpdateInfo",
    "explain",
    "filter",
    "init",
    "load_state",
    "predict",
    "save_state",
    "simulate",
    "update",
]

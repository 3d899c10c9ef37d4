"""State estimation for stochastic differential equations that are measured at discrete times."""

from . import plot
from ._methods.augmented_ukf import AugmentedUKF
from ._methods.ekf import EKF
from ._methods.enkf import EnKF
from ._methods.localization import GaspariCohn
from ._methods.particle import ParticleFilter
from ._methods.ukf import UKF
from ._problem.data import Data
from ._problem.free import Free
from ._problem.gaussian import Gaussian
from ._problem.model import Model
from ._problem.status import FilterError, Status
from ._solvers.adaptive import Adaptive
from ._solvers.fixed import RK4, Euler
from ._tuning.diagnostics import Diagnostics, diagnose
from ._tuning.fit import fit
from ._tuning.profile import Profile
from ._tuning.result import Fit
from ._verbs.filter import explain, filter
from ._verbs.forecast import forecast
from ._verbs.online import init, predict, update
from ._verbs.reports import CollapseWarning, ConvergenceWarning
from ._verbs.results import Estimate, Forecast, Simulation, State, UpdateInfo
from ._verbs.simulate import simulate
from ._verbs.smooth import smooth
from ._verbs.storage import load_state, save_state

__all__ = [
    "EKF",
    "RK4",
    "UKF",
    "Adaptive",
    "AugmentedUKF",
    "CollapseWarning",
    "ConvergenceWarning",
    "Data",
    "Diagnostics",
    "EnKF",
    "Estimate",
    "Euler",
    "FilterError",
    "Fit",
    "Forecast",
    "Free",
    "GaspariCohn",
    "Gaussian",
    "Model",
    "ParticleFilter",
    "Profile",
    "Simulation",
    "State",
    "Status",
    "UpdateInfo",
    "diagnose",
    "explain",
    "filter",
    "fit",
    "forecast",
    "init",
    "load_state",
    "plot",
    "predict",
    "save_state",
    "simulate",
    "smooth",
    "update",
]

"""do-mpc's moving-horizon estimator on the batch reactor, in its fastest form that we found.

The reaction's closed form makes it a discrete model, which spares collocation.
"""

import warnings
from collections.abc import Callable

import numpy as np

with warnings.catch_warnings(action="ignore"):  # it lists the extras that are not installed
    import do_mpc


def estimator(
    horizon: int, gap: float, arrival_weight: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function from a record's measurements to its estimates, for one arrival weight."""
    model = do_mpc.model.Model("discrete", "SX")
    a, b = (model.set_variable("_x", name) for name in "ab")
    after = a / (1 + 2 * 0.16 * a * gap)
    model.set_rhs("a", after, process_noise=True)
    model.set_rhs("b", b + (a - after) / 2, process_noise=True)
    model.set_meas("total", a + b, meas_noise=True)
    model.setup()

    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = horizon, gap, True
    mhe.settings.store_lagr_multiplier = False
    mhe.settings.nlpsol_opts = {"expand": True}
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(arrival_weight * np.eye(2), P_v=100 * np.eye(1), P_w=1e6 * np.eye(2))
    for name in "ab":
        mhe.bounds["lower", "_x", name] = 0
    mhe.setup()

    def run(ys: np.ndarray) -> np.ndarray:
        mhe.reset_history()
        mhe.x0 = np.array([0.1, 4.5])
        mhe.set_initial_guess()
        return np.array([mhe.make_step(np.array([[y]])).ravel() for y in ys])

    return run

"""DAPPER's local transform filter on Lorenz-96, with its optional statistics turned off."""

import os
import tempfile
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "rows n"]

_TAPER_SCALE = 1.82  # its Gaspari–Cohn half-width, in its radii


def letkf(start: Float[np.ndarray, " n"], xs: Rows, ys: Rows, members: int) -> Callable[[], float]:
    """A call that filters the rows after the first, and returns the mean RMSE."""
    with tempfile.TemporaryDirectory() as folder:  # importing it makes folders there
        os.environ.update(DAPPER_DATA_ROOT=folder, DAPPER_LIVEPLOTTING="no")
        import dapper
        import dapper.mods as mods
        import dapper.tools.progressbar
        from dapper.da_methods import LETKF
        from dapper.mods.Lorenz96 import step
        from dapper.tools.localization import nd_Id_localization

    dapper.rc.comps.error_only = dapper.tools.progressbar.disable_progbar = True
    n = len(start)
    pairs = nd_Id_localization((n,), (2,))  # its own setting: two states share an analysis
    model = mods.HiddenMarkovModel(
        mods.Operator(M=n, model=step, noise=0),
        mods.Operator(**mods.partial_Id_Obs(n, np.arange(n)), noise=1, localizer=pairs),
        mods.Chronology(0.05, dko=1, Ko=len(ys) - 2, BurnIn=0),
        mods.GaussRV(mu=start, C=1),
    )

    def run() -> float:
        dapper.set_seed(3000)
        method = LETKF(N=members, loc_rad=7.3 / _TAPER_SCALE, infl=1.04)
        method.assimilate(model, xs, ys[1:], liveplots=False)
        return float(np.mean(method.stats.err.rms.a))

    return run

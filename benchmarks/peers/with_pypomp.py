"""The measles in Consett under pypomp's particle filter, with its own fast binomial draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from epidemics import REPORT_SIZE, TOWN, negative_binomial


def consett(cases: np.ndarray, params: dict[str, float], particles: int) -> Callable[[], Any]:
    """Set the filter up, and give a call for its log-likelihood."""
    import pandas as pd
    import pypomp
    from pypomp.random import fast_binomial

    # pypomp finds these functions' arguments by their names.
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        return {"S": jnp.round(theta_["eta"] * TOWN), "I": 1.0, "H": 0.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        S, ill, H = X_["S"], X_["I"], X_["H"]
        hazards = jnp.array([theta_["beta"] * ill / TOWN, 2])
        infected, recovered = fast_binomial(key, jnp.array([S, ill]), -jnp.expm1(-hazards * dt))
        return {"S": S - infected, "I": ill + infected - recovered, "H": H + recovered}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> jax.Array:
        return negative_binomial(Y_["cases"], theta_["rho"] * X_["H"], REPORT_SIZE)

    model = pypomp.Pomp(
        ys=pd.DataFrame({"cases": cases}, index=np.arange(1.0, len(cases) + 1)),
        theta=pypomp.PompParameters(params),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=["H"],
    )
    struct = model.to_struct()

    def run(theta: jax.Array, keys: jax.Array) -> jax.Array:
        return pypomp.functional.pfilter(struct, theta, particles, keys)["logLik"].ravel()[0]

    theta = jnp.array([[params[name] for name in struct.param_names]])
    return partial(jax.jit(run), theta, jax.random.split(jax.random.key(0), (1, 1)))

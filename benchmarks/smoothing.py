"""The smoothers and the particle filter's options on the four-tank study: errors and cost."""

import dataclasses
import sys
import warnings
from functools import partial

import jax
import numpy as np
from measuring import alternating, run_parts, timed

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank

warnings.simplefilter("ignore", cdf.CollapseWarning)

RUNS = 20


def errors() -> None:
    """The mean MAPE of the masses and of the inflows, filtered and smoothed."""
    setups = four_tank.filters()
    model, bootstrap = setups["PF"]
    setups["PF regularised"] = model, dataclasses.replace(bootstrap, regularization=1.0)
    setups["PF guided"] = model, dataclasses.replace(bootstrap, proposal="guided")
    keys = [jax.random.split(jax.random.key(run)) for run in range(RUNS)]
    runs = [(four_tank.simulate(plant), key) for plant, key in keys]
    for name, (model, method) in setups.items():
        functions = {"filter": cdf.filter, "smooth": cdf.smooth}
        if method.draws:
            functions["lag 8"] = partial(cdf.smooth, lag=8)
        line = f"{name:15}"
        for label, function in functions.items():
            scores = [
                four_tank.mape(x.xs, function(model, method, x.data, key=k).mean) for x, k in runs
            ]
            line += "  {} {:.2f} / {:5.2f}".format(label, *np.mean(scores, axis=0))
        print(line, flush=True)


def cost() -> None:
    """Warm times of `filter` and `smooth`, as the medians of alternating calls."""
    model, data = four_tank.model(), four_tank.simulate(jax.random.key(0)).data
    euler = cdf.Euler(100)
    methods = {
        "EKF, Euler(100)": cdf.EKF(solver=euler),
        "EKF, RK4(4)": cdf.EKF(solver=cdf.RK4(4)),
        "EKF": cdf.EKF(),
        "EKF, square root": cdf.EKF(square_root=True),
        "UKF": cdf.UKF(),
        "AugmentedUKF, Euler(100)": cdf.AugmentedUKF(solver=euler),
    }
    for name, method in methods.items():
        functions = [
            jax.jit(partial(function, model, method)) for function in (cdf.filter, cdf.smooth)
        ]
        calls = [partial(function, data) for function in functions]
        _, (first, smoothed) = map(timed, calls)
        if not smoothed.status.ok:
            sys.exit(smoothed.status.message)
        forward, both = alternating(calls)
        print(
            f"{name:25} filter {1e3 * forward:6.1f} ms  smooth {1e3 * both:6.1f} ms  "
            f"{both / forward:.1f}x  first call {first:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(cost, errors)

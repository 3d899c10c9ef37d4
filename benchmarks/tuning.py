"""What a fit costs and whether its intervals hold, in float64."""

import itertools
import os
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from long_records import steady_record
from measuring import apart, peak_bytes, run_parts
from problems import epidemic

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank, load_test_house

DATA_SETS = 200


def house() -> None:
    """The time for a first fit of the test house with its errors, compilation included."""
    table = {name: column[:-1] for name, column in load_test_house().items()}
    start = time.perf_counter()

    def drift(t: Any, x: Any, u: Any, p: Any) -> Any:
        inward = (x[0] - x[1]) / p["Ri"]
        return [((u[0] - x[0]) / p["Ro"] - inward) / p["Cw"], (inward + u[1]) / p["Ci"]]

    guesses = {"Ro": 0.05, "Ri": 0.001, "Cw": 60, "Ci": 50, "sigma_w": 0.2, "sigma_v": 0.1}
    model = cdf.Model(
        drift,
        lambda t, x, u, p: jnp.array([p["sigma_w"], 0]),
        lambda t, x, u, p: x[1],
        lambda t, x, u, p: p["sigma_v"] ** 2,
        lambda p: cdf.Gaussian(jnp.array([p["x0"], 26.7]), 0.01),
        {name: cdf.Free(x, lower=0) for name, x in guesses.items()} | {"x0": cdf.Free(25)},
    )
    inputs = np.column_stack([table["T_ext"], table["P_hea"]])
    data = cdf.Data(table["Time"] / 86400, table["T_int"], inputs, hold="linear")
    first = str(cdf.fit(model, cdf.EKF(), data, progress=False))
    middle = time.perf_counter()
    cdf.fit(model, cdf.EKF(), data, progress=False)
    print(f"{first}\nFirst fit {middle - start:.1f} s, second {time.perf_counter() - middle:.1f} s")


def coverage() -> None:
    """How often each kind of 95% interval holds the truth of dx = (gain u - rate x) dt + noise dw.

    The data come from the exact transition, not from the library.
    """
    truth, gap, rows = {"gain": 2.0, "noise": 0.6, "rate": 0.5, "sensor": 0.3}, 0.5, 300
    model = cdf.Model(
        lambda t, x, u, p: p["gain"] * u - p["rate"] * x,
        lambda t, x, u, p: p["noise"],
        lambda t, x, u, p: x,
        lambda t, x, u, p: p["sensor"] ** 2,
        cdf.Gaussian(0, 1),
        {name: cdf.Free(1.0, lower=0) for name in truth},
    )
    ts, rng = gap * np.arange(rows), np.random.default_rng(0)
    us, decay = np.sign(np.sin(ts / 3)), np.exp(-truth["rate"] * gap)
    std = truth["noise"] * np.sqrt((1 - decay**2) / 2 / truth["rate"])
    xs = [rng.normal(size=DATA_SETS)]
    for u in us[:-1]:
        driven = (1 - decay) * truth["gain"] / truth["rate"] * u
        xs.append(decay * xs[-1] + driven + std * rng.normal(size=DATA_SETS))

    hits, converged = [], 0
    for ys in rng.normal(xs, truth["sensor"]).T:
        fit = cdf.fit(model, cdf.EKF(solver=cdf.RK4(2)), cdf.Data(ts, ys, us), progress=False)
        converged += fit.converged
        for name, value in truth.items():
            lower, upper = fit.profile(name).interval
            near = abs(fit.params[name] - value) <= 1.96 * fit.std_error[name]
            hits.append((bool(near), lower <= value <= upper))
    shares = 100 * np.reshape(hits, (DATA_SETS, len(truth), 2)).mean(axis=0)
    lines = [f"{name:8}{a:15.1f}{b:9.1f}" for name, (a, b) in zip(truth, shares, strict=True)]
    heading = f"{converged} of {DATA_SETS} converged\ncovered %  ±1.96 errors  profile"
    print(heading, *lines, sep="\n")


def influenza() -> None:
    """Particle fits of an epidemic's diffusion, each scored by five runs of 20,000 particles.

    It reads bsflu.csv, the boarding school of 1978, from the folder that CDFILTER_DATA names.
    """
    if not (path := Path(os.environ.get("CDFILTER_DATA", "")) / "bsflu.csv").is_file():
        print("This part needs bsflu.csv, with the columns day and B, in CDFILTER_DATA.")
        return
    table = np.genfromtxt(path, delimiter=",", names=True, usecols=("day", "B"))
    data = cdf.Data(np.append(0, table["day"]), np.append(np.nan, table["B"]))
    small, large = (cdf.ParticleFilter(n, solver=cdf.Euler(12)) for n in (2000, 20_000))
    score = jax.jit(lambda model, key: cdf.filter(model, large, data, key=key).log_likelihood)
    for start, seed in itertools.product([(2, 1, 0.9), (3.07, 1.66, 0.95)], range(5)):
        model, began = epidemic(cdf.Free(start, 0, [np.inf, np.inf, 1])), time.perf_counter()
        fit = cdf.fit(model, small, data, key=jax.random.key(seed), progress=False)
        errors, seconds = np.round(fit.std_error, 3), time.perf_counter() - began
        scores = [score(fit.model, jax.random.key(100 + i)) for i in range(5)]
        print(
            f"from {start}: {np.round(fit.params, 3)} ± {errors}, {fit.message}; "
            f"{np.mean(scores):.2f}, at least {min(scores):.2f}; {seconds:.0f} s",
            flush=True,
        )


def _gradient() -> str:
    def log_likelihood(sigma: Any, data: cdf.Data) -> Any:
        method = cdf.EKF(solver=cdf.Euler(100))
        return cdf.filter(four_tank.model(sigma=sigma), method, data).log_likelihood

    start = time.perf_counter()
    gradient = float(jax.grad(log_likelihood)(5.0, steady_record(100_000)))
    seconds = time.perf_counter() - start
    return (
        f"Gradient {gradient:.6g} in {seconds:.0f} s with compilation; {peak_bytes() / 1e9:.2f} GB"
    )


def memory() -> None:
    """The peak memory of a gradient over 100,000 rows of 100 Euler steps."""
    print(apart(_gradient))


if __name__ == "__main__":
    run_parts(house, coverage, influenza, memory)

"""What a population's fit costs, and how that grows with the subjects, in float64."""

import dataclasses
import os
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import studies
from measuring import apart, peak_bytes, run_parts

import cdfilter_jax as cdf
from cdfilter_jax.examples import load_phenobarbital

NONMEM = {
    "cl": 0.00469555,
    "v": 0.984258,
    "apgar": 0.15892,
    "omega2": np.array([0.0293508, 0.027906]),
    "sigma2": 0.013241,
}
MODEL = cdf.Model(
    lambda t, x, u, p: -p["cl"] / p["v"] * x,
    0.0,
    lambda t, x, u, p: x / p["v"],
    lambda t, x, u, p: p["sigma2"] * (x / p["v"]) ** 2,
    cdf.Gaussian(0.0, 0.0),
    jump=lambda t, x, u, p, dose: x + dose,
)


def _individual(p: Any, eta: Any, covariates: Any) -> Any:
    kg, low_score = covariates["kg"], covariates["apgar"] < 5
    volume = p["v"] * kg * (1 + p["apgar"] * low_score) * jnp.exp(eta[1])
    return p | {"cl": p["cl"] * kg * jnp.exp(eta[0]), "v": volume}


def _variances(p: Any) -> Any:
    return p["omega2"]


def _fit(records: list[cdf.Data]) -> tuple[float, cdf.Fit]:
    """Time a fit and its errors, from starts that are twice NONMEM's estimates."""
    start = time.perf_counter()
    params = {name: cdf.Free(2 * value, lower=0) for name, value in NONMEM.items()}
    population = cdf.Population(dataclasses.replace(MODEL, params=params), _individual, _variances)
    fit = cdf.fit(population, cdf.EKF(), records, progress=False)
    str(fit)
    return time.perf_counter() - start, fit


def _newborns() -> list[tuple[Any, ...]]:
    """Give each subject's times, samples, doses, weight and Apgar score."""
    table = load_phenobarbital()
    ys, doses = (np.where(table[name] > 0, table[name], np.nan) for name in ("DV", "AMT"))
    rows = (table["ID"] == name for name in np.unique(table["ID"]))
    return [
        (table["TIME"][x], ys[x], doses[x], table["WGT"][x][0], table["APGR"][x][0]) for x in rows
    ]


def _record(ts: Any, ys: Any, doses: Any, kg: float, apgar: float) -> cdf.Data:
    return cdf.Data(ts, ys, events=doses, covariates={"kg": kg, "apgar": apgar})


def _real() -> str:
    records = [_record(*newborn) for newborn in _newborns()]
    (first, fit), (warm, _) = _fit(records), _fit(records)
    return f"{fit}\n{first:.1f} s with compilation, then {warm:.2f} s"


def phenobarbital() -> None:
    """NONMEM's example, from starts twice off."""
    print(apart(_real))


def _published(name: str, file: str) -> str:
    population, records = getattr(studies, name)(Path(os.environ["CDFILTER_DATA"]) / file)
    start = time.perf_counter()
    fit = cdf.fit(population, cdf.EKF(), records, progress=False)
    return f"{fit}\n{time.perf_counter() - start:.1f} s with compilation"


def published() -> None:
    """Warfarin, warfarin with a lag, and Bauer's censored study, each from its start."""
    files = {
        "warfarin": "warfarin.csv",
        "warfarin_with_lag": "warfarin.csv",
        "censored": "ad3tr4.csv",
    }
    for name, file in files.items():
        folder = os.environ.get("CDFILTER_DATA")
        if folder and (Path(folder) / file).is_file():
            print(name, apart(_published, name, file), sep="\n")
        else:
            print(f"{name} needs {file} in the folder that CDFILTER_DATA names.")


def _simulated(count: int) -> list[cdf.Data]:
    """Draw new subjects on the real designs, from the model's closed form."""
    rng, newborns, records = np.random.default_rng(count), _newborns(), []
    for index in range(count):
        ts, ys, doses, kg, apgar = newborns[index % len(newborns)]
        eta = rng.normal(0, np.sqrt(NONMEM["omega2"]))
        p = _individual(NONMEM, eta, {"kg": kg, "apgar": apgar})
        decay = np.tril(np.exp(-float(p["cl"] / p["v"]) * np.abs(ts[:, None] - ts)), -1)
        values = decay @ np.nan_to_num(doses) / float(p["v"])
        values *= 1 + rng.normal(0, np.sqrt(p["sigma2"]), len(ts))
        records.append(_record(ts, values + 0 * ys, doses, kg, apgar))
    return records


def _growth() -> str:
    studies = {count: _simulated(count) for count in (100, 1000)}
    fits = {count: _fit(records)[1] for count, records in studies.items()}
    times = np.median([[_fit(records)[0] for records in studies.values()] for _ in range(3)], 0)
    lines = [
        f"1000 subjects take {times[1] / times[0]:.1f} times as long; {peak_bytes() / 1e9:.2f} GB"
    ]
    for (count, fit), seconds in zip(fits.items(), times, strict=True):
        errors = np.hstack([(fit.params[x] - NONMEM[x]) / fit.std_error[x] for x in NONMEM])
        lines.append(f"{count}: {seconds:.1f} s warm, {fit.message}, {errors.round(1)} errors off")
    return "\n".join(lines)


def growth() -> None:
    """100 and 1000 simulated subjects, and how far their estimates are from the truth."""
    print(apart(_growth))


if __name__ == "__main__":
    run_parts(phenobarbital, published, growth)

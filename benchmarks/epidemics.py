"""Two published epidemics, as models and records. Their files are in `CDFILTER_DATA`."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array

import cdfilter_jax as cdf

TOWN, REPORT_SIZE = 38_000, 10.0
CONSETT_PUBLISHED = {"beta": 3.788, "rho": 0.05785, "eta": 0.5885}
SCHOOL = 763
INFLUENZA_GRID = {"beta": (1.7385, 0.0582), "gamma": (0.5599, 0.0520), "k": (0.1787, 0.0922)}
"""The posterior's means and standard deviations, from SciPy on a grid."""


def negative_binomial(y: Array, mean: Array, size: Array | float) -> Array:
    """Compute the log-probability of a count with the variance mean + mean² / size."""
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + xlogy(y, mean / (mean + size)) - size * jnp.log1p(mean / size)


def _measles_rates(t: Array, x: Array, u: None, p: Any) -> list[Array]:
    return [p["beta"] * x[0] * x[1] / TOWN, 2 * x[1]]


def _reported(t: Array, x: Array, u: None, p: Any) -> Array:
    return p["rho"] * x[2]


def consett_start() -> dict[str, cdf.Free]:
    """Mark the course's first guesses."""
    fractions = {"rho": cdf.Free(0.5, lower=0, upper=1), "eta": cdf.Free(0.1, lower=0, upper=1)}
    return {"beta": cdf.Free(20.0, lower=0), **fractions}


def consett_model(params: dict[str, Any], noise: str = "counts") -> cdf.Model:
    """Make the model of King and Ionides' course. Its states are S, I and the week's recoveries."""
    return cdf.Model(
        dynamics=cdf.Reactions([[-1, 1, 0], [0, -1, 1]], _measles_rates, noise=noise),
        measurement=_reported,
        measurement_cov=lambda *a: _reported(*a) + _reported(*a) ** 2 / REPORT_SIZE,
        measurement_log_density=lambda t, x, u, p, y: negative_binomial(
            y, _reported(t, x, u, p), REPORT_SIZE
        ),
        prior=lambda p: cdf.Gaussian(jnp.array([p["eta"] * TOWN, 1, 0]), 0),
        jump=lambda t, x, u, p, event: x.at[2].set(0),
        params=params,
    )


def consett_data(path: Path) -> cdf.Data:
    """Read weeks 1 to 42 of the measles in Consett. Each row's event resets the week's count."""
    cases = np.genfromtxt(path, delimiter=",", names=True)["cases"][:42]
    return cdf.Data(np.arange(43), np.append(np.nan, cases), events=np.ones(43))


def influenza_ode() -> cdf.Model:
    """Make the boarding school's rate equations, with priors. The states are S and I."""

    def drift(t: Array, x: Array, u: None, p: Any) -> list[Array]:
        infections = p["beta"] * x[0] * x[1] / SCHOOL
        return [-infections, infections - p["gamma"] * x[1]]

    return cdf.Model(
        drift=drift,
        diffusion=0,
        measurement=lambda t, x, u, p: x[1],
        measurement_cov=lambda t, x, u, p: x[1] + p["k"] * x[1] ** 2,
        measurement_log_density=lambda t, x, u, p, y: negative_binomial(y, x[1], 1 / p["k"]),
        prior=cdf.Gaussian([SCHOOL - 1, 1], 0),
        params={
            "beta": cdf.Free(2.0, lower=0, prior=lambda x: -((x - 2) ** 2) / 2),
            "gamma": cdf.Free(0.4, lower=0, prior=lambda x: -(((x - 0.4) / 0.5) ** 2) / 2),
            "k": cdf.Free(0.2, lower=0, prior=lambda x: -5 * x),
        },
    )


def influenza_data(path: Path) -> cdf.Data:
    """Read the boys in bed on each day of 1978's outbreak. Day 0 has no count."""
    table = np.genfromtxt(path, delimiter=",", names=True, usecols=("day", "B"))
    return cdf.Data(np.append(0, table["day"]), np.append(np.nan, table["B"]))

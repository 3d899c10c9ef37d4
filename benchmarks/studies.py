"""Published population studies, as populations and records. Their files are in `CDFILTER_DATA`."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import cdfilter_jax as cdf

Study = tuple[cdf.Population, dict[Any, cdf.Data]]

LIMIT = -3.5


def _dosed(t: Any, x: Any, u: Any, p: Any, dose: Any) -> Any:
    return x.at[0].add(dose)


def _warfarin_records(path: Path, channels: list[str]) -> dict[Any, cdf.Data]:
    frame = pd.read_csv(path)
    columns = {x: frame.dv.where((frame.dvid == x) & (frame.evid == 0)) for x in channels}
    frame = frame.assign(**columns, amt=frame.amt.where(frame.evid == 1))
    frame = frame.dropna(subset=[*channels, "amt"], how="all")
    return cdf.Data.from_groups(frame, "id", "time", channels, events="amt")


def warfarin(path: Path) -> Study:
    """nlmixr2's model of concentration and effect, with 19 parameters and 8 effects."""

    def drift(t: Any, x: Any, u: Any, p: Any) -> Any:
        (ktr, ka, cl, volume, odds, ec50, kout, baseline), (depot, gut, amount, effect) = p[0], x
        c = amount / volume
        inhibition = odds / (1 + odds) * c / (ec50 + c)
        turnover = kout * (baseline * (1 - inhibition) - effect)
        return jnp.array([-ktr * depot, ktr * depot - ka * gut, ka * gut - cl * c, turnover])

    def variances(t: Any, x: Any, u: Any, p: Any) -> Any:
        a, b, c = p[1]
        return jnp.array([a**2 + (b * x[2] / p[0][3]) ** 2, c**2])

    params = {
        "typical": cdf.Free([1, 1, 0.1, 10, 4, 0.5, 0.05, 100], lower=0),
        "omega2": cdf.Free([1, 1, 2, 1, 0.5, 0.5, 0.5, 0.5], lower=0),
        "noise": cdf.Free([0.1, 0.1, 10], lower=0),
    }
    model = cdf.Model(
        drift,
        0.0,
        lambda t, x, u, p: jnp.array([x[2] / p[0][3], x[3]]),
        variances,
        lambda p: cdf.Gaussian(jnp.array([0, 0, 0, p[0][7]]), 0),
        params,
        jump=_dosed,
    )
    population = cdf.Population(
        model, lambda p, eta, c: (p["typical"] * jnp.exp(eta), p["noise"]), lambda p: p["omega2"]
    )
    return population, _warfarin_records(path, ["cp", "pca"])


def warfarin_with_lag(path: Path) -> Study:
    """The concentrations alone. Absorption starts after a lag, which has a random effect."""

    def drift(t: Any, x: Any, u: Any, p: Any) -> Any:
        lag, ka, cl, volume = p[0]
        absorbed = jnp.where(t < lag, 0, ka * x[0])
        return jnp.array([-absorbed, absorbed - cl * x[1] / volume])

    params = {
        "typical": cdf.Free([0.8, 1, 0.1, 10], lower=0),
        "omega2": cdf.Free([0.3, 0.3, 0.3, 0.3], lower=0),
        "noise": cdf.Free([0.3, 0.1], lower=0),
    }
    model = cdf.Model(
        drift,
        0.0,
        lambda t, x, u, p: x[1] / p[0][3],
        lambda t, x, u, p: p[1][0] ** 2 + (p[1][1] * x[1] / p[0][3]) ** 2,
        cdf.Gaussian([0, 0], 0),
        params,
        jump=_dosed,
        breakpoints=lambda u, p: p[0][0],
    )
    population = cdf.Population(
        model, lambda p, eta, c: (p["typical"] * jnp.exp(eta), p["noise"]), lambda p: p["omega2"]
    )
    return population, _warfarin_records(path, ["cp"])


def censored(path: Path) -> Study:
    """Two compartments from Bauer's tutorial, in which a fifth of the values are below a limit."""
    frame = pd.read_csv(path, skiprows=1)
    frame = frame.assign(
        y=frame.LOGC.clip(lower=LIMIT).where(frame.EVID == 0), dose=frame.AMT.where(frame.EVID == 1)
    )

    def drift(t: Any, x: Any, u: Any, p: Any) -> Any:
        cl, central, q, peripheral = p[0]
        exchange = q * (x[0] / central - x[1] / peripheral)
        return jnp.array([-cl * x[0] / central - exchange, exchange])

    def log_concentration(t: Any, x: Any, u: Any, p: Any) -> jax.Array:
        return jnp.log(x[0] / p[0][1])

    def density(t: Any, x: Any, u: Any, p: Any, y: Any) -> Any:
        mean = log_concentration(t, x, u, p)
        return jnp.where(y <= LIMIT, norm.logcdf(LIMIT, mean, p[1]), norm.logpdf(y, mean, p[1]))

    params = {
        "logs": cdf.Free(np.full(4, 2.0)),
        "omega": cdf.Free.covariance(0.14 * np.eye(4) + 0.01),
        "sigma": cdf.Free(0.2, lower=0),
    }
    model = cdf.Model(
        drift,
        0.0,
        log_concentration,
        lambda t, x, u, p: p[1] ** 2,
        cdf.Gaussian([0, 0], 0),
        params,
        jump=_dosed,
        measurement_log_density=density,
    )
    population = cdf.Population(
        model, lambda p, eta, c: (jnp.exp(p["logs"] + eta), p["sigma"]), lambda p: p["omega"]
    )
    return population, cdf.Data.from_groups(frame, "ID", "TIME", "y", events="dose")

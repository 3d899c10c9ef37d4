"""Prints results for a test to compare. With a number, it first spreads them over so many cores."""

import json
import os
import sys

import jax
import numpy as np

import cdfilter_jax as cdf

jax.config.update("jax_enable_x64", True)
if sys.argv[1:]:
    os.sched_getaffinity = lambda _: range(int(sys.argv[1]))
    cdf.use_all_cores()

from linear import KEY, OSCILLATOR, TS, US, YS, bent, model_of  # noqa: E402  (it starts JAX)

MODEL, DATA, EULER = model_of(OSCILLATOR, bent), cdf.Data(TS, YS, US), cdf.Euler(5)
RECORDS = [cdf.Data(TS[: 3 + i % 5], YS[: 3 + i % 5] + i / 9, US[: 3 + i % 5]) for i in range(70)]
PARTICLES = cdf.ParticleFilter(1001, solver=EULER)


def many(p):
    return cdf.filter(model_of(p, bent), cdf.EKF(solver=EULER), RECORDS).log_likelihood


def sampled(p):
    return cdf.filter(model_of(p, bent), PARTICLES, DATA, key=KEY).log_likelihood


def population():
    level = cdf.Model(
        lambda t, x, u, p: 0 * x,
        0,
        lambda t, x, u, p: x,
        1,
        lambda p: cdf.Gaussian(p["level"], 0),
        {"level": cdf.Free(1.0), "omega": cdf.Free(1.0, lower=0)},
    )
    subjects = [cdf.Data([0, 1], [2.0 * i, 2.5 * i]) for i in range(4)]
    individual = lambda p, eta, _: p | {"level": p["level"] + eta[0]}  # noqa: E731
    return cdf.fit(
        cdf.Population(level, individual, lambda p: p["omega"][None]), cdf.EKF(), subjects
    )


results = [
    jax.value_and_grad(many)(OSCILLATOR),
    jax.value_and_grad(sampled)(OSCILLATOR),
    cdf.filter(MODEL, cdf.EnKF(1000, solver=EULER), DATA, key=KEY).mean,
    [x.mean for x in cdf.filter(MODEL, PARTICLES, RECORDS[:4], key=KEY)],
    population().log_likelihood,
]
split = ["manual" in jax.jit(f).lower(OSCILLATOR).as_text() for f in (many, sampled)]
print(json.dumps([split, np.concatenate([np.ravel(x) for x in jax.tree.leaves(results)]).tolist()]))

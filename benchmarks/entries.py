"""The library's filters and the baseline's, as calls for a contest.

A filter takes a model and data, and returns the means after row 0 and the log-likelihood.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from baseline import Result
from measuring import Call
from problems import Record, model_of, record_of

import cdfilter_jax as cdf

Filter = Callable[[cdf.Model, cdf.Data], Any]


def _library(method: Any, model: cdf.Model, data: cdf.Data) -> Result:
    estimate = cdf.filter(model, method, data, key=jax.random.key(1))
    return estimate.mean[1:], estimate.log_likelihood


def library(method: Any) -> Filter:
    """One of the library's methods."""
    return partial(_library, method)


def means(run: Filter, model: cdf.Model, data: cdf.Data) -> Any:
    """Just the means."""
    return run(model, data)[0]


def gradient(run: Filter, model: cdf.Model, data: cdf.Data) -> Any:
    """The log-likelihood's gradient in all the parameters."""
    return jax.grad(lambda p: run(dataclasses.replace(model, params=p), data)[1])(model.params)


def batch(run: Filter, model: cdf.Model, data: cdf.Data, size: int = 256) -> Any:
    """Many records at once."""
    offsets = np.linspace(-1, 1, size)
    return jax.vmap(lambda x: run(model, cdf.Data(data.ts, data.ys + x, data.us)))(offsets)


def _jitted(run: Filter, name: str, record: Record) -> Call:
    return partial(jax.jit(run), model_of(name), cdf.Data(*record))


def entry(run: Filter, name: str = "tanks", rows: int = 121) -> Callable[[], Call]:
    """The filter on that model's record. Both are arguments, so XLA cannot fold them in."""
    return partial(_jitted, run, name, record_of(name, rows))

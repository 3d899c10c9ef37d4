"""Runs the compiled core of `filter` or `smooth` over many records, as one program."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._compiler import MAX_BYTES, jit_over_devices, map_over_devices
from .._data.checks import is_traced, working_dtype
from .._data.data import Data
from .._data.records import Records, as_records, holds_many
from .._methods.base import Method
from .._methods.refusals import Feature
from .._model.fingerprint import Contents
from .._model.model import Model, present_contents
from .._model.noiseless import marked_if_noiseless
from .._model.population import (
    Population,
    check_effects,
    effect_count,
    has_effects,
    structural_model,
    subject_model,
)
from .._model.prior import check_known_values
from .._solvers.fixed import FixedStepSolver
from .by_record import Estimates
from .calls import check_filter_call, raise_on_row
from .effects.expansion import Subject
from .effects.search import best_modes, find_modes, raise_on_subject
from .results import Estimate

Core = Callable[..., tuple[Estimate, PyTree]]
"""A compiled function of `(model, method, data, key, request, verified)`."""

Models = Model | Population | list[Model] | Mapping[Any, Model]

_SIDE_BY_SIDE = 64


def is_many(model: Any, data: Any) -> bool:
    """Test whether a call needs this module."""
    return holds_many(data) or isinstance(model, Population | list | tuple | Mapping)


def checked_records(model: Any, method: Any, data: Any) -> Records:
    """Check a call on one record or many, with a model, a population, or a model for each."""
    records = as_records(data)
    for own, record in zip(_model_of_each(model, records), records.items, strict=True):
        check_filter_call(structural_model(own), method, record)
    if has_effects(model):
        method._require(Feature.RANDOM_EFFECTS)
    return records


def _model_of_each(model: Any, records: Records) -> list[Any]:
    keys = records.names.keys
    if not isinstance(model, list | tuple | Mapping):
        return [model] * len(keys)
    given = set(model if isinstance(model, Mapping) else range(len(model)))
    if not given >= set(keys) or (not isinstance(model, Mapping) and len(given) != len(keys)):
        raise ValueError(
            f"`model` must be one Model, or hold one for each of the {len(keys)} records, under "
            f"the same keys or indices; got {len(given)}."
        )
    return [model[key] for key in keys]


def map_records(
    core: Callable[..., PyTree],
    model: Models,
    method: Method,
    records: Records,
    key: PRNGKeyArray | None,
    request: Any,
    limit: float = MAX_BYTES,
) -> PyTree:
    """Run a function like a `Core` on each record, and stack its results."""
    batch, shared = records.batch(), isinstance(model, Model)
    verified = isinstance(model, Model) and check_known_values(model)
    models = model if isinstance(model, Model) else _batch_of_models(model, method, records, batch)
    models, contents = marked_if_noiseless(models), present_contents(models)
    arguments = contents, models, shared, method, batch, key, request, verified
    return _over_records(core, *arguments, max_bytes=limit)


def run_many(
    core: Core,
    model: Models,
    method: Method,
    records: Records,
    key: PRNGKeyArray | None,
    request: Any,
    limit: float,
) -> tuple[Estimates, PyTree]:
    """Give the estimates and the core's other results. A known failure raises, and is named."""
    estimate, others = map_records(core, model, method, records, key, request, limit)
    clocks, lengths = [x._clock for x in records.items], tuple(len(x.ys) for x in records.items)
    estimates = Estimates(records.names, estimate, clocks, lengths, not isinstance(model, Model))
    if not is_traced(estimate):
        for index in np.flatnonzero(np.asarray(estimate.status._code))[:1].tolist():
            raise_on_row(estimates._item(index), records.items[index], records.names.label(index))
    return estimates, others


@jit_over_devices
def _over_records(
    core: Core,
    contents: Contents,
    models: Model,
    shared: bool,
    method: Method,
    batch: Data,
    key: PRNGKeyArray | None,
    request: Any,
    verified: bool,
) -> tuple[Estimate, PyTree]:
    own, common = eqx.partition(models, lambda x: eqx.is_array(x) and not shared)
    keys = None if key is None else jax.random.split(key, len(batch.ys))

    def run(inputs: tuple[Model, Data, PRNGKeyArray | None]) -> tuple[Estimate, PyTree]:
        own, record, key = inputs
        return core(eqx.combine(own, common), method, record, key, request, verified)

    # On a CPU, `vmap` would make each record wait for the slowest in error control.
    in_step = isinstance(method.solver, FixedStepSolver) and not method.draws
    side_by_side = _SIDE_BY_SIDE if in_step and len(batch.ys) >= _SIDE_BY_SIDE else 1
    return map_over_devices(run, (own, batch, keys), batch=side_by_side)


def _batch_of_models(model: Any, method: Method, records: Records, batch: Data) -> Model:
    """Make one model whose arrays have a leading axis of records."""
    if isinstance(model, Population):
        check_effects(model, batch.covariates)
        effects = _most_probable_effects(model, method, records, batch)
        return subject_models(present_contents(model), model, batch.covariates, effects)
    parts = [eqx.partition(x, eqx.is_array) for x in _model_of_each(model, records)]
    outlines = [(jax.tree.map(np.shape, arrays), rest) for arrays, rest in parts]
    for index, outline in enumerate(outlines):
        if not eqx.tree_equal(outline, outlines[0]):
            raise ValueError(
                "The models must have the same callables and shapes, and differ only in their "
                f"numbers; that of {records.names.label(index)} differs from the first."
            )
    numpy: Any = jnp if is_traced(parts) else np
    arrays = jax.tree.map(lambda *x: numpy.stack(x), *(arrays for arrays, _ in parts))
    return eqx.combine(jax.device_put(arrays), parts[0][1])


@eqx.filter_jit
def subject_models(
    contents: Contents,
    population: Population,
    covariates: PyTree,
    effects: Float[Array, "subjects k"],
) -> Model:
    """Make each subject's model, as one whose arrays have a leading axis of subjects."""
    return eqx.filter_vmap(lambda *own: subject_model(population, *own))(covariates, effects)


def _most_probable_effects(
    population: Population, method: Method, records: Records, batch: Data
) -> Float[Any, "subjects k"]:
    zeros = np.zeros((len(batch.ys), effect_count(population)), working_dtype())
    if not has_effects(population):
        return zeros
    if is_traced((population, batch)):
        raise TypeError(
            "A Population with random effects cannot be filtered under `jit`, `vmap` or `grad`, "
            "since its effects come from a search. Pass each subject's own model, from "
            "`fit.models` or `population.subject`."
        )
    problem, contents = (
        Subject(marked_if_noiseless(population), method, batch),
        present_contents(population),
    )
    search = partial(find_modes, contents, problem)
    modes = best_modes(search, jax.device_get(search(zeros)))[0]
    raise_on_subject(modes, records)
    return modes.effects

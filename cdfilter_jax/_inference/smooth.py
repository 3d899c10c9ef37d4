"""Smoothing: a filter runs forwards over the record, and then its smoother runs backwards."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._compiler import Seed
from .._methods.base import Method
from .._methods.linear import with_exact_solution
from .._methods.local import adapted, solved_at
from .._methods.smoothers.base import FilterStep
from .._methods.smoothers.line_search import LineSearch, Passes, held_by_bounds
from .._methods.smoothers.relinearised import Nominal
from .._numerics.arrays import all_finite
from .._numerics.moments import Moments
from .._numerics.random import as_seed, split_seed
from .._problem.algebraic import consistent
from .._problem.checks import as_count, as_key, is_traced
from .._problem.data import Data
from .._problem.model import Model
from .._problem.records import holds_many
from .._problem.status import Cause, Status, first_cause, nan_unless, passed, with_cause
from .._problem.system import System, check_known_values
from . import reports
from .by_record import taken
from .calls import Row, in_working_type, key_for, raise_on_row, rows_of, unsolved
from .compiled import compiled
from .jumps import jumped, moments_after
from .limits import MAX_BYTES
from .many import checked_records, is_many, run_many
from .outputs import Keep, Outputs, as_outputs
from .results import Estimate
from .rows import run_filter
from .steps import interval_cause, nan_if_failed


class _Request(NamedTuple):
    outputs: Outputs
    lag: int | None
    iterations: int
    paths: int


def smooth(
    model: Model | Any,
    method: Method,
    data: Data | Any,
    *,
    key: Any = None,
    lag: int | None = None,
    iterations: int = 1,
    paths: int = 0,
    keep: Keep = "cov",
    keep_particles: bool = False,
    max_bytes: float = MAX_BYTES,
) -> Estimate | Any:
    """Estimate the state at each row from the measurements before and after it.

    Args:
        model: as in `filter`. So are `method`, `data`, `key`, `keep`, `keep_particles` and
            `max_bytes`.
        lag: use only this many rows after each row. By default, all of them are used.
        iterations: the passes over the record, for a Gaussian method. Each further one linearises
            the model about the states that the last one found, with a line search.
        paths: how many whole paths to draw from the posterior. They need a `key`, and no `lag`.

    Returns:
        An `Estimate` whose `mean`, `cov`, `std` and `particles` are smoothed, with the `paths`
        `(paths, N, n)`. A particle smoother's `effective_size` counts each row's distinct
        ancestors. The predictions, innovations, `log_likelihood` and `state` are the filter's. Many
        records give `Estimates`.

    Raises:
        FilterError: as in `filter`. Under a transformation, every smoothed row is NaN instead,
            since each depends on all the others.

    Warns:
        CollapseWarning: if the particles' paths go back to too few ancestors.
        ConvergenceWarning: if the passes do not settle, or end held against a bound.

    Examples:
        >>> print(cdf.smooth(model, cdf.EKF(solver=cdf.RK4(4)), data).mean[:, 0])
        [0.8 1.4 1.4]
    """
    records = checked_records(model, method, data)
    request = _Request(
        as_outputs(method, keep, keep_particles, max_bytes, len(records.items)),
        None if lag is None else as_count("lag", lag, 0),
        as_count("iterations", iterations, 1),
        as_count("paths", paths, 0),
    )
    if request.iterations > 1 and not method.linearises:
        raise ValueError(
            f"`iterations` must be 1 for {method.label}, which linearises nothing or iterates "
            "by itself. Iterated smoothing needs EKF, UKF or AugmentedUKF."
        )
    if request.lag is not None and request.lag >= max(len(x.ys) for x in records.items) - 1:
        request = request._replace(lag=None)
    if request.paths and request.lag is not None:
        raise ValueError("`paths` are drawn given the whole record, so leave `lag` out.")
    key = as_key(key, "`smooth` with `paths`") if request.paths else key_for(method, key)
    if is_many(model, data):
        estimates, changes = run_many(_smooth, model, method, records, key, request)
        if (method.draws or changes is not None) and not is_traced(estimates):
            for index, own in enumerate(estimates.values()):
                reports.warn_of_few_ancestors(own.effective_size, records.names.label(index))
                reports.warn_of_divergence(taken(changes, index), records.names.label(index))
        return estimates if holds_many(data) else estimates[0]
    estimate, changes = _smooth(model, method, data, key, request, check_known_values(model))
    if not is_traced(estimate):
        raise_on_row(estimate, data)
        reports.warn_of_few_ancestors(estimate.effective_size)
        reports.warn_of_divergence(changes)
    return estimate


def _backward(
    system: System,
    method: Method,
    data: Data,
    steps: FilterStep,
    nominals: Nominal | None,
    seed: Seed | None,
    request: _Request,
    status: Status,
) -> tuple[PyTree, Status]:
    """Run the backward pass, and give each row's results, path states and effective size.

    With a lag, the loop carries a window: the row as smoothed by 0, 1, … `lag` later rows.
    """
    lag, rows, count = request.lag, rows_of(data), len(data.ys)
    smoother = adapted(system, method).smoother(system, request.paths)
    steps, status = smoother.prepared(steps, status, lag)

    def row_of(tree: PyTree, index: Any) -> PyTree:
        return jax.tree.map(lambda x: x[index], tree)

    def estimate_at(filter_step: FilterStep, row: Row, later: PyTree) -> tuple[PyTree, Array]:
        smoothed = smoother.estimate(filter_step, later if lag is None else row_of(later, -1))
        t, outputs, paths = row.time.rounded, request.outputs, smoothed.paths
        belief, root_code = solved_at(system, method, smoothed.belief, t, row.u)
        valid = smoothed.valid & all_finite(belief.mean, belief.variances)
        if paths is not None:
            paths = jax.vmap(lambda x: consistent(system, t, x, row.u))(paths)
        jump = None if row.event is None else jumped(system, method, belief, t, row.u, row.event)
        after_jump = moments_after(jump, outputs)
        results = outputs.of(belief), after_jump, paths, smoothed.effective_size
        return results, first_cause(passed(root_code), (valid, Cause.SMOOTHED_COV))

    def step(carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (later, solved), (before, after, row_before, row, nominal, seed) = carry, inputs
        interval, solved = with_exact_solution(system, row.interval_from(row_before.time), solved)
        local = adapted(system, method, nominal).smoother(system, request.paths)
        step_back, code = local.backward_step(before, after, interval, seed)
        if lag is None:
            later = step_back(later)
        else:
            fresh, older = (
                smoother.start(before, seed),
                jax.vmap(step_back)(row_of(later, np.s_[:-1])),
            )
            later = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), fresh, older)
        results, own = estimate_at(before, row_before, later)
        code = interval_cause(system, interval, code)
        return (later, solved), (results, jnp.where(code == 0, own, code))

    draws = None if seed is None else split_seed(seed, count)
    final, last_row = row_of((steps, rows), -1)
    later = smoother.start(final, row_of(draws, -1))
    if lag is not None:
        later = jax.tree.map(lambda x: jnp.broadcast_to(x, (lag + 1, *x.shape)), later)
    before, rows_before, draws = row_of((steps, rows, draws), np.s_[:-1])
    after, rows, nominals = row_of((steps, rows, nominals), np.s_[1:])
    inputs = before, after, rows_before, rows, nominals, draws
    solved = None if method.draws else unsolved(system, method.solver, last_row, sampled=False)
    _, earlier = system.fast_path.scan(step, (later, solved), inputs, reverse=True)
    results, codes = jax.tree.map(
        lambda xs, x: jnp.concatenate([xs, x[None]]), earlier, estimate_at(final, last_row, later)
    )
    # The pass runs backwards, so the last bad row is the one at which it went wrong.
    row = (count - 1 - jnp.argmax(codes[::-1] != 0)).astype(np.int32)
    between = (
        (codes[row] != Cause.SMOOTHED_COV.value) & (codes[row] != Cause.NO_ROOT.value)
    ).astype(np.int32)
    return results, with_cause(status, codes[row], row + between)


def _iterate(
    system: System,
    method: Method,
    data: Data,
    first: tuple[PyTree, Status],
    seed: Seed | None,
    request: _Request,
) -> tuple[tuple[PyTree, Status], Passes]:
    """Run the further passes, each about a point on the way to the last one's result."""

    def moments(found: tuple[PyTree, Status]) -> Nominal:
        (mean, cov, *_), after_jump, *_ = found[0]
        here = Moments(mean, cov)
        return here if after_jump is None else Moments(after_jump.mean, after_jump.cov), here

    def next_pass(last: tuple[PyTree, LineSearch], _: None) -> tuple[PyTree, Array]:
        (_, status), search = last
        starts, here = search.point()
        nominals = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), starts), here
        estimate, steps = run_filter(
            system, method, data, None, Outputs(False), for_smoothing=True, nominals=nominals
        )
        status = with_cause(status, estimate.status._code, estimate.status.row)
        found = _backward(system, method, data, steps, nominals, seed, request, status)
        search, change = search.after(moments(found))
        return (found, search), change

    start = first, LineSearch.at(moments(first))
    (found, _), changes = lax.scan(next_pass, start, length=request.iterations - 1)
    return found, Passes(changes, held_by_bounds(system, moments(found)[1]))


@compiled
def _smooth(
    model: Model,
    method: Method,
    data: Data,
    key: PRNGKeyArray | None,
    request: _Request,
    verified: bool,
) -> tuple[Estimate, Passes | None]:
    system, data, outputs = System(model, verified), in_working_type(data), request.outputs
    n, count = system.state_count(), method.sample_size()
    held = 4 * n * count if count else 4 * method.matrix_size(n)
    held += 0 if data.events is None else held // 2
    outputs.check(system, method, data, data.ys.shape[1], held + n * request.paths)
    filter_key = key if method.draws else None
    estimate, steps = run_filter(
        system, method, data, filter_key, outputs._replace(sample=False), for_smoothing=True
    )
    seed = None if key is None else as_seed(key)[::-1] ^ np.uint32(1)  # apart from the filter's
    if iterated := request.iterations > 1:  # the next pass is linearised by whole covariances
        request = request._replace(outputs=outputs._replace(full_cov=True))
    found = _backward(system, method, data, steps, None, seed, request, estimate.status)
    changes = None
    if iterated:
        if estimate.gated is not None:  # every pass must weigh the same measurements
            data = eqx.tree_at(lambda x: x.ys, data, jnp.where(estimate.gated, jnp.nan, data.ys))
        found, changes = _iterate(system, method, data, found, seed, request)
    results, status = found
    (mean, cov, particles, weights), after_jump, paths, size = nan_unless(status.ok, results)
    if iterated and not outputs.full_cov:
        cov, after_jump = jax.tree.map(
            lambda x: jnp.diagonal(x, axis1=1, axis2=2) if x.ndim == 3 else x, (cov, after_jump)
        )
    smoothed = dataclasses.replace(
        estimate,
        mean=mean,
        _cov=cov,
        after_jump=after_jump,
        particles=particles,
        weights=weights,
        paths=None if paths is None else jnp.swapaxes(paths, 0, 1),
        effective_size=size,
        state=nan_if_failed(dataclasses.replace(estimate.state, status=status)),
    )
    return smoothed, changes

"""Maximum likelihood over the `Free` parameters."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from .._methods.base import Method
from .._problem.checks import as_count, as_key, as_switch, check_type, is_traced
from .._problem.data import Data
from .._problem.free import is_free, plain
from .._problem.model import Model
from .._verbs.calls import check_filter_call, key_for
from .._verbs.reports import ConvergenceWarning
from .coordinates import Point
from .objective import LogPrior, Objective
from .result import Fit

if TYPE_CHECKING:
    import optax

_SCATTER = 1.0  # of random starts in z: about a factor e either way


def fit(
    model: Model,
    method: Method,
    data: Data | Sequence[Data],
    *,
    key: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    starts: int | Sequence[PyTree] = 1,
    log_prior: LogPrior | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise the filter's log-likelihood over the `Free` leaves of `model.params`.

    It runs a loop in Python, so it cannot be traced. An interrupt returns the best point so far.

    Args:
        model: the system, whose `Free` values are the start.
        method: the filter.
        data: a record, or a list of independent experiments, which may differ in length.
        key: a random key, for a method that draws or for random starts.
        optimizer: any optax optimiser. It sees each parameter without limits or units, as its
            logarithm or its share of the start. The default is L-BFGS with a line search, or Adam
            for a method that draws.
        steps: the most steps from each start; 500 by default, or 200 for a method that draws.
        starts: how many starts to try, of which all but the model's own are random. Or a list of
            further starts, each shaped like `params`; a dict may name just what differs.
        log_prior: a function of `params`, in their own units, that is added to the log-likelihood.
        progress: show a progress bar.

    Raises:
        FilterError: if the filter fails at a start that you gave.

    Warns:
        ConvergenceWarning: if the best search has not reached a maximum.
    """
    from .attempt import Attempt  # optax takes a second to import

    records: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    _check(model, method, records, optimizer, log_prior)
    steps = as_count("steps", (200 if method.draws else 500) if steps is None else steps, 1)
    objective = Objective(model, method, records, log_prior, key_for(method, key))
    given, scattered = _starts(objective, model.params, starts, key)
    attempts = [Attempt(objective, z) for z in given + scattered]
    hidden = not as_switch("progress", progress)
    with tqdm(
        desc="fit", unit=" steps", postfix="compiling", mininterval=0.5, disable=hidden
    ) as bar:
        for z in given:
            objective.check_start(z)

        def show(number: int, cost: float) -> None:
            start = f"start {number}, " if len(attempts) > 1 else ""
            goal = "log posterior" if log_prior else "log-likelihood"
            bar.set_postfix_str(f"{start}{goal} {-cost:.8g}", refresh=False)
            bar.update()

        interrupted = False
        try:
            for number, attempt in enumerate(attempts, 1):
                attempt.run(optimizer, steps, partial(show, number))
        except KeyboardInterrupt:
            interrupted = True

    result = Fit(model, objective, attempts, records, interrupted=interrupted)
    if not result.converged:
        warnings.warn(f"the fit has not converged: {result.message}", ConvergenceWarning, 2)
    return result


def _check(model: Any, method: Any, records: list[Any], optimizer: Any, log_prior: Any) -> None:
    if not records:
        raise ValueError("`data` must hold at least one experiment; got none.")
    for record in records:
        check_filter_call(model, method, record)
    if is_traced((model, records)):
        raise TypeError(
            "`fit` needs known values, and cannot run under `jit`, `vmap` or `grad`. Give it "
            "`starts`, or call it in a loop: records of one shape do not compile again."
        )
    if all(np.isnan(record.ys).all() for record in records):
        raise ValueError("`data` must hold at least one measurement; got only NaN.")
    if method.has_gate:
        raise ValueError(
            "`method` must have no `gate` or `joint_gate` in a fit, which could raise the "
            "likelihood by dropping values. Filter with the gate first, and set the values in "
            "`gated` to NaN."
        )
    if optimizer is not None:
        check_type("optimizer", optimizer, tuple, "an optax optimiser such as `optax.adam(0.05)`")
    check_type("log_prior", log_prior, Callable | None, "a callable (p), or None")


def _starts(
    objective: Objective, params: PyTree, starts: Any, key: Any
) -> tuple[list[Point], list[Point]]:
    """The starts that were given, and the random ones."""
    origin = np.zeros(len(objective.parameters))
    if isinstance(starts, list | tuple):
        marked = [_marked(params, start, index) for index, start in enumerate(starts)]
        return [origin, *map(objective.coordinates.point, marked)], []
    if (count := as_count("starts", starts, 1)) == 1:
        return [origin], []
    shape = count - 1, len(origin)
    draws = jax.random.normal(as_key(key, "A fit from random `starts`"), shape)
    return [origin], list(_SCATTER * np.asarray(draws, float))


def _marked(params: PyTree, start: PyTree, index: int) -> PyTree:
    """`params`, with the free values of another start."""

    def refill(node: Any, new: Any) -> Any:
        if not is_free(node):
            return node
        new = new if isinstance(new, eqx.Module) else np.asarray(new, float)
        if jax.tree.map(np.shape, new) != jax.tree.map(np.shape, node.value):
            raise ValueError(f"a value has shape {np.shape(new)}, not {np.shape(node.value)}")
        return eqx.tree_at(lambda free: free.value, node, new)

    start = plain(start)
    if isinstance(params, dict) and isinstance(start, dict):
        start = plain(params) | start
    try:
        return jax.tree.map(refill, params, start, is_leaf=is_free)
    except (ValueError, TypeError) as error:
        raise ValueError(f"`starts[{index}]` must be shaped like `params`: {error}") from None

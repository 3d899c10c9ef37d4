"""How a run ended, and the error that a call outside `jit` raises for it."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._data.checks import working_dtype
from .._numerics.arrays import Flag, all_finite

Code = Int[Array, ""]


class Cause(enum.IntEnum):
    """The ways in which a row can fail."""

    NONE = 0
    PRIOR = 1
    TIME = 2
    INPUT = 3
    DYNAMICS = 4
    STEP_SIZE = 5
    PREDICTED_COV = 6
    INFINITE_Y = 7
    MEASUREMENT = 8
    MEASUREMENT_COV = 9
    NO_DENSITY = 10
    EXACT_SENSOR = 11
    UPDATED_COV = 12
    UNSTABLE = 13
    ANALYSIS = 14
    CORRELATED = 15
    LOG_DENSITY = 16
    SMOOTHED_COV = 17
    BREAKPOINTS = 18
    JACOBIAN = 19
    PRECISION = 20
    EVENT = 21
    JUMP = 22
    MEASUREMENT_SAMPLE = 23
    NO_MODE = 24
    EXPONENTIAL = 25
    QUATERNION = 26
    OUTSIDE_HISTORY = 27
    NO_ROOT = 28
    HIGH_INDEX = 29
    ROOT_LOST = 30
    INFEASIBLE = 31
    WINDOW = 32
    CONSTRAINTS = 33
    QUADRATURE = 34
    PARALLEL = 35
    TRANSITION = 36
    TRANSITION_COV = 37
    RANDOM_STEP = 38
    PRIOR_SAMPLE = 39
    RATE = 40
    RATE_OR_STEP_SIZE = 41
    TOO_MANY_EVENTS = 42
    COUNT_TOO_LARGE = 43
    NO_EQUILIBRIUM = 44
    NOT_STATIONARY = 45
    REPLACED = 46
    CHAIN = 47
    NO_STATIONARY_MODES = 48
    TOO_MANY_SWITCHES = 49
    IMPOSSIBLE = 50


_BETWEEN_ROWS = (
    Cause.TIME,
    Cause.DYNAMICS,
    Cause.STEP_SIZE,
    Cause.PREDICTED_COV,
    Cause.UNSTABLE,
    Cause.BREAKPOINTS,
    Cause.JACOBIAN,
    Cause.EXPONENTIAL,
    Cause.ROOT_LOST,
    Cause.TRANSITION,
    Cause.TRANSITION_COV,
    Cause.RANDOM_STEP,
    Cause.RATE,
    Cause.RATE_OR_STEP_SIZE,
    Cause.TOO_MANY_EVENTS,
    Cause.COUNT_TOO_LARGE,
    Cause.TOO_MANY_SWITCHES,
)
_DOMAIN = "If the model takes a root or a logarithm of a state, give the Model `bounds`."
_STIFF = "If it is stiff, use `Adaptive(stiff=True)`; if it is just fast, more steps or no solver."
_FORM = "use `square_root=True`{or_float64}"
_NO_DERIVATIVE = (
    "`norm` and `sqrt` have no derivative at zero: start the mean just off that point, or use "
    "`UKF`, which does without it."
)
_OWN_RULE = "A `linearise` of your own must also take a singular covariance."
_NEGATIVE_RATE = (
    "A Gaussian filter and a diffusion also see fractions, at which x (x - 1) is negative: write "
    "`x * jnp.maximum(x - 1, 0)`."
)
_MESSAGES = {
    Cause.PRIOR: "`prior` is not finite, or its covariance is not symmetric and positive "
    "semidefinite, {where}.\nCheck the parameters that it is built from.",
    Cause.TIME: "time falls or is not finite{or_coarse} {where}.\nSort the rows by time. "
    "Build a `Data` of Unix times outside `jit`, and give `predict` a `dt`.",
    Cause.INPUT: "an input is not finite {where}.\nFill the gaps in the inputs.",
    Cause.DYNAMICS: "the state became NaN or infinite {where}, in `drift` or `diffusion`.\n"
    f"{_DOMAIN} {_STIFF} {_OWN_RULE}",
    Cause.UNSTABLE: "the steps are too long for `drift`, and the state blew up {where}.\n" + _STIFF,
    Cause.STEP_SIZE: "the solver could not reach its accuracy {where}.\nIf the model is stiff or "
    "the gap is long, use `Adaptive(stiff=True)`, with a larger `max_steps` if need be. Check "
    "that the times are in the model's unit. " + _DOMAIN,
    Cause.PREDICTED_COV: "the predicted covariance is not positive semidefinite {where}.\nWith "
    f"fixed steps, the model may be too fast for them. {_STIFF} Otherwise, {_FORM}.",
    Cause.INFINITE_Y: "a measurement is infinite {where}.\nMark it as missing, with NaN.",
    Cause.MEASUREMENT: "`measurement` or its Jacobian is NaN or infinite {where}.\n"
    f"{_DOMAIN} {_NO_DERIVATIVE} {_OWN_RULE}",
    Cause.MEASUREMENT_COV: "`measurement_cov` is not finite, symmetric and positive semidefinite "
    "{where}.\nIt is a variance: check the values that it is built from.",
    Cause.NO_DENSITY: "the measurement has no finite likelihood {where}.\nEither an exact sensor "
    "measures what is already certain, so `measurement_cov` must be larger, or the value is "
    "too far out for the float type, and `gate` would drop it. A density of the model's own may "
    "be zero at every particle. If the variances differ greatly, "
    f"{_FORM}.",
    Cause.EXACT_SENSOR: "`measurement_cov` is singular {where}, so no particle can match the "
    "measurement.\nGive the sensor some noise, or use a Kalman filter.",
    Cause.UPDATED_COV: "the updated covariance is not positive semidefinite {where}.\nWith "
    "fixed steps, take more steps, or leave `solver` out. If the "
    f"variances differ greatly, {_FORM}. With sigma points, keep `beta` at least `alpha`².",
    Cause.ANALYSIS: "the ensemble's analysis broke down {where}.\nWith `localization`, or more "
    "channels than members, no sensor may be exact or far more precise than the ensemble's "
    "prediction. Raise `measurement_cov`{or_use_float64}. Check `inflation` too.",
    Cause.CORRELATED: "`measurement_cov` is not diagonal {where}, as `localization` needs.\n"
    "Give just the variances, or leave `localization` out.",
    Cause.LOG_DENSITY: "`measurement_log_density` is NaN or +∞ at some particle {where}.\nIf a "
    "channel is missing there, return one value for each channel. " + _DOMAIN,
    Cause.SMOOTHED_COV: "the smoothed covariance is not positive semidefinite, or is lost in "
    "rounding, {where}.\nWith fixed steps, take more, or `RK4`. With a wide prior, narrow it. In "
    f"either case you can also {_FORM}. With an exact sensor, give the states some noise.",
    Cause.BREAKPOINTS: "`breakpoints` is NaN {where}.\nCheck the parameters and inputs that it is "
    "built from. For a switch that never comes, give infinity.",
    Cause.JACOBIAN: "the Jacobian of `drift` is NaN or infinite at the mean {where}, though the "
    f"drift itself is finite.\n{_NO_DERIVATIVE} {_DOMAIN}",
    Cause.PRECISION: "rounding has swamped the covariance {where}: the measurement is far more "
    "precise than the states that it combines.\nNarrow the prior{or_use_float64}. A Gaussian "
    "filter can also take `square_root=True`.",
    Cause.EVENT: "an event is partly missing or infinite {where}.\nGive every entry of an event, "
    "or make them all NaN where there is none.",
    Cause.JUMP: "`jump` gives no finite state with a valid covariance {where}.\n"
    f"{_DOMAIN} {_OWN_RULE}",
    Cause.MEASUREMENT_SAMPLE: "`measurement_sample` is NaN or infinite {where}.\n" + _DOMAIN,
    Cause.NO_MODE: "the update found no most probable state under `measurement_log_density` "
    "{where}.\nThe measurement may be impossible, such as a negative count, or the density zero or "
    "NaN at the prediction. Give the Model `bounds`, or use `ParticleFilter`. If a channel is "
    "missing there, return one value for each channel.",
    Cause.IMPOSSIBLE: "the measurement is impossible {where}.\nThe state is certain to lie on a "
    "bound, or all its particles do, and the model's own density is zero there. Add a background "
    "rate to a count's mean, or give the state some noise.",
    Cause.QUADRATURE: "the update cannot integrate `measurement_log_density` accurately {where}.\n"
    "If the density jumps, as at the limit of a uniform one, it has a value but no derivative: "
    "soften the edge, as with `log_ndtr`, or give the Model `bounds`. If it has many peaks, or "
    "`measurement` does not say which states it reads, use `ParticleFilter`.",
    Cause.PARALLEL: "the scan over all the rows has lost its accuracy {where}.\nIt cannot take an "
    "exact sensor of a state without noise, a state that grows without noise, variances that "
    "differ very greatly, or a mean so large that its rounding matters. Leave `parallel` "
    "out{or_use_float64}.",
    Cause.EXPONENTIAL: "rounding has swamped the linear model's solution {where}: the gap holds "
    "too many of its periods or fastest time constants.\nCheck the units of time. Leave out the "
    "fastest states{or_use_float64}.",
    Cause.NO_ROOT: "`algebraic` has no root near the last one {where}, at the mean or at a sigma "
    "point or sample.\nGive the prior a better first guess, and `bounds` that keep the other "
    "states where there is a root. The root must lie within its own bounds.",
    Cause.HIGH_INDEX: "`algebraic` does not determine the algebraic states {where}: its Jacobian "
    "with respect to them is singular.\nIf they do not all appear in it, its index is above 1: "
    "differentiate it until they do. Otherwise, start from another guess.",
    Cause.ROOT_LOST: "the solver stopped {where}: `algebraic` has no root on the way, or else the "
    f"model is not finite or is too fast.\n{_DOMAIN} {_STIFF}",
    Cause.INFEASIBLE: "the window is infeasible {where}: no path that the prior and the process "
    "noise allow keeps the `bounds` and `constraints`.\nCheck that they agree with each other, "
    "and widen the prior or the diffusion.",
    Cause.WINDOW: "the search for the window's most probable path did not converge {where}.\nThe "
    "model and its `constraints` must be smooth and finite up to the `bounds`, and a little "
    "beyond. Try a shorter `horizon`, a narrower prior or `gate`.",
    Cause.CONSTRAINTS: "`constraints` or its Jacobian is NaN or infinite {where}.\n"
    f"{_DOMAIN} Square a distance, whose root has no derivative at zero.",
    Cause.QUATERNION: "a quaternion has length zero in `prior`, or has finite `bounds`, {where}.\n"
    "For no rotation, give (1, 0, 0, 0).",
    Cause.OUTSIDE_HISTORY: "the measurement's `t` lies outside the state's history {where}.\nIt "
    "must be from `state.earliest` to `state.t`. Give `init` a longer `history`, or `predict` "
    "first.",
    Cause.TRANSITION: "`transition` or its Jacobian is NaN or infinite {where}.\n"
    f"{_DOMAIN} {_NO_DERIVATIVE} {_OWN_RULE}",
    Cause.TRANSITION_COV: "the `cov` of `Discrete` is not finite, symmetric and positive "
    "semidefinite {where}.\nIt is a variance: check the values that it is built from.",
    Cause.RANDOM_STEP: "the `sample` of `RandomStep` is NaN or infinite {where}.\n" + _DOMAIN,
    Cause.PRIOR_SAMPLE: "`prior_sample` is NaN or infinite {where}.\nCheck the parameters that it "
    "is built from.",
    Cause.RATE: "a reaction's rate is negative, NaN or infinite {where}.\n"
    f"{_NEGATIVE_RATE} With fixed steps, the reactions may be too fast for them.",
    Cause.RATE_OR_STEP_SIZE: "the solver stopped {where}: a reaction's rate turns negative on the "
    f"way, or else the reactions are too fast.\n{_NEGATIVE_RATE} {_STIFF}",
    Cause.TOO_MANY_EVENTS: "exact simulation needs more than `max_events` reactions {where}.\nUse "
    '`solver=Euler(steps)`, or `noise="diffusion"`. Or raise the `max_events` of `Reactions`.',
    Cause.COUNT_TOO_LARGE: "a count is too large for the float type to hold it whole {where}.\n"
    'Use `noise="diffusion"`{or_float64}. float32 counts to 2²⁴, and float64 to 2⁵³.',
    Cause.CHAIN: "the modes' `transition` or `initial` has probabilities that are negative or do "
    "not sum to 1, or their `rates` are negative or not finite, {where}.\nEach row of `transition` "
    "holds the probabilities of going from one mode.",
    Cause.NO_STATIONARY_MODES: "the chain of modes has no unique stationary distribution {where}, "
    "since no mode can be reached from all the others.\nGive `Switching` its `initial`.",
    Cause.TOO_MANY_SWITCHES: "a drawn path switches its mode over 1000 times {where}.\nCheck the "
    "units of `rates`, or add rows without measurements.",
    Cause.REPLACED: "the mean or `cov` that was given to `replace` is not finite, or not symmetric "
    "and positive semidefinite, {where}.\nCheck the values that it is built from.",
    Cause.NO_EQUILIBRIUM: "the `Stationary` prior found no single equilibrium near its guess "
    "{where}.\nA random walk, an integrator or a conserved sum has none: give a `Gaussian`. "
    "Otherwise try another guess, at which the model has a finite Jacobian.",
    Cause.NOT_STATIONARY: "the equilibrium of the `Stationary` prior is unstable {where}, or "
    "decays too slowly to tell.\nKeep the parameters where the model is stable, try another guess, "
    "or give a `Gaussian`{or_use_float64}.",
}


def _message(cause: Cause, where: str) -> str:
    """State the cause and its cures, of which float64 is one only while it is off."""
    single = working_dtype() == np.float32
    return _MESSAGES[cause].format(
        where=where,
        or_float64=" or float64" * single,
        or_use_float64=", or use float64" * single,
        or_coarse=", or is too coarse in float32," * single,
    )


class FilterError(ArithmeticError):
    """A numerical failure in a call outside `jit`. Its message names the cause and what to try.

    Attributes:
        row: the first bad row, counted from 0.
        time: that row's time.

    Examples:
        An exact sensor cannot measure two different values at one time.

        >>> import dataclasses
        >>> exact = dataclasses.replace(model, measurement_cov=0.0)
        >>> try:
        ...     cdf.filter(exact, cdf.EKF(), cdf.Data([0, 0, 1], [1.0, 2.0, 2.0]))
        ... except cdf.FilterError as error:
        ...     print(error.row)
        1
    """

    def __init__(self, message: str, row: int, time: float) -> None:
        super().__init__(message, row, time)
        self.row, self.time = row, time

    def __str__(self) -> str:
        return self.args[0]


def first_cause(*checks: tuple[Flag, Cause | Code]) -> Code:
    """Give the cause of the first check that does not hold, or zero."""
    code = jnp.zeros((), np.int32)
    for holds, cause in reversed(checks):
        code = jnp.where(holds, code, np.int32(cause) if isinstance(cause, Cause) else cause)
    return code


def passed(code: Code) -> tuple[Flag, Code]:
    """Turn an earlier result into a check for `first_cause`."""
    return code == 0, code


@final
@jax.tree_util.register_dataclass  # flattened in C++, which an online step notices
@dataclass(frozen=True, eq=False)
class Status:
    """The outcome of a run. Under `jit`, `vmap` or `grad` nothing can raise, so look here.

    Attributes:
        row: the first bad row, or -1. The results from that row on are NaN.

    Examples:
        >>> status = cdf.filter(model, cdf.EKF(), data).status
        >>> print(status.ok, status.row, status.message)
        True -1 ok
    """

    _code: Int[Array, "*batch"]
    row: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True if no row failed."""
        return self._code == 0

    @property
    def message(self) -> str:
        """The cause and what to try, for the first failed run of a batch. Not for traced code."""
        codes, rows = np.ravel(self._code), np.ravel(self.row)
        run = np.argmax(codes != 0)
        where = f"at row {rows[run]}" + (f" of run {run}" if np.ndim(self.row) else "")
        return _message(Cause(codes[run]), where) if codes[run] else "ok"


def success() -> Status:
    """Make the status of a run in which nothing has failed yet."""
    return Status(jnp.zeros((), np.int32), jnp.full((), -1, np.int32))


def with_cause(status: Status, code: Code, row: Int[Array, ""]) -> Status:
    """Update the status after a step that ended with `code`. An earlier failure stands."""
    fails = status.ok & (code != 0)
    return Status(jnp.where(fails, code, status._code), jnp.where(fails, row, status.row))


def nan_unless(ok: Flag, results: PyTree) -> PyTree:
    """Make the floats NaN unless `ok`. It multiplies, so their derivatives are NaN as well."""
    return jax.tree.map(
        lambda x: x * jnp.where(ok, 1, jnp.nan).astype(x.dtype) if eqx.is_inexact_array(x) else x,
        results,
    )


def nan_from_failure(status: Status, rows: PyTree) -> PyTree:
    """Make the results NaN from the first bad row on."""
    indices = jnp.arange(len(jax.tree.leaves(rows)[0]), dtype=np.int32)
    return jax.vmap(nan_unless)(status.ok | (indices < status.row), rows)


def raise_on_failure(
    status: Status, context: Callable[[int], tuple[float, float, str]], record: str | None = None
) -> None:
    """Raise if a known status is bad. `context(row)` gives the row's two times, and details."""
    cause = Cause(int(status._code))
    if cause:
        row = int(status.row)
        before, time, details = context(row)
        where = f"at row {row} (t = {time:.12g})"
        if cause in _BETWEEN_ROWS:
            rows = f"between rows {row - 1} and {row}" if row else "before row 0"
            where = f"{rows} (t = {before:.12g} to {time:.12g})"
        where += "" if record is None else f" of {record}"
        raise FilterError(_message(cause, where) + details, row, time)


def finite_inputs(*inputs: PyTree) -> tuple[Flag, Cause]:
    """Make the check that the inputs are finite."""
    leaves = jax.tree.leaves(inputs)
    return all_finite(*leaves) if leaves else jnp.array(True), Cause.INPUT

"""Checks and conversions of arguments.

Shapes are always checked. Values are checked where they are known; a traced value that turns out
to be wrong is caught by the status instead.
"""

import datetime
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Shaped

from .._numerics.rounding import eigenvalue_tolerance

Numbers = Shaped[Array | np.ndarray, "..."]


def working_dtype() -> np.dtype:
    """JAX's default float type."""
    return np.dtype(jnp.result_type(float))


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Let another library's code mix types and ranks, which a user's strict rules would forbid."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def describe(value: Any) -> str:
    """A short account of a value, for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {tuple(value.shape)} and type {value.dtype}"
    if isinstance(value, type):
        return f"the class {value.__name__} itself, not an instance"
    text = repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def check_has_no_unit(name: str, value: Any) -> None:
    """Refuse datetimes and durations, which NumPy would count in a unit of its own choice."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") or isinstance(value, datetime.date | datetime.timedelta):
        raise TypeError(
            f"`{name}` must hold real numbers, in the model's unit of time; got datetimes or "
            'durations. Divide a duration by that unit, as in `dt / np.timedelta64(1, "h")`. For a '
            "record, use `Data.from_frame` with a `time_unit`."
        )


def fits_integer_type(value: Any) -> bool:
    """Whether JAX can hold these whole numbers, which unless asked it does in 32 bits."""
    array = np.asarray(value)
    if array.dtype == object:
        return False
    return bool((array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) == array).all())


def _unmasked(value: Any) -> Any:
    """NaN in place of each masked entry, at any depth of lists."""
    if isinstance(value, list | tuple):
        plain = set(map(type, value)) <= {float, int}
        return value if plain else [_unmasked(item) for item in value]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf" and value.mask.any():
        return np.where(value.mask, np.nan, value.data)
    return value


def is_table(value: Any) -> bool:
    """Test whether a sequence spells out one array, as `[1, 2]` and `[[1, 2], [3, 4]]` do."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields") or not value:
        return False
    return all(
        x is None or np.isscalar(x) or (isinstance(value, list) and is_table(x)) for x in value
    ) and any(x is not None for x in value)


def as_numbers(name: str, value: Any) -> Numbers:
    """Real numbers as an array: NumPy's at full precision if they are known, else JAX's."""
    try:
        array = jnp.asarray(_unmasked(value)) if is_traced(value) else np.array(_unmasked(value))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of numbers; got {describe(value)}."
        ) from error
    check_has_no_unit(name, array.ravel()[0] if array.dtype == object and array.size else array)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"`{name}` must hold real numbers; got {describe(value)}.")
    return array


def as_floats(name: str, array: Numbers) -> Float[Array, "..."]:
    """An array in the working type, which must be able to hold its values."""
    dtype = working_dtype()
    if isinstance(array, np.ndarray):
        too_large = np.isfinite(array) & (np.abs(array) > np.finfo(dtype).max)
        refuse(name, array, too_large, f"within the range of {dtype}")
    with jax.ensure_compile_time_eval():  # known values stay known under `jit`
        return jnp.asarray(array, dtype)


def refuse(name: str, array: Numbers, bad: Bool[np.ndarray, "..."], need: str) -> None:
    """Raise at the first entry that `bad` marks."""
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        place = f" in row {index[0]}" if index else ""
        raise ValueError(f"`{name}` must be {need}; got {array[index]}{place}.")


def check_finite(name: str, array: Numbers) -> None:
    """Refuse a known NaN or infinity."""
    if isinstance(array, np.ndarray):
        refuse(name, array, ~np.isfinite(array), "finite")


def as_covariance(name: str, value: Any) -> Float[Array, "..."]:
    """A variance, a vector of variances, or a symmetric positive semidefinite matrix."""
    cov = as_numbers(name, value)
    if cov.ndim > 2 or cov.size == 0 or (cov.ndim == 2 and cov.shape[0] != cov.shape[1]):
        raise ValueError(
            f"`{name}` must be a scalar, a vector or a square matrix; got shape {cov.shape}."
        )
    if isinstance(cov, np.ndarray):
        check_covariance(name, cov)
    return as_floats(name, cov)


def check_covariance(name: str, cov: Float[np.ndarray, "..."]) -> None:
    """Refuse known values that no covariance has."""
    check_finite(name, cov)
    variances = np.diag(cov) if cov.ndim == 2 else cov
    refuse(name, variances, variances < 0, "free of negative variances")
    if cov.ndim == 2:
        _check_correlations(name, cov.astype(float))


def _check_correlations(name: str, cov: Float[np.ndarray, "n n"]) -> None:
    std = np.sqrt(np.diag(cov))
    scale, tolerance = np.outer(std, std), eigenvalue_tolerance(working_dtype())
    lopsided = np.abs(cov - cov.T) > tolerance * scale
    if lopsided.any():
        i, j = np.argwhere(lopsided)[0]
        raise ValueError(
            f"`{name}` must be symmetric; got {cov[i, j]} at [{i}, {j}] and {cov[j, i]} at "
            f"[{j}, {i}]. If it is a factor L, pass L @ L.T."
        )
    correlations = cov / np.where(scale > 0, scale, 1)
    if cov[scale == 0].any() or np.linalg.eigvalsh(correlations)[0] < -tolerance:
        raise ValueError(
            f"`{name}` must be positive semidefinite; got a matrix with the eigenvalue "
            f"{np.linalg.eigvalsh(cov)[0]:.3g}."
        )


def check_fits(name: str, shape: tuple[int, ...], size: int, items: str) -> None:
    """Refuse a covariance that is neither a scalar nor of `size` rows."""
    if shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({size},) or ({size}, {size}), to match "
            f"the {items}; got shape {shape}."
        )


def check_type(name: str, value: Any, kind: Any, need: str) -> None:
    """Refuse a value that is not an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {need}; got {describe(value)}.")


def check_choice(name: str, value: Any, *choices: str) -> None:
    """Refuse anything but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        need = " or ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be {need}; got {describe(value)}.")


def as_switch(name: str, value: Any) -> bool:
    """True or False."""
    check_type(name, value, bool | np.bool_, "True or False")
    return bool(value)


def as_names(name: str, names: Any) -> tuple[str, ...] | None:
    """Distinct strings, or None."""
    if names is None:
        return None
    if isinstance(names, str):
        return (names,)
    check_type(name, names, Iterable, "a list of strings")
    names = tuple(names)
    for item in names:
        check_type(name, item, str, "a list of strings")
    if repeated := [item for item, count in Counter(names).items() if count > 1]:
        raise ValueError(f"`{name}` must be distinct; got {repeated[0]!r} more than once.")
    return names


def as_indices(name: str, value: Any, of: str) -> tuple[int, ...]:
    """One whole number or several, which are the indices `of` something."""
    indices = np.ravel(value).tolist()
    if any(isinstance(x, bool) or not isinstance(x, numbers.Integral) for x in indices):
        raise TypeError(f"`{name}` must be the indices of {of}; got {describe(value)}.")
    return tuple(map(int, indices))


def as_count(name: str, value: Any, least: int) -> int:
    """A whole number that is known before tracing."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer; got {describe(value)}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)


def as_setting(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number between `low` and `high` that is known before tracing."""
    check_has_no_unit(name, value)
    check_type(name, value, numbers.Real, "a Python number")
    if not (math.isfinite(value) and low <= value <= high):
        raise ValueError(f"`{name}` must be finite and lie in [{low}, {high}]; got {value}.")
    return float(value)


def as_probability(name: str, value: Any) -> float:
    """A known number strictly between 0 and 1."""
    if not 0 < as_setting(name, value) < 1:
        raise ValueError(f"`{name}` must be a probability between 0 and 1; got {value}.")
    return float(value)


def as_key(key: Any, user: str) -> PRNGKeyArray:
    """One typed random key, from a typed or a raw one."""
    need = f"{user} draws random numbers and needs one `key`, such as `jax.random.key(0)`"
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
    raise TypeError(f"{need}; got {describe(key)}.")


def in_working_type(tree: PyTree) -> PyTree:
    """Cast floats that were made before `jax_enable_x64` was changed."""
    dtype = working_dtype()
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)

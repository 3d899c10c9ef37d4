"""A filter's state in a file. docs/online.md describes the format."""

import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from .._methods.base import Method
from .._problem.checks import check_type, is_traced, working_dtype
from .._problem.model import Model
from .._problem.status import Status
from .._problem.time import Time
from .calls import check_filter, check_state
from .state import State
from .steps import belief_shapes

_FORMAT = "cdfilter_jax state"
_VERSION = 2
_STORED_AS = {"L": "loadings", "D": "weights"}
"""The fields of a belief that have other names in the file."""

_Arrays = dict[str, Shaped[np.ndarray, "..."]]


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write a filter's state, its random key included, to a NumPy `.npz` file.

    A draft is written beside the file and renamed, so a crash leaves the old state or the new one,
    whole. A kill can leave the draft, `.<name>.<random>.tmp`, which is safe to delete.

    Args:
        path: the file, in a folder that exists. No suffix is added.
        state: a `State`, or a batch of them, outside any JAX transformation.

    Raises:
        ValueError: if the state has failed, so that it cannot replace a good one.

    Examples:
        >>> cdf.save_state("filter.npz", cdf.filter(model, cdf.EKF(), data).state)
    """
    check_type("path", path, str | os.PathLike, "a file's path")
    check_state(state)
    if is_traced(state):
        raise TypeError("`state` must be known; call `save_state` outside `jit`, `vmap` or `grad`.")
    if not np.all(state.status.ok):
        raise ValueError(f"`state` has failed, and is not saved: {state.status.message}")
    arrays: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "method": state._method}
    arrays |= {"t": state._time.rounded, "t_remainder": state._time.remainder, "row": state._row}
    belief: Any = state._belief
    arrays |= {_STORED_AS.get(name, name): value for name, value in belief._asdict().items()}
    if state._seed is not None:
        arrays["seed"] = state._seed
    _replace(Path(path).resolve(), {name: np.asarray(value) for name, value in arrays.items()})


def _replace(path: Path, arrays: dict[str, Any]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`path` must be in a folder that exists; got {path}.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load_state(path: str | os.PathLike[str], model: Model, method: Method) -> State:
    """Read a state that `save_state` wrote, in this release or an earlier one.

    Args:
        path: the file.
        model: the system. It is not stored, so its parameters may have changed.
        method: the filter that made the state. Its solver may have changed.

    Returns:
        A `State` that goes on with exactly the numbers of an unbroken run, random draws included.

    Raises:
        ValueError: if the file is cut off or altered, comes from a newer release, belongs to
            another method, form, count or number of states, or holds float64 while the work is in
            float32.

    Examples:
        >>> cdf.save_state("filter.npz", cdf.filter(model, cdf.EKF(), data).state)
        >>> print(cdf.load_state("filter.npz", model, cdf.EKF()).mean)
        [1.4]
    """
    check_type("path", path, str | os.PathLike, "a file's path")
    check_filter(model, method)
    arrays, dtype = _read(path), working_dtype()

    def take(name: str, shape: tuple[int, ...], kind: Any) -> Array:
        if name not in arrays:
            raise ValueError(f"{path} is damaged: it has no {name!r}.")
        array, needed = arrays[name], arrays.get("row", arrays[name]).shape + shape
        if array.shape != needed:
            raise ValueError(
                f"{path} belongs to another model or count: its {name!r} has shape {array.shape}, "
                f"and this {method.label} needs {needed}."
            )
        impossible = array == -np.inf if name == "log_weights" else False
        if array.dtype.kind != np.dtype(kind).kind or not (np.isfinite(array) | impossible).all():
            raise ValueError(f"{path} is damaged: its {name!r} is not finite {np.dtype(kind)}.")
        if array.dtype.itemsize > np.dtype(kind).itemsize:
            raise ValueError(
                f"{path} holds {array.dtype}, which {np.dtype(kind)} would round. "
                "Turn on `jax_enable_x64` first."
            )
        return jnp.asarray(array, kind)

    if str(arrays.get("method")) != method.label:
        raise ValueError(
            f"{path} holds the state of {arrays.get('method')}; `method` is {method.label}."
        )
    row, shapes = take("row", (), np.int32), belief_shapes(model, method)
    fields = shapes._asdict().items()
    belief = {name: take(_STORED_AS.get(name, name), x.shape, dtype) for name, x in fields}
    return State(
        _time=Time(take("t", (), dtype), take("t_remainder", (), dtype)),
        _belief=type(shapes)(**belief),
        _row=row,
        _seed=take("seed", (2,), np.uint32) if method.draws else None,
        status=Status(jnp.zeros_like(row), jnp.full_like(row, -1)),
        _method=method.label,
    )


def _read(path: str | os.PathLike[str]) -> _Arrays:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                intact = archive.testzip() is None
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False)) if intact else None
        except Exception:  # what zipfile and NumPy raise depends on where the damage lies
            arrays = None
    if arrays is None:
        raise ValueError(f"{path} is cut off or damaged, or is not a file from `save_state`.")
    if str(arrays.get("format")) != _FORMAT:
        raise ValueError(f"{path} is not a file from `save_state`; it holds {list(arrays)}.")
    if str(arrays.get("version")) not in map(str, range(1, _VERSION + 1)):
        raise ValueError(
            f"{path} has format version {arrays.get('version')}, and this release reads up to "
            f"{_VERSION}. Upgrade cdfilter_jax."
        )
    if "members" in arrays and "cov" in arrays:  # version 1 held an ensemble's whole covariance
        arrays["variances"] = np.diagonal(arrays.pop("cov"), axis1=-2, axis2=-1)
    return arrays

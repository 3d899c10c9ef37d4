"""Compiles `by_hand.c` for this machine, and calls it."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float
from problems import Record


def compiled(name: str, record: Record) -> Callable[[], Float[np.ndarray, "rows 6"]]:
    """A call of the C function of that name, which returns the means."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_suffix(".c"), Path(folder) / "by_hand.so"
        flags = "-O3", "-march=native", "-ffast-math", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", target, "-lm"], check=True)
        function = getattr(ctypes.CDLL(str(target)), name)
    ys, us = (np.ascontiguousarray(x, float) for x in record[1:])
    means = np.empty((len(ys) - 1, 6))

    def call() -> Float[np.ndarray, "rows 6"]:
        function(len(ys), ys.ctypes, us.ctypes, means.ctypes)
        return means

    return call

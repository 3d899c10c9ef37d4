"""The time column of a frame, kept so that results can be given back on the same clock."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped, UInt32

Stamps = Shaped[np.ndarray, " N"]
"""NumPy datetimes, in UTC if they have a zone, or durations."""

UNITS = {"ns": "ns", "us": "us", "ms": "ms", "s": "s", "min": "m", "h": "h", "d": "D"}

_SECOND = 10**18
_ATTOSECONDS = {
    **{unit: 1000**power for power, unit in enumerate(["as", "fs", "ps", "ns", "us", "ms", "s"])},
    **{"m": 60 * _SECOND, "h": 3600 * _SECOND, "D": 86_400 * _SECOND, "W": 604_800 * _SECOND},
}


def _counted(stamps: Any) -> tuple[Any, int]:
    """Stamps as whole numbers of ticks, and a tick's length in attoseconds."""
    if np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        stamps = stamps.astype(f"{stamps.dtype.kind}8[D]")
    unit, multiple = np.datetime_data(stamps.dtype)
    return stamps.astype(np.int64), multiple * _ATTOSECONDS[unit]


def elapsed(stamps: Stamps, origin: Any, unit: str) -> Float[np.ndarray, " N"]:
    """The time since `origin`, as numbers. NumPy's own difference wraps after 292 years of ns."""
    (counts, tick), (start, start_tick) = _counted(stamps), _counted(origin)
    common = math.gcd(tick, start_tick, _ATTOSECONDS[UNITS[unit]])
    factor, offset = tick // common, int(start) * start_tick // common
    if (int(np.abs(counts).max()) + 1) * factor + abs(offset) >= 2**63:
        counts = counts.astype(object)  # Python's integers have no limit
    return ((counts * factor - offset) / (_ATTOSECONDS[UNITS[unit]] // common)).astype(float)


@final
class Clock(eqx.Module):
    """Where the times came from. The stamps are a leaf, so that new dates do not compile again.

    Attributes:
        name: the column's name.
        library: the frame's library, if there was a frame.
        indexed: whether the column was a pandas index.
        unit, zone: what one unit of t lasts, and the time zone, if the column held stamps.
    """

    name: Any = eqx.field(static=True, default="time")
    library: str | None = eqx.field(static=True, default=None)
    indexed: bool = eqx.field(static=True, default=False)
    unit: str | None = eqx.field(static=True, default=None)
    zone: str | None = eqx.field(static=True, default=None)
    _kind: str = eqx.field(static=True, default="")
    _words: UInt32[Array, "N 2"] | None = None  # JAX has no 64-bit integers unless asked

    def with_stamps(self, stamps: Stamps, unit: str, zone: str | None) -> "Clock":
        """The same column, holding these stamps."""
        words = jnp.asarray(np.ascontiguousarray(stamps).view(np.uint32).reshape(-1, 2))
        return Clock(self.name, self.library, self.indexed, unit, zone, stamps.dtype.str, words)

    def stamps(self) -> Stamps | None:
        """The known stamps, or None if the times were plain numbers."""
        if self._words is None:
            return None
        return np.ascontiguousarray(self._words).view(self._kind)[..., 0]

    def show(self, stamp: Any) -> str:
        """A stamp for a message."""
        text = np.datetime_as_string(stamp, "auto") if stamp.dtype.kind == "M" else str(stamp)
        return f"{text} UTC" if self.zone else str(text)

"""The time column of a frame, kept so that results can be given back on the same clock."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped, UInt32

Stamps = Shaped[np.ndarray, " N"]
"""NumPy datetimes, in UTC if they have a zone, or durations."""

UNITS = {"ns": "ns", "us": "us", "ms": "ms", "s": "s", "min": "m", "h": "h", "d": "D"}


def in_unit(durations: Stamps, unit: str) -> Float[np.ndarray, " N"]:
    """Durations as numbers."""
    return durations / np.timedelta64(1, UNITS[unit])  # type: ignore[call-overload]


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

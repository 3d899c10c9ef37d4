"""Localisation, which limits each state's analysis to the channels that lie near it."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._data.checks import as_floats, as_numbers, as_setting, check_finite, is_traced, refuse


def _taper(r: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Evaluate Gaspari and Cohn's (1999) function of r = distance / half-width, 0 from r = 2."""
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.clip(r, 1, 2)
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)  # factored, so never negative
    return np.where(r <= 1, inner, outer)


def _as_places(name: str, value: Any) -> Float[np.ndarray, "count axes"]:
    if is_traced(value):
        raise TypeError(f"`{name}` must be known: use NumPy, or build the taper outside `jit`.")
    places = np.asarray(as_numbers(name, value), float)
    if places.ndim not in (1, 2) or places.size == 0:
        raise ValueError(f"`{name}` must have shape (count,) or (count, axes); got {places.shape}.")
    check_finite(name, places)
    return places.reshape(len(places), -1)


def _as_periods(period: Any, axes: int) -> Float[np.ndarray, " axes"]:
    entries = period if isinstance(period, list | tuple) or np.ndim(period) else [period] * axes
    periods = np.asarray(as_numbers("period", [np.inf if x is None else x for x in entries]), float)
    if periods.shape != (axes,):
        raise ValueError(f"`period` must be one number, or one for each of the {axes} axes.")
    refuse("period", periods, ~(periods > 0), "positive, or None for an open axis")
    return periods


@final
class GaspariCohn(eqx.Module):
    """A localisation for `EnKF`, with which each state is analysed with the channels near it.

    A channel's variance is divided by Gaspari and Cohn's taper of its Euclidean distance from the
    state. The taper falls from 1 to 5/24 at `half_width`, and to 0 at twice that.

    Args:
        states: where the states lie, `(n,)` or `(n, axes)`.
        channels: where the channels measure, `(ny,)` or `(ny, axes)`.
        half_width: a distance, in the units of the coordinates.
        period: the length after which the coordinates repeat. Give one for all axes, or one for
            each with None for an open axis.

    Raises:
        ValueError: if no channel is within reach of any state.

    Examples:
        >>> ring = np.arange(40)
        >>> taper = cdf.GaspariCohn(states=ring, channels=ring[::2], half_width=4, period=40)
        >>> letkf = cdf.EnKF(10, analysis="transform", localization=taper)
    """

    _neighbours: Int[Array, "n near"]
    _tapers: Float[Array, "n near"]
    _channels: int = eqx.field(static=True)

    def __init__(
        self, states: Any, channels: Any, half_width: float, *, period: Any = None
    ) -> None:
        from scipy.spatial import KDTree  # it is slow to import

        states, channels = _as_places("states", states), _as_places("channels", channels)
        if states.shape[1] != channels.shape[1]:
            raise ValueError(
                "`states` and `channels` must have the same axes; "
                f"got {states.shape[1]} and {channels.shape[1]}."
            )
        if not as_setting("half_width", half_width, low=0):
            raise ValueError("`half_width` must be positive; got 0.")
        periods = _as_periods(period, states.shape[1])
        box = np.where(np.isfinite(periods), periods, 0)  # SciPy's mark for an open axis

        def wrapped(places: Float[np.ndarray, "count axes"]) -> Float[np.ndarray, "count axes"]:
            length = np.where(box > 0, box, 1)  # twice, since -1e-20 % 1 rounds to 1
            return np.where(box > 0, places % length % length, places)

        tree, states = KDTree(wrapped(channels), boxsize=box), wrapped(states)
        most = int(tree.query_ball_point(states, 2 * half_width, return_length=True).max())
        distances, indices = tree.query(states, range(1, max(most, 1) + 1))
        tapers = _taper(np.minimum(distances / half_width, 2))
        if not tapers.any():
            raise ValueError(
                f"`half_width` = {half_width} reaches no channel from any state; the nearest pair "
                f"is {distances.min():.6g} apart."
            )
        self._neighbours = jnp.asarray(indices, np.int32)
        self._tapers, self._channels = as_floats("tapers", tapers), len(channels)

    def _for(self, n: int, ny: int) -> tuple[Int[Array, "n near"], Float[Array, "n near"]]:
        """Give each state's channels and their tapers."""
        if (placed := (len(self._tapers), self._channels)) != (n, ny):
            raise ValueError(
                f"`localization` must place the model's {n} state(s) and {ny} channel(s); "
                f"got {placed[0]} and {placed[1]}."
            )
        return self._neighbours, self._tapers

    def _reach(self, used: Bool[Array, " ny"]) -> Float[Array, " n"]:
        """Sum the used channels' tapers for each state, up to 1."""
        return jnp.minimum(jnp.sum(jnp.where(used[self._neighbours], self._tapers, 0), axis=1), 1)

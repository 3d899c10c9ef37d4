"""The four-tank EKF in NumPy: SciPy between rows, and FilterPy at them."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from jaxtyping import Float
from problems import Record
from scipy.integrate import solve_ivp

Packed = Float[np.ndarray, "42"]

_AREA = 380.1327
_DRAIN = 1.2272 * np.sqrt(2 * 981 / _AREA)
_PUMPED = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0], [0, 0], [0, 0]])
_PIPED = np.vstack([np.eye(4, k=2) - np.eye(4), np.zeros((2, 4))])
_FED = np.eye(6, k=2) * [0, 0, 0, 0, 1, 1]
_NOISE = np.diag([0, 0, 0, 0, 25.0, 25.0])
_SENSOR = np.eye(4, 6) / _AREA


def _rates(t: float, packed: Packed, pumped: Float[np.ndarray, "6"]) -> Packed:
    x, cov = packed[:6], packed[6:].reshape(6, 6)
    flows, A = _DRAIN * np.sqrt(x[:4]), _FED.copy()
    A[:, :4] += _PIPED * (flows / (2 * x[:4]))
    AP = A @ cov
    return np.append(pumped + _PIPED @ flows + _FED @ x, AP + AP.T + _NOISE)


def ekf(record: Record, rtol: float = 0, steps: int = 0) -> Float[np.ndarray, "rows 6"]:
    """The means, by that many Euler steps, or else by SciPy's RK45."""
    ts, ys, us = record
    kalman, means = ExtendedKalmanFilter(6, 4), []
    kalman.x, kalman.R = np.repeat([5000.0, 150.0], [4, 2]), 4 * np.eye(4)
    kalman.P = np.diag(np.repeat([500.0**2, 50.0**2], [4, 2]))
    for gap, y, pumped in zip(np.diff(ts), ys[1:], us[:-1] @ _PUMPED.T, strict=True):
        packed = np.append(kalman.x, kalman.P)
        for _ in range(steps):
            packed += gap / steps * _rates(0, packed, pumped)
        if not steps:
            settings = {"rtol": rtol, "atol": 100 * rtol, "first_step": gap, "args": (pumped,)}
            packed = solve_ivp(_rates, (0, gap), packed, **settings).y[:, -1]
        kalman.x, kalman.P = packed[:6], packed[6:].reshape(6, 6)
        kalman.update(y, lambda x: _SENSOR, lambda x: _SENSOR @ x)
        means.append(kalman.x)
    return np.array(means)

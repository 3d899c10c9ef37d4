"""A stochastic volatility model in the package `particles`, which stores nothing but its sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Volatility:
    """The log of a return's variance follows dx = rate (level - x) dt + sigma dw."""

    rate: float = 0.05
    level: float = -1.0
    sigma: float = 0.25


def log_density(numpy: ModuleType, x: Any, y: Any) -> Any:
    """Give log N(y; 0, exp x), by NumPy or by JAX."""
    return -(y**2 * numpy.exp(-x) + x + math.log(math.tau)) / 2


def call(returns: np.ndarray, count: int) -> Callable[[], float]:
    """Make the bootstrap filter, with exact steps of one day."""
    import particles

    p, rng = Volatility(), np.random.default_rng(0)
    std, decay = p.sigma / math.sqrt(2 * p.rate), math.exp(-p.rate)

    class Bootstrap(particles.FeynmanKac):
        def M0(self, count: int) -> np.ndarray:
            return rng.normal(p.level, std, count)

        def M(self, day: int, x: np.ndarray) -> np.ndarray:
            noise = rng.standard_normal(len(x))
            return decay * x + (1 - decay) * p.level + std * math.sqrt(1 - decay**2) * noise

        def logG(self, day: int, earlier: np.ndarray, x: np.ndarray) -> np.ndarray:
            return log_density(np, x, returns[day])

    def run() -> float:
        filter = particles.SMC(fk=Bootstrap(len(returns)), N=count, collect="off")
        filter.run()
        return filter.logLt

    return run

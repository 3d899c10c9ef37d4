"""The paper's four-tank study, Lorenz's systems, and measured data to try the filters on."""

from . import four_tank
from ._datasets import (
    load_broad,
    load_cascaded_tanks,
    load_phenobarbital,
    load_quadruple_tank,
    load_test_house,
)
from ._lorenz import lorenz63, lorenz96

__all__ = [
    "four_tank",
    "load_broad",
    "load_cascaded_tanks",
    "load_phenobarbital",
    "load_quadruple_tank",
    "load_test_house",
    "lorenz63",
    "lorenz96",
]

"""The paper's four-tank study, and measured data to try the filters on."""

from . import four_tank
from ._datasets import load_cascaded_tanks, load_quadruple_tank, load_test_house

__all__ = ["four_tank", "load_cascaded_tanks", "load_quadruple_tank", "load_test_house"]

"""The paper's four-tank study, and measured data to try the filters on."""

from . import four_tank
from ._datasets import load_quadruple_tank

__all__ = ["four_tank", "load_quadruple_tank"]

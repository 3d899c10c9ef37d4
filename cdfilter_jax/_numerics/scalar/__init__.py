"""The fast path: small array code replayed on scalars, and folded into one kernel."""

from .fold import folded
from .program import Scalariser, example

__all__ = ["Scalariser", "example", "folded"]

"""The fast path: small array code replayed on scalars, and folded into one kernel."""

from .program import Scalariser, example

__all__ = ["Scalariser", "example"]

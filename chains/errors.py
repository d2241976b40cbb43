"""The errors of `mam`, which this package exports too."""

from mam.errors import ConvergenceError, InvalidModelError, LimitError, UnstableError

__all__ = ["ConvergenceError", "InvalidModelError", "LimitError", "UnstableError"]

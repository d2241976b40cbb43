"""Solvers for structured and sparse Markov chains."""

from mam.errors import ConvergenceError, InvalidModelError, LimitError, UnstableError

__all__ = ["ConvergenceError", "InvalidModelError", "LimitError", "UnstableError"]

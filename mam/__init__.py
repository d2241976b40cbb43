"""Solvers for structured and sparse Markov chains."""

from importlib import import_module
from typing import TYPE_CHECKING

from mam.errors import ConvergenceError, InvalidModelError, LimitError, UnstableError

if TYPE_CHECKING:
    from mam.exploration.chain import explore
    from mam.files.formats import read, write
    from mam.finite.chain import MarkovChain

# Each name is imported on first use, so that a job loads only the parts of Numba and SciPy that it needs.
_HOMES = {
    "MarkovChain": "mam.finite.chain",
    "explore": "mam.exploration.chain",
    "read": "mam.files.formats",
    "write": "mam.files.formats",
}

__all__ = [
    "ConvergenceError",
    "InvalidModelError",
    "LimitError",
    "MarkovChain",
    "UnstableError",
    "explore",
    "read",
    "write",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mam' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]


def __dir__() -> list[str]:
    return __all__

"""The settings of a process that solves chunks."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class _Process:
    """One thread for BLAS while any sweep runs. The setting is global, so its users are counted."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @contextmanager
    def sweeping(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                _keep_freed_memory()
                self._limit = _libraries(len(sys.modules)).limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands a batch's arrays back to the system, and the page faults of the next batch cost as much as solving
    it. Once a block this large has been freed, glibc keeps up to twice its size for reuse (see mallopt(3))."""
    np.empty(31 << 20, dtype=np.uint8)


@functools.lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> Any:
    """The search takes longer than a small sweep, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


sweeping = _Process().sweeping

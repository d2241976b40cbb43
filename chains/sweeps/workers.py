"""Sharing the chunks of a study among threads, processes or a Dask cluster."""

import functools
import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from chains.sweeps.grid import Chunk, Column
from chains.sweeps.process import sweeping
from chains.sweeps.rows import Rows
from chains.sweeps.study import Study
from mam.checks import check_count
from mam.errors import InvalidModelError

_CHUNKS_PER_WORKER = 4  # Rows are handed on in order, so a worker needs chunks to go on with while a slow one is out.
Solved = Generator[tuple[Chunk, Rows], None, None]


def check_workers(workers: Any, executor: Any) -> None:
    if workers is not None:
        check_count(workers, "workers", least=1)
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise InvalidModelError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r:.80}."
        )


def solved_chunks(study: Study, first: int, workers: int | None, executor: Any) -> Solved:
    """Each chunk from the row `first` on, with its rows, in order. Only a few are held at a time."""
    starts = study.starts(first)
    with sweeping():
        if executor is not None:
            yield from _on_executor(study, starts, workers, executor)
        elif (threads := min(int(workers or _cores()), len(starts))) > 1:
            yield from _on_threads(study, starts, threads)
        else:
            for chunk in map(study.chunk, starts):
                yield chunk, study.solver.solve(study.prepared(chunk))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_threads(study: Study, starts: range, threads: int) -> Solved:
    with ThreadPoolExecutor(threads, thread_name_prefix="sweep") as pool:
        yield from _on_executor(study, starts, threads, pool)


def _on_executor(study: Study, starts: range, workers: int | None, executor: Any) -> Solved:
    stop = threading.Event()
    submit = _submitter(study, executor, stop)
    pending: deque[tuple[Chunk, Any]] = deque()
    ahead = _CHUNKS_PER_WORKER * int(workers or _size_of(executor))
    try:
        for chunk in map(study.chunk, starts):
            pending.append((chunk, submit(chunk)))
            if len(pending) >= ahead:
                yield _next_done(pending)
        while pending:
            yield _next_done(pending)
    finally:
        stop.set()
        for _, future in pending:
            future.cancel()


def _next_done(pending: deque[tuple[Chunk, Any]]) -> tuple[Chunk, Rows]:
    rows = pending[0][1].result()
    return pending.popleft()[0], rows


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info")


def _size_of(executor: Any) -> int:
    if _is_dask(executor):
        # Room is left for workers that have yet to join.
        return max(2 * sum(executor.nthreads().values()), 16)
    return int(getattr(executor, "_max_workers", None) or _cores())


def _submitter(study: Study, executor: Any, stop: threading.Event) -> Callable[[Chunk], Any]:
    if isinstance(executor, ThreadPoolExecutor):
        return lambda chunk: executor.submit(study.solver.solve, study.prepared(chunk), stop)
    import cloudpickle

    try:
        packed = cloudpickle.dumps((study.solver, study.choices))
    except (pickle.PicklingError, TypeError) as error:
        raise InvalidModelError(f"the model cannot be sent to other processes ({error}); use threads.") from None
    options = {}
    if _is_dask(executor):
        # As a task of its own the model travels once, and unlike scattered data it outlives the loss of a worker.
        options = {"pure": False}
        packed = executor.submit(bytes, packed, **options)
    return lambda chunk: executor.submit(
        _solve_remotely, packed, {name: column.entries for name, column in chunk.items()}, **options
    )


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)


def _solve_remotely(packed: bytes, entries: dict[str, Any]) -> Rows:
    solver, choices = _unpacked(packed)
    with sweeping():
        rows: Rows = solver.solve({name: Column(each, choices[name]) for name, each in entries.items()})
    return rows

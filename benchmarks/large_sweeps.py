"""Ten million points to Parquet against one million, and two workers against one.

`python -m benchmarks.large_sweeps 100000` runs a smaller size. Two workers need two idle cores.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow.parquet

import chains
from benchmarks.timing import Table, duration, peak_megabytes

MODEL = chains.NPolicy(0.7, chains.Erlang(k=2, mean=1), threshold=4, setup=chains.Exponential(mean=2))
METRICS = ["number.mean", "number.sf(20)", "number.ppf(0.99)"]
_THRESHOLDS = 50


def _grid(points: int) -> dict[str, object]:
    return {"arrival_rate": np.linspace(0.1, 0.95, points // _THRESHOLDS), "threshold": range(1, _THRESHOLDS + 1)}


def to_parquet(points: int, folder: str) -> None:
    """Runs in a process of its own, and leaves its CPU time beside the table."""
    chains.sweep(MODEL, _grid(1000), METRICS, out=Path(folder, "warm.parquet"), load=False)
    start = time.process_time()
    chains.sweep(MODEL, _grid(points), METRICS, workers=1, out=Path(folder, "rows.parquet"), load=False)
    Path(folder, "seconds").write_text(repr(time.process_time() - start))


def _check(path: Path, points: int) -> None:
    """Every mean is that of Fuhrmann and Cooper's decomposition, and no row is missing."""
    rows = 0
    for batch in pyarrow.parquet.ParquetFile(path).iter_batches(columns=["arrival_rate", "threshold", "number.mean"]):
        load, threshold, mean = (column.to_numpy() for column in batch.columns)
        while_off = (threshold * (threshold - 1) / 2 + 2 * threshold * load + 4 * load**2) / (threshold + 2 * load)
        np.testing.assert_allclose(mean, load + 0.75 * load**2 / (1 - load) + while_off, rtol=1e-9)
        rows += len(batch)
    assert rows == points // _THRESHOLDS * _THRESHOLDS


def _measured(points: int) -> tuple[float, float, float]:
    """Seconds per point, peak megabytes of memory, and megabytes of file."""
    with tempfile.TemporaryDirectory() as folder:
        memory = peak_megabytes(f"from benchmarks.large_sweeps import to_parquet; to_parquet({points}, {folder!r})")
        _check(path := Path(folder, "rows.parquet"), points)
        return float(Path(folder, "seconds").read_text()) / points, memory, path.stat().st_size / 2**20


def _elapsed(points: int, workers: int) -> float:
    start = time.perf_counter()
    chains.sweep(MODEL, _grid(points), METRICS, workers=workers, progress=False)
    return time.perf_counter() - start


def _goal(text: str, met: bool) -> str:
    return text if met else f"{text}, **missed**"


def _two_workers(points: int) -> None:
    """Two processes that share nothing show what the machine itself allows."""
    table = Table("Two workers against one, in elapsed time", "points", "workers", "one", "two", "ratio", "goal")
    with ProcessPoolExecutor(2) as pool:
        rounds = [
            [_elapsed(points, 1), _elapsed(points, 2), max(pool.map(_elapsed, [points // 2] * 2, [1, 1]))]
            for _ in range(6)
        ]
    one, two, apart = np.min(rounds, axis=0)
    for workers, seconds, goal in ("threads", two, _goal("1.6x", one / two >= 1.6)), ("two separate halves", apart, ""):
        table.row(f"{points:,}", workers, duration(one), duration(seconds), f"{one / seconds:.2f}x", goal)


def main(points: int = 10_000_000) -> None:
    _elapsed(1000, 1)  # Compiling is not measured.
    table = Table("A sweep to Parquet, on one thread", "points", "per point", "growth", "memory", "file", "goal")
    small = _measured(points // 10)
    for size, (seconds, memory, file) in ((points // 10, small), (points, _measured(points))):
        growth = seconds / small[0]
        goal = _goal("1.2x and 1 GB", growth <= 1.2 and memory < 1000) if size == points else ""
        table.row(f"{size:,}", duration(seconds), f"{growth:.2f}x", f"{memory:.0f} MB", f"{file:.0f} MB", goal)

    _two_workers(points // 10)


if __name__ == "__main__":
    main(*(int(float(size)) for size in sys.argv[1:2]))

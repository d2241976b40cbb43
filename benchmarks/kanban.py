"""The kanban system of Ciardo and Tilgner with 5 tokens: 2,546,432 states, against its published throughput."""

import itertools
import tempfile
import time
from functools import reduce

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import mam
from benchmarks.timing import Table, duration, peak_megabytes

# From the Quantitative Verification Benchmark Set (CC-BY 4.0), by the model checker Storm in its sound mode.
PUBLISHED = 0.3071247592692875, 0.3071247593307125
REDO, OK = (0.36, 0.42, 0.39, 0.33), (0.84, 0.98, 0.91, 0.77)


def kanban(tokens: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The rates, as Kronecker products over the four cells, and which states admit a new part."""
    cell = [state for state in itertools.product(range(tokens + 1), repeat=3) if sum(state) <= tokens]
    places, load = {state: place for place, state in enumerate(cell)}, np.sum(cell, axis=1)

    def move(*change: int) -> scipy.sparse.csr_array:
        matrix = scipy.sparse.lil_array((len(cell), len(cell)))
        for state in cell:
            if (target := tuple(np.add(state, change))) in places:
                matrix[places[state], places[target]] = 1.0
        return matrix.tocsr()

    def together(*factors: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return reduce(lambda left, right: scipy.sparse.kron(left, right, "csr"), factors)

    stay, enter, leave = move(0, 0, 0), move(1, 0, 0), move(0, 0, -1)
    local = [
        redo * move(-1, 1, 0) + ok * move(-1, 0, 1) + 0.3 * move(1, -1, 0) for redo, ok in zip(REDO, OK, strict=True)
    ]
    # Cells 2 and 3 take and hand on their parts together, so they always hold equally many.
    paired = np.flatnonzero(np.equal.outer(load, load))

    def middle(second: scipy.sparse.csr_array, third: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return together(second, third)[paired][:, paired]

    rates = (
        together(local[0] + enter, middle(stay, stay), stay)
        + together(stay, middle(local[1], stay) + middle(stay, local[2]), stay)
        + together(stay, middle(stay, stay), local[3] + 0.9 * leave)
        + together(0.4 * leave, middle(enter, enter), stay)
        + together(stay, 0.5 * middle(leave, leave), enter)
    )
    return rates, np.repeat(load < tokens, len(paired) * len(cell))


def solve() -> list[str]:
    """The cells of the report."""
    mam.MarkovChain(kanban(2)[0], time="continuous").stationary(method="iterative")  # Compile.
    rates, admits = kanban(5)
    start = time.process_time()
    with threadpool_limits(1):
        result = mam.MarkovChain(rates, time="continuous").stationary()
    seconds, throughput = time.process_time() - start, result.expect(admits)
    miss = max(PUBLISHED[0] - throughput, throughput - PUBLISHED[1], 0.0)
    method = f"{result.diagnostics.method}, {result.diagnostics.iterations} cycles"
    accuracy = f"{throughput:.13f}", f"{miss:.1e}" + ", **missed**" * (miss > 1e-8), f"{result.error:.1e}"
    return [f"{rates.shape[0]:,}", f"{rates.nnz:,}", method, *accuracy, duration(seconds)]


def main() -> None:
    columns = "states", "transitions", "method", "throughput", "outside the interval (goal 1e-8)", "error", "time"
    table = Table("Kanban with 5 tokens", *columns, "peak memory (goal 8,000 MB)")
    with tempfile.NamedTemporaryFile("r") as report:
        save = f"print(*solve(), sep='|', flush=True, file=open({report.name!r}, 'w'))"
        megabytes = peak_megabytes(f"from benchmarks.kanban import solve; {save}")
        table.row(*report.read().strip().split("|"), f"{megabytes:,.0f} MB" + ", **missed**" * (megabytes > 8000))


if __name__ == "__main__":
    main()

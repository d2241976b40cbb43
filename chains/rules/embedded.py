"""The chain of the moments at which the past can be forgotten, on the explicit nodes of a graph."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from chains.rules.windows import Board
from mam.arrays import Floats
from mam.errors import InvalidModelError, LimitError
from mam.finite.classes import Partition, reached_from
from mam.finite.long_run import long_run
from mam.linalg.sparse import Sparse, compressed, restrict, source_of_entries
from mam.results import Diagnostics

MAX_TRANSITIONS = 60_000_000


def transitions(
    board: Board, returns: Callable[[Sparse], Sparse] | None = None, loops: bool = False, count: int | None = None
) -> Sparse:
    """Between the graph's starts: probabilities from those with a clock, and rates from the others.

    `returns` leads what lands in the tail back to the explicit nodes. `count` limits the rows to the first ones.
    """
    starts, pieces, order, entries = board.graph.starts, [], [], 0
    numbers = np.zeros(board.graph.explicit, np.int32)
    numbers[starts] = np.arange(len(starts))
    for rows, fires, times in board.windows(starts[:count]):
        landings = board.landings(fires, times)
        landings = compressed(landings if returns is None else returns(landings))
        parts = landings.data, numbers[landings.indices], landings.indptr
        piece = scipy.sparse.csr_array(parts, shape=(len(rows), len(starts)))
        if not loops:
            piece.data[rows[source_of_entries(piece)] == piece.indices] = 0.0
        piece.eliminate_zeros()
        pieces.append(piece)
        order.append(rows)
        if (entries := entries + piece.nnz) > MAX_TRANSITIONS:
            raise LimitError(
                f"the embedded chain on {len(starts):,} states has over {MAX_TRANSITIONS:,} transitions, which is the "
                "limit: a long-tailed timer links each level with all others. A phase-type timer does not: see "
                "chains.fit_moments."
            )
    matrix = scipy.sparse.vstack(pieces, format="csr")
    pieces.clear()
    return compressed(matrix[np.argsort(np.concatenate(order))])


def start_weights(board: Board, returns: Callable[[Sparse], Sparse] | None = None) -> tuple[Floats, float, Diagnostics]:
    """How often a window starts in each explicit node, up to a factor; and the solver's error."""
    graph, matrix = board.graph, transitions(board, returns)
    starts, partition = graph.starts, Partition(matrix)
    if partition.closed.sum() > 1:
        reached = np.flatnonzero(reached_from(matrix, np.isin(starts, graph.roots)))
        starts, matrix = starts[reached], restrict(matrix, reached)
        partition = Partition(matrix)
    if len(closed := np.flatnonzero(partition.closed)) > 1:
        first, second = (graph.nodes[starts[partition.members(label)[0]]][0] for label in closed[:2])
        raise InvalidModelError(
            f"the model has {len(closed):,} closed classes, so there is no single steady state: the states "
            f"{first!r:.100} and {second!r:.100} never reach each other. Start in one of them, or link them."
        )
    solved, weights = long_run(matrix, partition, None, "auto", 1e-12), np.zeros(graph.explicit)
    weights[starts] = solved.probabilities
    return weights, solved.error if solved.diagnostics.method == "iterative" else 0.0, solved.diagnostics

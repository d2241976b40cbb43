"""Windows that are those of a lower level, moved up.

Let F move each place to the next higher one of its phase, and leave the highest where it is. Where F commutes with the
steps under a clock, as it does below a capacity, the window from F(s) is the window from s times F.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from chains.rules.graph import Graph
from mam.arrays import EPS, Ints
from mam.finite.classes import reached_from
from mam.linalg.sparse import Sparse, compressed, from_entries

_BATCH_ENTRIES = 1 << 20


class Shifts:
    """Among the windows from `nodes`, those of the `firsts` must be followed, and the others are derived.

    `steps` acts on the explicit nodes of the graph, and then on whole storeys of its tail.
    """

    def __init__(self, graph: Graph, steps: Sparse, nodes: Ints) -> None:
        size, places = steps.shape[0], np.arange(steps.shape[0])
        storeys, tail = np.divmod(places[graph.explicit :] - graph.explicit, max(graph.phases, 1))
        models = np.concatenate([places[: graph.explicit], graph.explicit + tail])
        levels, phases = graph.levels[models], graph.phase_numbers[models]
        levels[graph.explicit :] += storeys * graph.width
        order, self._up = np.lexsort((levels, phases)), places.copy()
        alike = np.diff(phases[order]) == 0
        self._up[order[:-1][alike]] = order[1:][alike]
        before, after = steps @ from_entries(places, self._up, np.ones(size), size), steps[self._up]
        excess = (abs(before - after) - 4 * EPS * (before + after)).tocoo()
        # The chance of staying is a difference, and so has an absolute error.
        differs = np.zeros(size, bool)
        differs[excess.row[excess.data > 8 * EPS * (excess.col == self._up[excess.row])]] = True
        movable = ~reached_from(compressed(steps.T), differs) & (self._up != places)
        rows = np.full(size, -1)
        rows[nodes] = np.arange(len(nodes))
        self._next: list[int] = np.where(movable[nodes], rows[self._up[nodes]], -1).tolist()
        self.firsts = np.setdiff1d(np.arange(len(nodes)), self._next)

    def derived(self, rows: Ints, fires: Sparse, times: Sparse) -> Iterator[tuple[Ints, Sparse, Sparse]]:
        """From the windows of some `firsts`, which have one pattern, all those that follow from them, in batches."""
        for place, row in enumerate(rows.tolist()):
            own = slice(fires.indptr[place], fires.indptr[place + 1])
            columns, values = fires.indices[own], [fires.data[own], times.data[own]]
            while self._next[row] >= 0:
                batch: list[int] = []
                moved = []
                while self._next[row] >= 0 and len(batch) * len(columns) < _BATCH_ENTRIES:
                    row, columns = self._next[row], self._up[columns]
                    batch.append(row)
                    moved.append(columns)
                pattern, shape = (np.concatenate(moved), np.arange(len(batch) + 1) * len(columns)), fires.shape[1:]
                more = (
                    scipy.sparse.csr_array((np.tile(v, len(batch)), *pattern), (len(batch), *shape)) for v in values
                )
                yield np.array(batch), compressed(next(more)), compressed(next(more))
                columns, merged = np.unique(columns, return_inverse=True)
                values = [np.bincount(merged, each) for each in values]

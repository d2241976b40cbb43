"""Some rows of P^k for k = 0, 1, 2, ..., kept one under the other."""

import numpy as np
import scipy.sparse

from mam.arrays import Floats, Ints
from mam.jit import kernel
from mam.linalg.sparse import Indices, Sparse, arrays, compressed

_SETTLED = 1e-14  # A relative change in one step that is only rounding.


@kernel
def _advance(
    step: tuple[Indices, Indices, Floats],
    stack: tuple[Ints, Indices, Floats],
    rows: int,
    first: int,
    last: int,
    floors: Floats,
) -> int:
    """Fills the rows of the stack from `first` up to `last`, or until it is full. Returns the next row."""
    indptr, indices, chances = step
    ends, places, values = stack
    sums = np.zeros(len(indptr))
    touched = np.empty(len(indptr), np.int32)
    for row in range(first, last):
        if ends[row] + len(indptr) > len(values):
            return row
        count = 0
        for entry in range(ends[row - rows], ends[row - rows + 1]):
            for move in range(indptr[places[entry]], indptr[places[entry] + 1]):
                term = values[entry] * chances[move]
                if term > 0 and sums[indices[move]] == 0:
                    touched[count] = indices[move]
                    count += 1
                sums[indices[move]] += max(term, 0.0)
        used = ends[row]
        for place in touched[:count]:
            if sums[place] > floors[place]:
                places[used], values[used] = place, sums[place]
                used += 1
            sums[place] = 0.0
        ends[row + 1] = used
    return last


class StepPowers:
    """Those of the rows `states` of the matrix `step`, without the entries below their column's floor. `count` powers
    are known."""

    def __init__(self, step: Sparse, states: Ints, floors: Floats) -> None:
        self._step = compressed(step)
        self._floors = floors
        self._rows = len(states)
        self._ends = np.arange(len(states) + 1)
        self._places = states.astype(np.int32)
        self._values = np.ones(len(states))
        self.count = 1

    @property
    def entries(self) -> int:
        return int(self._ends[-1]) + len(self._ends)

    def extend(self, count: int, most_entries: int) -> bool:
        """To so many powers, or to the first that is empty. False if that takes too many entries."""
        row, last = self.count * self._rows, count * self._rows
        if last > most_entries:
            return False
        self._ends = np.append(self._ends, np.zeros(last - row, np.int64))
        while True:
            stack = self._ends, self._places, self._values
            row = _advance(arrays(self._step), stack, self._rows, row, last, self._floors)
            if row == last:
                break
            if self._ends[row] + last > most_entries:
                return False
            room = len(self._values) + 2 * self._step.shape[0] + 2
            self._places = np.append(self._places, np.empty(room, np.int32))
            self._values = np.append(self._values, np.empty(room))
        self.count = min(count, int(np.count_nonzero(np.diff(self._ends[:: self._rows]))) + 1)
        self._ends = self._ends[: self.count * self._rows + 1]
        return True

    def stack(self, first: int, last: int) -> Sparse:
        ends = self._ends[first * self._rows : last * self._rows + 1]
        entries = slice(ends[0], ends[-1])
        parts = self._values[entries].copy(), self._places[entries].copy(), ends - ends[0]
        return compressed(scipy.sparse.csr_array(parts, (len(ends) - 1, self._step.shape[0])))

    @property
    def last(self) -> Sparse:
        return self.stack(self.count - 1, self.count)

    def changing(self) -> Sparse:
        """The entries of the last power that differ from those of the one before."""
        last = self.last
        return compressed(last.multiply(abs(last - self.stack(self.count - 2, self.count - 1)) > _SETTLED * last))

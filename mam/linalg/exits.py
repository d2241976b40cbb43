"""By which exit a chain leaves, for many sets of complex weights on one pattern.

Each row sums to 1, so a pivot is the sum of what leads on, and needs no subtraction (Grassmann, Taksar and Heyman). A
transform near 0 then keeps its digits, however rare the exit is. Left of 0 the weights may be large and of both signs;
there a pivot is rather 1 less what stays.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from mam.arrays import TINY, Floats, Ints
from mam.errors import LimitError
from mam.jit import kernel, summing_kernel
from mam.linalg.banded import Band
from mam.linalg.sparse import from_entries, total_rates

Complexes = NDArray[np.complex128]

MAX_WORK = 3e8  # Multiplications for one set of weights.
_BATCH_ENTRIES, _WIDEST_BATCH = 1 << 22, 64
_CANCELLING = 4.0


@kernel
def _fill_in(starts: Ints, targets: Ints, most: float, ends: Ints, columns: Ints, seen: Ints) -> float:
    """The columns of each row once the rows above are eliminated: those left of the diagonal, ascending, from ends[2 i]
    on, and the others from ends[2 i + 1] on. Returns the work, or -1 if `columns` has too little room."""
    waiting, later = np.empty(len(seen), np.int64), np.empty(len(seen), np.int64)
    work, used = 0.0, 0
    for row in range(len(starts) - 1):
        if used + len(seen) > len(columns):
            return -1.0
        seen[row] = row
        pending = right = 0
        found = targets[starts[row] : starts[row + 1]]
        while True:
            for column in found:
                if seen[column] != row and column > row:
                    later[right] = column
                    right += 1
                elif seen[column] != row:  # Those that wait are kept in descending order.
                    place = pending
                    while place and waiting[place - 1] < column:
                        waiting[place] = waiting[place - 1]
                        place -= 1
                    waiting[place] = column
                    pending += 1
                seen[column] = row
            if not pending:
                break
            pending -= 1
            pivot = columns[used] = waiting[pending]
            used += 1
            found = columns[ends[2 * pivot + 1] : ends[2 * pivot + 2]]
            work += len(found) + 1
        ends[2 * row + 1] = used
        for k in range(right):
            columns[used + k] = later[k]
        used = ends[2 * row + 2] = used + right
        if work > most:
            break
    return work + used


@kernel
def _eliminate(
    entries: tuple[Ints, Ints, Ints],
    ends: Ints,
    columns: Ints,
    values: Complexes,
    row: Floats,
    shares: Floats,
    pivots: Complexes,
) -> None:
    """Fills `shares` and `pivots`. The parts of `row` and `shares` lie `apart`."""
    starts, targets, order = entries
    size, points = pivots.shape
    for i in range(size):
        first, middle, last = ends[2 * i], ends[2 * i + 1], ends[2 * i + 2]
        for entry in range(starts[i], starts[i + 1]):
            for p in range(points):
                row[targets[entry], p] += values[order[entry], p].real
                row[targets[entry], points + p] += values[order[entry], p].imag
        for left in range(first, middle):
            k = columns[left]
            for slot in range(ends[2 * k + 1], ends[2 * k + 2]):
                add_product(row, columns[slot], row, k, shares, slot)
            for p in range(2 * points):
                shares[left, p] = row[k, p]
                row[k, p] = 0.0
        for p in range(points):
            pivot, magnitude = 0j, 0.0
            for j in columns[middle:last]:
                pivot += complex(row[j, p], row[j, points + p])
                magnitude += abs(row[j, p]) + abs(row[j, points + p])
            if magnitude > _CANCELLING:
                pivot = 1 - complex(row[i, p], row[i, points + p])
            pivots[i, p] = pivot
            scale = 1 / pivot if pivot != 0 else complex(np.nan, 0.0)
            for slot in range(middle, last):
                j = columns[slot]
                share = complex(row[j, p], row[j, points + p]) * scale
                share = 0j if abs(share.real) + abs(share.imag) < TINY else share
                shares[slot, p], shares[slot, points + p] = share.real, share.imag
                row[j, p] = row[j, points + p] = 0.0
            row[i, p] = row[i, points + p] = 0.0


@summing_kernel
def add_product(totals: Floats, row: int, left: Floats, i: int, right: Floats, j: int) -> None:
    """Of rows whose parts lie `apart`."""
    sets = totals.shape[1] // 2
    for p in range(sets):
        a, b, c, d = left[i, p], left[i, sets + p], right[j, p], right[j, sets + p]
        totals[row, p] += a * c - b * d
        totals[row, sets + p] += a * d + b * c


class Factors(NamedTuple):
    """Row i of the elimination has `shares[k]` of row `columns[k]`: before its division by `pivots[i]` for k from
    `ends[2 i]` on, and after it for k from `ends[2 i + 1]` up to `ends[2 i + 2]`. Their parts lie `apart`."""

    ends: Ints
    columns: Ints
    shares: Floats
    pivots: Complexes


class Exits:
    """Entries lead from `size` states to these or to the exits, which are numbered on from there. They may repeat.

    The chain starts in the last state, to which no entry leads. `work` is for one set of weights, and inf if that is
    over MAX_WORK. A set takes `room` numbers, and `batch` sets fit in memory together.
    States that are `in_order` are eliminated as they stand, and need no start.
    """

    def __init__(self, sources: Ints, targets: Ints, size: int, exits: int, in_order: bool = False) -> None:
        self._exits = exits
        self._size = size
        self.work = np.inf
        self.room = 0
        if in_order:
            self._plan(sources, targets, np.arange(size))
            return
        inner = (targets < size) & (sources < size - 1) & (sources != targets)
        links = from_entries(sources[inner], targets[inner], np.ones(np.count_nonzero(inner)), size - 1)
        states = np.arange(size - 1)
        self._plan(sources, targets, min(states, states[::-1].copy(), key=lambda order: Band(links, order).work))
        if self.work > 1e5 + 20 * len(sources):
            dominant = (scipy.sparse.diags_array(total_rates(links) + 1) - links).tocsc()
            factors = scipy.sparse.linalg.splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            self._plan(sources, targets, np.argsort(factors.perm_c))

    def _plan(self, sources: Ints, targets: Ints, order: Ints) -> None:
        """Takes this order of elimination if it is the cheapest so far."""
        places = np.arange(self._size + self._exits)
        places[order] = np.arange(len(order))
        by_row = np.lexsort((-places[targets], places[sources]))
        starts = np.searchsorted(places[sources][by_row], np.arange(self._size + 1))
        columns = places[targets][by_row]
        most = min(self.work, MAX_WORK)
        ends, filled, work = np.zeros(2 * self._size + 1, np.int64), columns, -1.0
        while work < 0:
            filled = np.empty(4 * (len(filled) + len(places)), np.int64)
            work = _fill_in(starts, columns, most, ends, filled, np.full(len(places), -1))
        if work <= most:
            self.work = work + len(sources)
            self._entries = starts, columns, by_row
            self._pattern = ends, filled[: ends[-1]].copy()
            self.room = len(columns) + int(ends[-1])

    @property
    def batch(self) -> int:
        if self.work == np.inf:
            raise LimitError(
                f"eliminating these {self._size:,} states takes over {MAX_WORK:.0e} steps for each point of a "
                "transform, which is the limit. Ask for an earlier time; the moments have no such limit."
            )
        return min(_BATCH_ENTRIES // self.room + 1, _WIDEST_BATCH)

    def _eliminated(self, values: Complexes | Floats) -> tuple[Floats, Complexes]:
        sets = values.shape[1]
        row = np.zeros((self._size + self._exits, 2 * sets))
        shares, pivots = np.empty((len(self._pattern[1]), 2 * sets)), np.empty((self._size, sets), complex)
        _eliminate(self._entries, *self._pattern, np.ascontiguousarray(values, complex), row, shares, pivots)
        return shares, pivots

    def factors(self, values: Complexes) -> Factors:
        """From weights (entries, sets), for states that are in order."""
        shares, pivots = self._eliminated(values)
        return Factors(*self._pattern, shares, pivots)

    def __call__(self, values: Complexes | Floats) -> tuple[Complexes, bool]:
        """From weights (entries, sets): the share of each exit, (exits, sets), and whether all pivots were positive."""
        shares, pivots = self._eliminated(values)
        ends, columns = self._pattern
        exits = np.zeros((self._exits, values.shape[1]), complex)
        exits[columns[ends[-2] :] - self._size] = together(shares[ends[-2] :])
        return exits, not (pivots.real <= 0).any()


def apart(values: Complexes | Floats) -> Floats:
    """Along the last axis, the real parts and then the imaginary ones. Unlike complex loops, theirs vectorize."""
    return np.concatenate([values.real, values.imag], axis=-1)


def together(parts: Floats) -> Complexes:
    sets = parts.shape[-1] // 2
    values = np.empty((*parts.shape[:-1], sets), complex)
    values.real, values.imag = parts[..., :sets], parts[..., sets:]
    return values

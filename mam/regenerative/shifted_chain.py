"""The embedded chain of a large finite room under a long-tailed timer, solved without being stored.

Each of its rows reaches all higher levels, but most rows are a lower one moved up (see `shifts`). GTH elimination from
the lowest state up needs one row at a time, and the few before it into which that row can fall. So the rows are made
as they are needed. Vectors are held family by family, where a move up is a move to the next entry.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mam.arrays import TINY, Floats, Ints
from mam.interrupts import interruptibly
from mam.jit import summing_kernel
from mam.linalg.solvers import normalize
from mam.linalg.sparse import Indices, Sparse, arrays
from mam.linalg.stacks import Stack
from mam.linalg.traps import stationary_vector
from mam.regenerative.process import NO_TIMER, SHARES, Process
from mam.regenerative.shifts import Shifts
from mam.regenerative.subordinated import SubordinatedChains

_MANY_STATES, _FEW_ROWS, _DEEPEST_FALL, _MOST_WORK = 500, 64, 64, 1e11
_MOST_FIRST_ENTRIES = 20_000_000
_LONG_ROW = 1 / 16  # Of all states. Shorter rows cost less in a band.


class _Layout(NamedTuple):
    """Some states, by family and then by level. A family takes the positions from one of the `ends` to the next."""

    states: Ints
    positions: Ints
    ends: Ints

    @staticmethod
    def of(process: Process, states: Ints) -> "_Layout":
        families = process.families[states]
        order = np.lexsort((process.levels[states], families))
        ends = np.concatenate([[0], np.flatnonzero(np.diff(families[order])) + 1, [len(states)]])
        return _Layout(order, order.argsort(), ends)

    @property
    def tops(self) -> Ints:
        return self.states[self.ends[1:] - 1]

    def ending_at(self, states: Indices) -> "_Layout":
        """With these states as tops too."""
        return self._replace(ends=np.union1d(self.ends, self.positions[states] + 1))

    def moved_up(self, positions: Ints, shifts: Ints | int) -> Ints:
        """The states that lie so far above, or else at the top of their family."""
        tops = self.ends[self.ends.searchsorted(positions, "right")] - 1
        return np.asarray(self.states[np.minimum(positions + shifts, tops)])


@summing_kernel
def _eliminate(
    firsts: tuple[Indices, Indices, Floats],
    long_rows: Floats,
    origins: Ints,
    shifts: Ints,
    layout: tuple[Ints, Ints],
    falls: Floats,
    rows: Floats,
) -> bool:
    """Row i is row origins[i] of `firsts`, or if it has a shift, of `long_rows`; both by position.

    falls[i, d] gets the rate from i to i - d once the states below that are censored, and falls[i, 0] the pivot.
    `rows` is a ring of the latest rows. The states that it holds at the end are not censored.

    Gives whether each of the others leads to a higher one.
    """
    positions, ends = layout
    size, depth = falls.shape
    begins = np.empty(len(ends) - 1, np.uint64)  # In each family, the first position that is not censored.
    family_of = np.empty(size, np.int64)
    for family in range(len(begins)):
        begins[family] = ends[family]
        for j in range(ends[family], ends[family + 1]):
            family_of[j] = family
    for i in range(size):
        row, origin, shift = rows[i % depth], origins[i], shifts[i]
        if i >= depth:
            begins[family_of[positions[i - depth]]] = positions[i - depth] + 1
        for family in range(len(begins)):
            first, end = np.uint64(ends[family]), np.uint64(ends[family + 1])
            moved = min(first + np.uint64(shift), end - np.uint64(1)) if shift else end
            for j in range(begins[family], moved):
                row[j] = 0.0
            if shift:
                kept, piled = first + end - np.uint64(1) - moved, 0.0
                for j in range(first, kept):
                    row[j + np.uint64(shift)] = long_rows[origin, j]
                for j in range(kept, end):
                    piled += long_rows[origin, j]
                row[ends[family + 1] - 1] = piled
        for entry in range(firsts[0][origin], firsts[0][origin + 1]) if shift == 0 else range(0):
            row[firsts[1][entry]] = firsts[2][entry]
        for k in range(max(i - depth + 1, 0), min(i, size - depth)):
            falls[i, i - k], row[positions[k]] = row[positions[k]], 0.0
            factor, lower = falls[i, i - k] / falls[k, 0], rows[k % depth]
            for family in range(len(begins) if factor else 0):
                for j in range(begins[family], np.uint64(ends[family + 1])):
                    row[j] += factor * lower[j]
        row[positions[i]], pivot = 0.0, 0.0
        for family in range(len(begins)):
            for j in range(begins[family], np.uint64(ends[family + 1])):
                row[j] = row[j] if row[j] > TINY else 0.0
                pivot += row[j]
        falls[i, 0] = pivot
        if i < size - depth and not pivot > 0:
            return False
    return True


@summing_kernel
def _substitute(falls: Floats, mantissas: Floats, exponents: Ints) -> None:
    """The stationary vector, down from the last states. Those in use share a power of two, to stay in range."""
    size, depth = falls.shape
    for k in range(size - depth - 1, -1, -1):
        end, inflow = min(k + depth, size), 0.0
        for i in range(k + 1, end):
            inflow += mantissas[i] * falls[i, i - k]
        mantissas[k], exponents[k] = inflow / falls[k, 0], exponents[k + 1]
        largest = 0.0
        for i in range(k, end):
            largest = max(largest, mantissas[i])
        power = int(np.log2(largest)) if 0 < largest < 2.0**-64 or 2.0**64 < largest < np.inf else 0
        for i in range(k, end if power else k):
            mantissas[i] *= 2.0**-power
            exponents[i] += power


class ShiftedChain:
    """Regeneration state i has the period of `firsts[origins[i]]`, moved up `shifts[i]` times."""

    def __init__(self, chains: SubordinatedChains, layout: _Layout, shifts: Shifts, exits: Stack) -> None:
        self._process = chains.process
        self._layout = layout
        self._origins, self._shifts = shifts.origins()
        self._repeated = np.unique(self._origins[self._shifts > 0])
        self._periods = chains.all_periods(self._process.regeneration_states[shifts.firsts])
        self._rows = self._periods @ exits
        self._depth = self._deepest_fall() + 1

    @staticmethod
    def of(chains: SubordinatedChains) -> "ShiftedChain | None":
        """None where the chain is better stored."""
        process = chains.process
        states = process.regeneration_states
        size = len(states)
        if size < _MANY_STATES or not process.timers:
            return None
        uniformization = chains.uniformization
        reach = int(size * _LONG_ROW)
        rises = max(int(process.transitions.jump.max()), 1)
        if len(process.timers) > _FEW_ROWS or not any(
            uniformization.outlasts(timer, reach // rises) for timer in range(len(process.timers))
        ):
            return None
        exits = chains.exits.renumbered(states.searchsorted(np.arange(process.size)), size)
        # The commonest timer's periods pile up at the tops of its families, and the next starts where those lead.
        timers = process.timer_of[states]
        tops = _Layout.of(process, np.arange(process.size)).tops
        tops = tops[process.timer_of[tops] == np.bincount(timers[timers != NO_TIMER], minlength=1).argmax()]
        piles = exits.taken((len(SHARES) * tops[:, None] + SHARES).ravel()).indices
        layout = _Layout.of(process, states).ending_at(piles)
        shifts = Shifts(process, chains.steps, states, (exits, layout.moved_up(layout.positions, 1)))
        followed = np.count_nonzero(timers[shifts.firsts] != NO_TIMER)
        if followed > size / 4 or followed * process.size > _MOST_FIRST_ENTRIES:
            return None
        chain = ShiftedChain(chains, layout, shifts, exits)
        is_long = np.diff(chain._rows.indptr)[chain._repeated].max(initial=0) >= reach
        is_cheap = len(chain._repeated) <= _FEW_ROWS and chain._depth <= min(_DEEPEST_FALL, _MOST_WORK / size**2)
        return chain if is_long and is_cheap else None

    def _deepest_fall(self) -> int:
        rows, layout = self._rows, self._layout
        firsts = np.flatnonzero(self._shifts == 0)
        deepest = int((firsts[rows.sources] - rows.indices).max(initial=1))
        for origin in self._repeated[:_FEW_ROWS].tolist():
            members = np.flatnonzero(self._origins == origin)
            positions = np.sort(layout.positions[rows.indices[rows.indptr[origin] : rows.indptr[origin + 1]]])
            lowest = positions[np.unique(layout.ends.searchsorted(positions, "right"), return_index=True)[1]]
            for position in lowest:
                deepest = max(deepest, int((members - layout.moved_up(position, self._shifts[members])).max()))
        return deepest

    def stationary_vectors(self) -> Floats | None:
        """(points, regeneration states); None unless there is one closed class, which holds some of the highest."""
        layout, size = self._layout, len(self._shifts)
        by_position = self._rows.renumbered(layout.positions, size)
        origins = np.where(self._shifts > 0, self._repeated.searchsorted(self._origins), self._origins)
        vectors = np.empty((by_position.points, size))
        for point, vector in enumerate(vectors):
            firsts: Sparse = by_position.at(point)
            falls, ring = np.zeros((size, self._depth)), np.empty((self._depth, size))
            rows = arrays(firsts), firsts[self._repeated].toarray(), origins, self._shifts
            if not interruptibly(partial(_eliminate, *rows, (layout.positions, layout.ends), falls, ring)):
                return None
            last = np.arange(size - self._depth, size)
            vector[last] = stationary_vector(ring[last % self._depth][:, layout.positions[last]])
            exponents = np.zeros(size, np.int64)
            _substitute(falls, vector, exponents)
            if not np.isfinite(vector).all():
                return None
            vector[:] = normalize(vector, exponents)
        return vectors

    def weighted(self, weights: Floats) -> Floats:
        """The sum of the periods with these weights, (points, 3, states). Shifts add up by convolution."""
        process, periods = self._process, self._periods
        layout = _Layout.of(process, np.arange(process.size))
        firsts = np.flatnonzero(self._shifts == 0)
        sums = Stack(np.array([0, len(firsts)]), np.arange(len(firsts)), weights.T[firsts], len(firsts)) @ periods
        shares = sums.dense().reshape(process.points, -1, len(SHARES)).transpose(0, 2, 1)[:, :, layout.states]
        for origin in self._repeated.tolist():
            factors = weights[:, self._origins == origin]
            factors[:, 0] = 0.0
            period = (
                periods.taken(np.array([origin])).dense().reshape(process.points, -1, len(SHARES))[:, layout.states]
            )
            for first, end in zip(layout.ends[:-1].tolist(), layout.ends[1:].tolist(), strict=True):
                for point, share in np.argwhere(period[:, first:end].any(axis=1)).tolist():
                    moved = np.convolve(factors[point], np.trim_zeros(period[point, first:end, share], "b"))
                    below_top = moved[: end - first - 1]
                    shares[point, share, first : first + len(below_top)] += below_top
                    shares[point, share, end - 1] += moved[len(below_top) :].sum()
        return np.asarray(shares[:, :, layout.positions])

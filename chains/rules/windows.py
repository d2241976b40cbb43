"""Windows: what happens from a start of the clock until it ends or is dropped."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from chains.rules import dense_windows
from chains.rules.clocks import Clocks
from chains.rules.graph import Moves
from chains.rules.mixing import Mixing
from chains.rules.moves import FIRE, RUN, STOP
from chains.rules.sequences import Sequence, moved, product
from chains.rules.shifts import Shifts
from chains.rules.window_kernels import NEGLIGIBLE, follow
from mam.arrays import Floats, Ints
from mam.errors import LimitError
from mam.finite.classes import reached_from
from mam.linalg.sparse import Sparse, arrays, compressed, from_entries, restrict
from mam.structured.tail import binomials

MAX_WORK = 1e10
MAX_PLACES = 30_000_000
FORGOTTEN = 1e-13
_BATCH_ENTRIES, _FEW_WINDOWS = 1 << 20, 50


class Windows(NamedTuple):
    """For each of `rows`, by place: the chance that the clock ends there, and the mean time spent there.

    Where no clock runs, a window is one unit of time in its start, so that what leaves it are rates.
    """

    rows: Ints
    fires: Sparse
    times: Sparse


def far_share(whole: Floats, far: Floats) -> float:
    """The largest share that a part has in any finite moment."""
    known = np.isfinite(whole) & (whole > 0)
    return float((far[known] / whole[known]).max(initial=0.0))


class Board:
    """The places of a graph: its explicit nodes, `length` storeys of its tail, and moments of the storeys above."""

    def __init__(self, clocks: Clocks, length: int = 0, order: int = 0) -> None:
        self.clocks, self.graph, self.length, self.order = clocks, clocks.graph, length, order
        self.listed = self.graph.explicit + length * self.graph.phases
        self.size = self.listed + (order + 1) * self.graph.phases
        self._work, self._last_steps = 0.0, 0
        if self.size > MAX_PLACES:
            raise LimitError(f"this needs {self.size:,} states of the repeating levels; the limit is {MAX_PLACES:,}.")

    def _operator(self, moves: Moves, lift: int) -> Sparse:
        """The moves from every place, ending `lift` storeys higher than they do."""
        explicit, phases = self.graph.explicit, self.graph.phases
        inner = (moves.source < explicit) & (moves.hop < 0)
        parts = [(moves.source[inner], moves.target[inner], moves.value[inner])]
        if phases:
            moves = moves.taken(~inner)
            repeated = (moves.source >= explicit) & (self.graph.clocks[moves.source] >= 0)
            copies = np.where(repeated, self.length, 1)
            which = np.repeat(np.arange(len(copies)), copies)
            storeys = np.arange(len(which)) - np.repeat(copies.cumsum() - copies, copies)
            sources, ends = moves.source[which] + phases * storeys, storeys + moves.hop[which] + lift
            targets, values, near = moves.target[which], moves.value[which], ends < self.length
            parts.append((sources[near], (targets + phases * ends)[near], values[near]))
            for r, weights in enumerate(binomials(ends[~near] - float(self.length), self.order)):
                parts.append((sources[~near], targets[~near] + phases * (self.length + r), values[~near] * weights))
            moves = moves.taken(repeated)
            for s, weights in enumerate(binomials((moves.hop + lift).astype(float), self.order)):
                for r in range(self.length, self.length + self.order + 1 - s) if weights.any() else ():
                    parts.append((moves.source + phases * r, moves.target + phases * (r + s), moves.value * weights))
        sources, targets, values = map(np.concatenate, zip(*parts, strict=True))
        return from_entries(sources, targets, values, self.size)

    @cached_property
    def _step_moves(self) -> Moves:
        graph, paces = self.graph, self.clocks.paces[self.graph.clocks]
        moves, timed = graph.changes.taken(graph.changes.kind == RUN), np.flatnonzero(graph.clocks >= 0)
        zeros = np.zeros_like(timed)
        stays = Moves(
            timed, timed, zeros - (timed < graph.explicit), zeros, zeros, zeros, (paces - graph.leaving)[timed]
        )
        both = Moves._make(map(np.concatenate, zip(moves, stays, strict=True)))
        return both._replace(value=both.value / paces[both.source])

    @cached_property
    def _steps(self) -> Sparse:
        return self._operator(self._step_moves, 0)

    @cached_property
    def _exits(self) -> list[Sparse]:
        changes = self.graph.changes
        return [self._operator(changes.taken(changes.kind == kind), 1) for kind in (FIRE, STOP)]

    def landings(self, fires: Sparse, times: Sparse) -> Sparse:
        """Where the next windows start. Storey s of the answer stands for s - 1."""
        return fires @ self._exits[0] + times @ self._exits[1]

    def windows(self, nodes: Ints) -> Iterator[Windows]:
        """One from each node, in batches."""
        laws = self.graph.clocks[nodes]
        order = np.argsort(laws, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(laws[order])) + 1):
            law = int(laws[rows[0]])
            worthwhile = law >= 0 and not self.order and len(rows) > max(_FEW_WINDOWS, self.size / 50)
            shifts = Shifts(self.graph, self._steps, nodes[rows]) if worthwhile else None
            firsts = shifts.firsts if shifts else np.arange(len(rows))
            starts = self._rows(np.ones(len(firsts)), nodes[rows[firsts]], np.arange(len(firsts) + 1))
            dense = self._followed_densely(law, starts) if worthwhile and len(firsts) > _FEW_WINDOWS else None
            for done, fires, times in [dense] if dense else self._followed(law, starts):
                for derived, *sums in shifts.derived(firsts[done], fires, times) if shifts else ():
                    yield Windows(rows[derived], *sums)
                yield Windows(rows[firsts[done]], fires, times)

    def summed(self, weights: Floats) -> Windows:
        """The sum of the windows from all nodes, with these weights, as one row."""
        nodes = np.flatnonzero(weights)
        fires = times = compressed((1, self.size))
        for law in np.unique(self.graph.clocks[nodes]).tolist():
            own = nodes[self.graph.clocks[nodes] == law]
            for windows in self._followed(law, self._rows(weights[own], own, np.array([0, len(own)]))):
                fires, times = fires + windows.fires, times + windows.times
        return Windows(np.zeros(1, np.int64), fires, times)

    def _rows(self, values: Floats, places: Ints, ends: Ints) -> Sparse:
        return compressed(scipy.sparse.csr_array((values, places, ends), shape=(len(ends) - 1, self.size)))

    def _spend(self, law: int, work: float) -> None:
        self._work += work
        if self._work > MAX_WORK:
            raise LimitError(
                f"following the timer of {self.graph.laws[law]!r:.80} through {self.size:,} states takes over "
                f"{MAX_WORK:.0e} steps, which is the limit. A phase-type timer costs less: see chains.fit_moments."
            )

    def _followed_densely(self, law: int, starts: Sparse) -> Windows | None:
        """None if a trial window shows that the sparse kernel costs less."""
        count, before = starts.shape[0], self._work
        next(self._followed(law, starts[[count // 2]]))
        places = np.flatnonzero(reached_from(self._steps, np.isin(np.arange(self.size), starts.indices)))
        size = len(places)
        if dense_windows.cost(size, self._last_steps) >= min((self._work - before) * count, MAX_WORK):
            return None
        sums, steps = dense_windows.follow_densely(
            restrict(self._steps, places).toarray(),
            np.searchsorted(places, starts.indices),
            dense_windows.block_length(size, self._last_steps),
            lambda length: self.clocks.table(law, 1 << length.bit_length()),
            lambda work: self._spend(law, work),
        )
        self.clocks.note(law, steps)
        kept = sums[0] + sums[1] > 0
        columns, ends = places[kept.nonzero()[1]], np.append(0, kept.sum(axis=1).cumsum())
        return Windows(np.arange(count), *(self._rows(each[kept], columns, ends) for each in sums))

    def _followed(self, law: int, starts: Sparse) -> Iterator[Windows]:
        count, done, length = starts.shape[0], 0, 256
        if law < 0:
            yield Windows(np.arange(count), compressed(starts.shape), starts)
            return
        closure = _Closure(self, law) if self.order and law in self.graph.clocks[self.graph.explicit :] else None
        watched, linger = (self.listed, closure.linger) if closure else (self.size, 0)
        floor, room = NEGLIGIBLE * starts.data.min(), min(count * self.size, _BATCH_ENTRIES + self.size)
        while done < count:
            table = self.clocks.table(law, length)
            ends, stops = np.zeros(count - done + 1, np.int64), np.zeros(count - done, np.int64)
            places, values = np.empty(room, np.int32), np.empty((3, room))
            remaining = starts.indptr[done:], starts.indices, starts.data
            rows, work, short = follow(
                arrays(self._steps), remaining, table, floor, watched, linger, MAX_WORK - self._work,
                ends, stops, places, values,
            )  # fmt: skip
            self._spend(law, work)
            length = 4 * table.shape[1] if short else length
            if rows:
                self._last_steps = int(stops.max())
                self.clocks.note(law, self._last_steps)
                fires, times, last = (
                    self._rows(each[: ends[rows]], places[: ends[rows]], ends[: rows + 1]) for each in values
                )
                if closure:
                    fires, times = closure.added(fires, times, last, stops)
                yield Windows(np.arange(done, done + rows), fires, times)
                done += rows

    def sequence(self, rows: Sparse) -> Sequence:
        """The tail's part of some rows, by storey."""
        count, phases, entries = rows.shape[0], self.graph.phases, rows.tocoo()
        inside = (entries.col >= self.graph.explicit) & (entries.data != 0)
        storeys, columns = np.divmod(entries.col[inside] - self.graph.explicit, phases)
        length = min(int(storeys.max(initial=1)) + 1, self.length)
        if (length + self.order) * count * phases > 4 * MAX_PLACES:
            raise LimitError(f"the repeating levels need {length:,} blocks of {count:,} x {phases:,}: over the limit.")
        dense = np.zeros((length + self.order + 1, count, phases))
        dense[storeys, entries.row[inside], columns] = entries.data[inside]
        return Sequence(dense[:length], dense[length:])


class _Closure:
    """What the steps after the last one followed add to the moments. By then these grow as polynomials do."""

    def __init__(self, board: Board, law: int) -> None:
        graph, self._board, self._law = board.graph, board, law
        moves = board._step_moves.taken(board._step_moves.source >= graph.explicit)
        moments = np.zeros((board.order + 1, graph.phases, graph.phases))
        for matrix, weights in zip(moments, binomials(moves.hop.astype(float), board.order), strict=True):
            np.add.at(matrix, (moves.source - graph.explicit, moves.target - graph.explicit), moves.value * weights)
        dropped = graph.changes.taken(graph.changes.kind == STOP)
        leaks = np.bincount(dropped.source, dropped.value, len(graph.nodes)) / board.clocks.paces[law]
        own = graph.clocks[graph.explicit :] == law
        moments *= own[:, None]
        mixing = Mixing(moments[0], np.where(own, leaks[graph.explicit :], 1.0))
        self._growth, self.linger = mixing.growth(moments), 16
        while (distance := mixing.distance(self.linger // 2)) > FORGOTTEN:
            counts = board.clocks.counts(law, self.linger, board.order + 1)
            far = moved(counts.beyond(self.linger, board.order), self.linger)
            if distance * far_share(counts.beyond(0, board.order), far) < FORGOTTEN:
                break
            self.linger *= 2

    def added(self, fires: Sparse, times: Sparse, last: Sparse, stops: Ints) -> tuple[Sparse, Sparse]:
        board, count = self._board, last.shape[0]
        term = last[:, board.listed :].toarray().reshape(count, board.order + 1, -1).swapaxes(0, 1)
        counts = board.clocks.counts(self._law, 1, board.order + 1)
        rests = np.array([counts.beyond(stop, board.order + 1) for stop in stops[:count].tolist()]).T[:, :, None]
        extra = np.zeros((2, *term.shape))
        for r in range(1, board.order + 1):
            term = product(term, self._growth)
            for sums, weights in zip(extra, (rests[r], rests[r + 1] / board.clocks.paces[self._law]), strict=True):
                sums += np.where(np.isinf(weights), 0.0, weights) * term
                sums[r:, np.isinf(weights) & (term[r] > 0)] = np.inf
        blank = compressed((count, board.listed))
        more = (scipy.sparse.hstack([blank, compressed(each.swapaxes(0, 1).reshape(count, -1))]) for each in extra)
        return compressed(fires + next(more)), compressed(times + next(more))

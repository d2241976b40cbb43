"""The repeating storeys of a graph as an M/G/1-type chain, whose jumps may have a heavy tail.

`mam` solves the chain in which the longest jumps are cut short. That leaves G as it is, since from high enough up the
phase of the return is forgotten. What the cut takes from the moments is then put back, from the moments of the jumps.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from chains.rules.clocks import Clocks
from chains.rules.mixing import Mixing
from chains.rules.sequences import Sequence, convolution, dot, moved, product
from chains.rules.windows import FORGOTTEN, Board, far_share
from mam.arrays import Floats
from mam.linalg.sparse import Sparse, compressed
from mam.scalar.series import check_work
from mam.structured.iteration import fold
from mam.structured.ladder import Ladder
from mam.structured.repeating import Repeating
from mam.structured.tail import advance

_LEAST_MARGIN = 32
# By length and order: the landings, of which entry s is for storey s - 1; and the fires and times, side by side.
Source = Callable[[int, int], tuple[Sequence, Sequence]]


def by_storey(board: Board, fires: Sparse, times: Sparse) -> tuple[Sequence, Sequence]:
    both = board.sequence(scipy.sparse.vstack([fires, times]))
    side_by_side = Sequence(*(np.concatenate(np.split(part, 2, axis=1), axis=2) for part in both))
    return board.sequence(board.landings(fires, times)), side_by_side


class Tail:
    def __init__(self, clocks: Clocks) -> None:
        self._clocks, self._graph = clocks, clocks.graph
        self._known: tuple[int, int, tuple[Sequence, Sequence]] | None = None
        self.margin = max(
            _LEAST_MARGIN, int(self._graph.moves.hop[self._graph.moves.source >= self._graph.explicit].max()) + 3
        )
        while True:
            jumps = self._windows(self.margin + 2, 2)[0]
            blocks = np.concatenate([jumps.head, jumps.rest[:1]])
            self.ladder = Ladder(Repeating(blocks, mirrored=False), "auto")
            passage = self.ladder.passage
            self._mixing = Mixing(passage / passage.sum(axis=1, keepdims=True), np.zeros(len(passage)))
            if self._is_far_enough(jumps, 0):
                break
            self.margin *= 2
        self._excess = jumps.rest[1]

    def _windows(self, length: int, order: int) -> tuple[Sequence, Sequence]:
        """From each phase of storey 0."""
        if self._known is not None:
            known_length, known_order, known = self._known
            if not any(each.rest.any() for each in known):
                return tuple(Sequence(head, np.zeros((order + 1, *head.shape[1:]))) for head, _ in known)  # type: ignore[return-value]
            if known_length >= length and known_order >= order:
                return known
            if known_length < 1024 < length:  # Light tails end before this.
                self._windows(1024, order)
                return self._windows(length, order)
        board = Board(self._clocks, length, order)
        rows, fires, times = zip(*board.windows(np.arange(self._graph.explicit, len(self._graph.nodes))), strict=True)
        places = np.argsort(np.concatenate(rows))
        found = by_storey(board, *(scipy.sparse.vstack(each, format="csr")[places] for each in (fires, times)))
        self._known = length, order, found
        return found

    @property
    def has_long_jumps(self) -> bool:
        """Whether some jumps are longer than all that have been listed."""
        return bool(self._windows(1, 0)[0].rest.any())

    def _is_far_enough(self, jumps: Sequence, place: int) -> bool:
        """Whether the jumps that are not listed come back to `place` in a phase that is known well enough."""
        if not jumps.rest.any():
            return True
        gap, rows = len(jumps.head) - place, Sequence(*(part.sum(axis=2) for part in jumps))
        share = far_share(rows.beyond(place, len(rows.rest) - 1), moved(rows.rest, gap))
        return share < FORGOTTEN or share * self._mixing.distance(gap) < FORGOTTEN

    def _descents(self, source: Source, length: int, order: int) -> tuple[Sequence, Sequence]:
        """The flow into each storey, from a jump to it or from above; and the fires and times of the source."""
        margin = self.margin
        while not self._is_far_enough((found := source(length + margin + 1, order + 1))[0], length + 1):
            margin *= 2
        (head, rest), mixing = found[0], self._mixing
        near = Sequence(fold(np.ascontiguousarray(head), mixing.matrix), np.zeros((order + 1, *head.shape[1:])))
        if not rest.any():
            return near, found[1]
        # Entry k adds (z ** k - G ** k) / (z - G), where G ** k has reached its limit.
        gap = len(head) - length
        far = moved(rest[: order + 2], gap)
        moments = near.beyond(length, order) + dot(far[1:], mixing.limit)
        if mixing.distance(gap - 1) < 1e-3:
            powers = [-np.linalg.matrix_power(-mixing.deviation, s + 1) for s in range(order + 1)]
            moments += product(np.where(np.isinf(far[:-1]), 0.0, far[:-1]), np.array(powers))
        return Sequence(near.head[:length] + rest[0] @ mixing.limit, np.maximum(moments, 0.0)), found[1]

    @cached_property
    def _total(self) -> Floats:
        """What a flow into any storey adds to the starts of all storeys together."""
        total = self.ladder.total
        if not self._excess.any():
            return total
        feedback = total @ self._excess @ self._mixing.limit
        solved = np.linalg.solve(np.eye(len(total)) - feedback, total)
        return np.where(total + feedback @ total > 0, np.maximum(solved, 0.0), 0.0)

    def returns(self, landings: Sparse) -> Sparse:
        """Rows over the places of a board, with what lands in the tail moved to the door at which it leaves."""
        explicit, phases, passage = self._graph.explicit, self._graph.phases, self._mixing.matrix
        above = landings[:, explicit:]
        rows, places = np.flatnonzero(np.diff(above.indptr)), np.unique(above.indices)
        heights, doors = places // phases, np.flatnonzero(passage.any(axis=0) | np.isin(np.arange(phases), places))
        table, power, reached = np.empty((len(places), len(doors))), np.eye(phases)[:, doors], 0
        for group in np.split(np.arange(len(places)), np.flatnonzero(np.diff(heights)) + 1) if len(places) else ():
            height = int(heights[group[0]])
            power, reached = np.linalg.matrix_power(passage, height - reached) @ power, height
            power /= np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
            table[group] = power[places[group] % phases]
        back = scipy.sparse.coo_array(above[rows][:, places] @ table)
        ends = rows[back.row], self._graph.doors[explicit + doors[back.col]]
        return landings[:, :explicit] + compressed(
            scipy.sparse.coo_array((back.data, ends), (landings.shape[0], explicit))
        )

    def expand(self, inflow: Source, length: int, order: int) -> Sequence:
        """The fires and times by storey, side by side, given what the windows from the explicit nodes bring."""
        size, times = self._graph.phases, self.ladder.times
        (entering, brought), (climbs, own) = (self._descents(each, length, order) for each in (inflow, self._windows))
        climbs = Sequence(np.concatenate([0 * climbs.head[:1], climbs.head[1:]]), climbs.rest)
        band = min(len(climbs.head), length) - 1
        check_work(length, band * size**2)
        levels = np.concatenate([np.zeros((band, size)), entering.padded(length)[:, 0] @ times])
        if band:  # Ramaswami's recursion
            advance(levels.reshape(-1), np.ascontiguousarray((climbs.head[band:0:-1] @ times).reshape(-1, size).T))
        starts = Sequence(levels[band:, None], np.zeros((order + 1, 1, size)))
        flows, spans = entering.beyond(length, order) + convolution(starts, climbs).rest, climbs.beyond(0, order)
        for r in range(order + 1):
            starts.rest[r] = dot(flows[r] + sum(dot(starts.rest[s], spans[r - s]) for s in range(r)), self._total)
        head, rest = convolution(starts, own)
        return Sequence(head + brought.padded(length), rest + brought.beyond(length, order))

"""The search up to the last threshold, which ends in a finite graph, a graph with a repeating tail, or neither."""

from dataclasses import replace

import numpy as np

from chains.rules.graph import Graph
from chains.rules.moves import Phase
from chains.rules.repetition import MAX_TAIL_PHASES, Outlook, look_ahead
from chains.rules.search import MAX_STATES, Search
from mam.errors import InvalidModelError, LimitError

_FIRST_LEVELS, _FEW_STATES, _LAST_LOOK = 8, 2000, 128


class Survey:
    """`graph` is the whole model, or None if it has to be truncated, which must be above level `bound`.

    `outlook` is the last look ahead. Without `tails`, only a finite model gets a graph.
    """

    def __init__(self, search: Search, tails: bool = True) -> None:
        self.search, self.outlook, self._tail = search, Outlook(), Outlook()
        self.bound = self._base = self._floor = search.levels[0] + 1
        self._tail_phases: set[int] = set()
        self._storey: dict[tuple[int, int], int] = {}
        self._ceiling = self._floor + _FIRST_LEVELS
        try:
            self.graph = self._explore(tails)
        except InvalidModelError:
            if not self._tail.repeat:
                raise
            self.graph = None  # The fault may lie in a state that only stands in for others, and is never reached.
        if self.graph is None and self._tail.repeat:
            self.search, self.outlook = Search(search.mover, search.start), Outlook()

    def _explore(self, tails: bool) -> Graph | None:
        search = self.search
        while beyond := self._grow():
            outlook = self.outlook = look_ahead(search.mover, self._tail.phases | beyond)
            if outlook.bound > MAX_STATES:
                raise LimitError(f"the rules change at level {outlook.bound - 1:,}; the limit is {MAX_STATES:,}.")
            self.bound = max(self.bound, outlook.bound)
            if outlook.endless:
                return None
            if outlook.bound > self._ceiling:
                self._ceiling = outlook.bound
            elif outlook.repeat and outlook.tied:
                self._ceiling = max(outlook.phases.values()) + 1
            elif outlook.repeat:
                if not tails or outlook.falls_under_clock or len(outlook.phases) * outlook.drop > MAX_TAIL_PHASES:
                    return None
                self._adopt(outlook)
            elif self._ceiling < _LAST_LOOK and len(search.nodes) < _FEW_STATES:
                self._ceiling *= 2  # What does not repeat may be a phase that ends soon.
            else:
                return None
        return self._with_tail() if self._tail.repeat else search.truncation(self._ceiling)

    def _adopt(self, outlook: Outlook) -> None:
        numbers = self.search.phase_numbers
        self._tail, self._base, self._storey = outlook, max(outlook.base, self._floor), {}
        self._tail_phases = {numbers.setdefault(phase, len(numbers)) for phase in outlook.phases}
        self._ceiling = max(self._ceiling, self._base)

    def _in_tail(self, node: int) -> bool:
        return self.search.levels[node] >= self._base and self.search.phases[node] in self._tail_phases

    def _stand_in(self, node: int) -> int:
        """The node of storey 0 that has the same place in its storey, and the same phase."""
        search = self.search
        key = (search.levels[node] - self._base) % self._tail.drop, search.phases[node]
        if key not in self._storey:
            state, running = search.nodes[node]
            self._storey[key] = search.number(((self._base + key[0], *state[1:]), running))
        return self._storey[key]

    def _grow(self) -> dict[Phase, int]:
        """List the moves of the explicit nodes and of storey 0. Returns the phases that are left at the ceiling."""
        search, seen = self.search, (0, 0)

        def wanted(node: int) -> bool:
            return self._stand_in(node) == node if self._in_tail(node) else search.levels[node] < self._ceiling

        while seen != (len(search.nodes), len(self._storey)):
            seen = len(search.nodes), len(self._storey)
            search.grow(wanted)
            if self._tail.repeat:
                # Where storey 0 falls into the explicit nodes, the storeys above it fall into the tail.
                sources = np.isin(np.arange(len(search.nodes)), list(self._storey.values()))
                ends = np.unique(search.moves(sources).target).tolist()
                for node in [*ends, *filter(self._in_tail, range(len(search.nodes)))]:
                    self._stand_in(node)
        return search.frontier(node for node in search.pending if not self._in_tail(node))

    def _with_tail(self) -> Graph:
        search, width = self.search, self._tail.drop
        levels, storey = np.array(search.levels), np.array(list(self._storey.values()))
        in_tail = (levels >= self._base) & np.isin(search.phases, list(self._tail_phases))
        explicit = np.flatnonzero(~in_tail)
        kept = np.concatenate([explicit[np.argsort(levels[explicit], kind="stable")], storey])
        places = np.full(len(levels), -1)
        places[kept] = np.arange(len(kept))
        moves = search.moves(places >= 0)
        ends, tail_ends = moves.target.copy(), in_tail[moves.source] | in_tail[moves.target]
        ends[tail_ends] = [self._stand_in(node) for node in ends[tail_ends].tolist()]
        hops = np.where(tail_ends, (levels[moves.target] - self._base) // width, -1)
        graph = search.graph(kept, places, moves._replace(target=ends, hop=hops), len(explicit))
        graph.doors[places[ends[hops < 0]]] = places[moves.target[hops < 0]]
        return replace(graph, base=self._base, width=width)

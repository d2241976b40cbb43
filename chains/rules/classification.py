"""The search up to the last threshold, which ends in a finite graph, a graph with a repeating tail, or neither."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from chains.rules.expansion import Phase
from chains.rules.graph import StateGraph
from chains.rules.search import MAX_STATES, NodeSearch
from chains.rules.tail_structure import TailStructure, look_ahead
from mam.arrays import Bools
from mam.errors import InvalidModelError, LimitError
from mam.regenerative.process import BOUNDARY, Tail, Transitions

_FIRST_LEVELS, _FEW_STATES, _LAST_LOOK = 8, 2000, 128

Look = Callable[[dict[Phase, int]], TailStructure]


class Classification:
    """`graph` is the whole model, or None if it has to be truncated, which must be above level `bound`.

    `structure` is the last that was seen ahead: by `look`, or by default on the symbolic level. A model gets a graph
    with a tail only if that is `wanted`.
    """

    def __init__(self, search: NodeSearch, wanted: Callable[[TailStructure], bool], look: Look | None = None) -> None:
        self._search = search
        self.structure = TailStructure()
        self.bound = self._floor = max(search.levels) + 1
        self._ceiling = self._floor + _FIRST_LEVELS
        self._tail: _TailSearch | None = None
        try:
            self.graph = self._explore(wanted, look or (lambda seeds: look_ahead(search.expansion, seeds)))
        except InvalidModelError:
            if self._tail is None:
                raise
            self.graph = None  # The fault may lie in a state that only stands in for others, and is never reached.
            self.structure = TailStructure(opaque=True)

    @cached_property
    def search(self) -> NodeSearch:
        """One that holds only nodes that are reached."""
        return self._search if self._tail is None else self._search.restarted()

    def _explore(self, wanted: Callable[[TailStructure], bool], look: Look) -> StateGraph | None:
        search = self._search
        while beyond := self._grow():
            structure = self.structure = look((self._tail.structure.phases if self._tail else {}) | beyond)
            if structure.bound > MAX_STATES:
                raise LimitError(f"the rules change at level {structure.bound - 1:,}; the limit is {MAX_STATES:,}.")
            self.bound = max(self.bound, structure.bound)
            if structure.endless:
                return None
            if structure.bound > self._ceiling:
                self._ceiling = structure.bound
            elif structure.repeat and structure.tied:
                self._ceiling = max(structure.phases.values()) + 1
            elif structure.repeat:
                if structure.obstacle or not wanted(structure):
                    return None
                self._tail = _TailSearch(search, structure, max(structure.base, self._floor))
                self._ceiling = max(self._ceiling, self._tail.base)
            elif self._ceiling < _LAST_LOOK and len(search.states) < _FEW_STATES:
                self._ceiling *= 2  # What does not repeat may be a phase that ends soon.
            else:
                return None
        return self._tail.graph() if self._tail and self._tail.reached else search.truncation(self._ceiling)

    def _grow(self) -> dict[Phase, int]:
        """Expand the boundary below the ceiling, and block 0. Returns the other phases that are left at the ceiling."""
        search, tail = self._search, self._tail
        if tail is None:
            search.grow_below(self._ceiling)
            return search.phases_at(search.pending)
        tail.grow(self._ceiling)
        return search.phases_at(node for node in search.pending if not tail.holds(node))


class _TailSearch:
    """The nodes of block 0, which stand in for those of all blocks."""

    def __init__(self, search: NodeSearch, structure: TailStructure, base: int) -> None:
        self.structure = structure
        self.base = base
        self._search = search
        self._width = structure.width
        numbers = search.phase_numbers
        self._phases = {numbers.setdefault(phase, len(numbers)) for phase in structure.phases}
        self._block: dict[tuple[int, int], int] = {}

    @property
    def reached(self) -> bool:
        return bool(self._block)

    def holds(self, node: int) -> bool:
        return self._search.levels[node] >= self.base and self._search.phases[node] in self._phases

    def _stand_in(self, node: int) -> int:
        """The node of block 0 that has the same place in its block, and the same phase."""
        search = self._search
        height = (search.levels[node] - self.base) % self._width
        if (height, search.phases[node]) not in self._block:
            state, running = search.states[node]
            self._block[height, search.phases[node]] = search.number(((self.base + height, *state[1:]), running))
        return self._block[height, search.phases[node]]

    def _in_block_zero(self) -> Bools:
        inside = np.zeros(len(self._search.states), bool)
        inside[list(self._block.values())] = True
        return inside

    def _repeated(self, moves: Transitions) -> Bools:
        """Which transitions lead from block 0 to a level that is relative to it: all but the restarts."""
        return self._in_block_zero()[moves.source] & (moves.jump >= -self._width)

    def grow(self, ceiling: int) -> None:
        search = self._search
        seen = 0, 0
        while seen != (len(search.states), len(self._block)):
            seen = len(search.states), len(self._block)
            search.grow_below(ceiling, self._phases, self.base)
            search.grow(lambda node: self.holds(node) and self._stand_in(node) == node)
            # Where block 0 falls into the boundary, the blocks above it fall into the tail.
            moves = search.transitions(self._in_block_zero())[0]
            targets = sorted(set(moves.target[self._repeated(moves)].tolist()))
            for node in [*targets, *filter(self.holds, range(len(search.states)))]:
                self._stand_in(node)

    def graph(self) -> StateGraph:
        search = self._search
        levels = np.array(search.levels)
        in_tail = (levels >= self.base) & [phase in self._phases for phase in search.phases]
        boundary, places = search.by_level(~in_tail)
        block = np.array(list(self._block.values()))
        places[block] = len(boundary) + np.arange(len(block))
        moves, events = search.transitions(places >= 0)
        by_phase = self._repeated(moves) | in_tail[moves.target]
        targets = moves.target.copy()
        targets[by_phase] = [self._stand_in(node) for node in targets[by_phase].tolist()]
        offsets = np.where(by_phase, (levels[moves.target] - self.base) // self._width, BOUNDARY)
        leaving = by_phase & (offsets == BOUNDARY)
        below = np.full(len(block), -1)
        below[places[targets[leaving]] - len(boundary)] = places[moves.target[leaving]]
        moves = moves._replace(target=targets, offset=offsets)
        return search.graph(np.append(boundary, block), places, moves, events, Tail(self.base, self._width, below))

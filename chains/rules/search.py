"""The search that numbers the nodes of some rules and records their transitions."""

from array import array
from collections.abc import Callable, Container, Iterable

import numpy as np

from chains.rules.expansion import Move, Node, Phase, PhaseExpansion, phase_of
from chains.rules.graph import StateGraph, process_of
from chains.rules.reader import State
from chains.rules.tail_structure import run_around
from chains.rules.tiling import Nodes, Tiles, most_moves, tiled
from chains.varying import Varying
from mam.arrays import Bools, Floats, Ints, filled
from mam.errors import LimitError
from mam.exploration.search import Model, Search
from mam.regenerative.batches import check_room
from mam.regenerative.process import BOUNDARY, Tail, Transitions

MAX_STATES = 1_000_000
MAX_PER_LEVEL = 50_000
MAX_MOVES = 30_000_000
_SHORTEST_RUN = 50
_PATIENCE = 128  # Nodes that are read one by one before a run is sought.
_NODES_PER_PHASE = 8  # So many must have been read for each phase that is tried on the symbolic level.


class NodeSearch(Search):
    """`states` are the nodes, and `pending` those whose transitions are not yet known. It begins at the nodes of the
    `starts` whose timers are fresh."""

    def __init__(self, expansion: PhaseExpansion, starts: Iterable[State]) -> None:
        self.expansion = expansion
        self.starts = list(starts)
        roots = [node for state in self.starts for _, node in expansion.fresh(state)]
        super().__init__(Model(expansion.moves, "continuous", MAX_STATES), roots)
        self.roots = np.arange(len(roots))
        self.levels = array("q")
        self.phases = array("q")
        self.phase_numbers: dict[Phase, int] = {}
        self.pending: list[int] = []
        self._crowds: dict[int, int] = {}
        self._names: dict[str | None, int] = {}
        self._labels = array("i")  # The kind and the event of each transition.
        self._latest: list[Move] = []
        self._varying: dict[int, Floats] = {}  # The values of those transitions that differ by the point.
        self._patience = _PATIENCE
        self._note_new_nodes()

    def restarted(self) -> "NodeSearch":
        return NodeSearch(self.expansion, self.starts)

    def moves(self, state: Node) -> list[tuple[Node, float]]:
        self._latest = [move for move in self.expansion.moves(state) if move[0]]
        return [(target, 1.0 if type(value) is Varying else value) for value, _, _, target in self._latest]

    def expand(self, place: int) -> None:
        self._check_room(self.states[place][0])
        super().expand(place)
        names = self._names
        for value, kind, name, _ in self._latest:
            if type(value) is Varying:
                self._varying[len(self._labels) // 2] = value.values
            self._labels.extend((kind, names.setdefault(name, len(names))))
        self._note_new_nodes()

    def number(self, state: Node) -> int:
        number = super().number(state)
        self._note_new_nodes()
        return number

    def _note_new_nodes(self) -> None:
        for number in range(len(self.levels), len(self.states)):
            state, running = self.states[number]
            if state[0] >> 62:
                raise LimitError(f"the search reached state {state!r:.200}; the limit is level 2**62.")
            self._crowds[state[0]] = self._crowds.get(state[0], 0) + 1
            self.levels.append(state[0])
            self.phases.append(self.phase_numbers.setdefault((state[1:], running), len(self.phase_numbers)))
            self.pending.append(number)

    def _check_room(self, state: State) -> None:
        if self._crowds.get(state[0], 0) > MAX_PER_LEVEL:
            raise LimitError(
                f"over {MAX_PER_LEVEL:,} states have the number {state[0]}, such as {state!r:.200}. Only the first "
                "field of a state may grow without bound: let it count everything that does, as a sum would."
            )
        if len(self.states) > MAX_STATES or len(self._labels) > 2 * MAX_MOVES:
            raise LimitError(
                f"the search reached state {state!r:.200}; the limits are {MAX_STATES:,} states and "
                f"{MAX_MOVES:,} moves."
            )

    def grow(self, wanted: Callable[[int], bool]) -> None:
        """Expand the `wanted` nodes, and those among them that this brings to light."""
        left: list[int] = []
        done = 0
        try:
            for node in self.pending:  # The list grows on the way.
                if wanted(node):
                    self.expand(node)
                else:
                    left.append(node)
                done += 1
        finally:
            self.pending = left + self.pending[done:]

    def grow_below(self, ceiling: int, spared: Container[int] = (), spared_from: int = 0) -> None:
        """Expand the nodes below the ceiling. Those in the `spared` phases need not be, from a level on.

        Where the search has been going up for a while, it tries whether a run of equal levels lies ahead.
        """

        def wanted(node: int) -> bool:
            return self.levels[node] < (min(spared_from, ceiling) if self.phases[node] in spared else ceiling)

        while self._grow_some(wanted):
            if not self._take_run(ceiling, filter(wanted, self.pending)):
                self._patience *= 2

    def _grow_some(self, wanted: Callable[[int], bool]) -> bool:
        """Whether patience ran out."""
        pause = len(self.expanded) + self._patience
        self.grow(lambda node: len(self.expanded) < pause and wanted(node))
        return len(self.expanded) == pause

    def _take_run(self, ceiling: int, wanted: Iterable[int]) -> bool:
        """Expand at once the run of levels that the highest wanted node is in, if there is one."""
        waiting = [node for node in wanted if self.levels[node] < ceiling - _SHORTEST_RUN]
        if not waiting or self.expansion.reader.points > 1:
            return False
        node = self.states[max(waiting, key=self.levels.__getitem__)]
        run = run_around(self.expansion, phase_of(node), node[0][0], ceiling, len(self.expanded) // _NODES_PER_PHASE)
        if run is None or run.high < node[0][0] + _SHORTEST_RUN:
            return False
        phases = np.array([self.phase_numbers.setdefault(phase, len(self.phase_numbers)) for phase in run.moves])
        levels, places = np.array(self.levels), np.full(len(self.phase_numbers), -1)
        places[phases] = np.arange(len(phases))
        known = Nodes(levels, places[np.array(self.phases)])
        room = min(MAX_STATES - len(self.states), (MAX_MOVES - len(self._labels) // 2) // most_moves(run))
        tiles = tiled(run, known, np.array(self.pending), room)
        self._record(tiles, list(run.moves), phases)
        return len(tiles.expanded) > 0

    def _record(self, tiles: Tiles, phases: list[Phase], phase_numbers: Ints) -> None:
        levels, places = tiles.nodes
        known = len(self.states)
        pairs = zip(levels.tolist(), map(phases.__getitem__, places.tolist()), strict=True)
        numbers = self.number_all([((level, *others), running) for level, (others, running) in pairs])
        self.levels.frombytes(levels[numbers >= known].tobytes())
        self.phases.frombytes(phase_numbers[places[numbers >= known]].tobytes())
        expanded = numbers[tiles.expanded]
        waiting = np.append(self.pending, numbers[numbers >= known])
        self.pending = waiting[~np.isin(waiting, expanded, kind="table")].tolist()
        values = np.array([move.value for move in tiles.moves], float)
        labels = [(move.kind, self._names.setdefault(move.name, len(self._names))) for move in tiles.moves]
        self.record(expanded, tiles.counts, numbers[tiles.targets], values[tiles.which])
        self._labels.frombytes(np.array(labels, np.intc)[tiles.which].tobytes())

    def phases_at(self, nodes: Iterable[int]) -> dict[Phase, int]:
        """The phases of these nodes, each with a level at which it is found."""
        return {phase_of(self.states[node]): self.levels[node] for node in nodes}

    def transitions(self, sources: Bools) -> tuple[Transitions, Ints]:
        """Those out of some nodes, in the numbers of the search; and their events."""
        source, target, values = self.recorded()
        source, target = source.astype(np.int64), target.astype(np.int64)
        kind, events = np.array(self._labels, np.int64).reshape(-1, 2).T
        levels = np.array(self.levels)
        jump = levels[target] - levels[source]
        which = sources[source].nonzero()[0]
        offset = filled(len(which), BOUNDARY, np.int64)
        by_point = self._by_point(which, values[which])
        return Transitions(source[which], target[which], kind[which], offset, jump[which], by_point), events[which]

    def _by_point(self, transitions: Ints, values: Floats) -> Floats:
        points = self.expansion.reader.points
        check_room(points, len(values))
        table = values[:, None].repeat(points, axis=1)
        for row, transition in enumerate(transitions.tolist() if self._varying else ()):
            if transition in self._varying:
                table[row] = self._varying[transition]
        return table.T

    def graph(
        self, kept: Ints, places: Ints, transitions: Transitions, events: Ints, tail: Tail | None = None
    ) -> StateGraph:
        """The nodes `kept`, in this order. `places` gives the place among them that stands for each node."""
        nodes = [self.states[node] for node in kept.tolist()]
        transitions = transitions._replace(source=places[transitions.source], target=places[transitions.target])
        levels, phases = np.array(self.levels)[kept], np.array(self.phases)[kept]
        laws = self.expansion.reader.laws
        process, timers = process_of(nodes, levels, phases, laws, transitions, places[self.roots], tail)
        return StateGraph(process, nodes, timers, events, list(self._names))

    def by_level(self, inside: Bools) -> tuple[Ints, Ints]:
        """The nodes inside, by rising level; and the place among them of each node, or -1."""
        kept = np.flatnonzero(inside)
        kept = kept[np.argsort(np.array(self.levels)[kept], kind="stable")]
        places = np.full(len(inside), -1)
        places[kept] = np.arange(len(kept))
        return kept, places

    def truncation(self, ceiling: int) -> StateGraph:
        """The nodes below a level. A move past it ends at the highest node of the same phase, or else is blocked."""
        self.grow_below(ceiling)
        inside = np.array(self.levels) < ceiling
        phases = np.array(self.phases)
        kept, places = self.by_level(inside)
        highest = np.full(len(self.phase_numbers), -1)
        np.maximum.at(highest, phases[kept], places[kept])
        places[~inside] = highest[phases[~inside]]
        moves, events = self.transitions(inside)
        moves = moves._replace(target=np.where(places[moves.target] < 0, moves.source, moves.target))
        return self.graph(kept, places, moves, events)

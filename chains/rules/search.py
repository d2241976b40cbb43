"""The search that numbers the nodes of a model and records their moves."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from chains.rules.graph import Graph, Moves
from chains.rules.moves import Mover, Node, Phase, clock_law
from chains.rules.reader import State
from mam.arrays import Bools, Ints
from mam.errors import LimitError

MAX_STATES = 1_000_000
MAX_PER_LEVEL = 50_000
MAX_MOVES = 30_000_000


class Search:
    """A node's *phase* is all of it but the level. `pending` holds the nodes whose moves are not yet known."""

    def __init__(self, mover: Mover, start: State) -> None:
        self.mover, self.start = mover, start
        self.nodes: list[Node] = []
        self.levels, self.phases = array("q"), array("q")
        self.pending: list[int] = []
        self.phase_numbers: dict[Phase, int] = {}
        self._numbers: dict[Node, int] = {}
        self._crowds: Counter[int] = Counter()
        self._events: dict[str | None, int] = {}
        self._moves, self._values = array("i"), array("d")
        self.roots = [self.number(node) for node in mover.roots(start)]

    def number(self, node: Node) -> int:
        """The number of a node, which is added if it is new."""
        number = self._numbers.get(node)
        if number is None:
            state, running = node
            self._check_room(state)
            number = self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self.levels.append(state[0])
            self.phases.append(self.phase_numbers.setdefault((state[1:], running), len(self.phase_numbers)))
            self.pending.append(number)
        return number

    def _check_room(self, state: State) -> None:
        self._crowds[state[0]] += 1
        if self._crowds[state[0]] > MAX_PER_LEVEL:
            raise LimitError(
                f"over {MAX_PER_LEVEL:,} states have the number {state[0]}, such as {state!r:.200}. Only the first "
                "field of a state may grow without bound: let it count everything that does, as a sum would."
            )
        if len(self.nodes) >= MAX_STATES or len(self._values) > MAX_MOVES or state[0] >> 62:
            raise LimitError(
                f"the search reached state {state!r:.200}; the limits are {MAX_STATES:,} states, "
                f"{MAX_MOVES:,} moves and level 2**62."
            )

    def grow(self, wanted: Callable[[int], bool]) -> None:
        """List the moves of the `wanted` nodes, and of those among them that this brings to light."""
        pending, events, left, done = self.pending, self._events, [], 0
        try:
            for source in pending:  # The list grows on the way.
                if wanted(source):
                    moves = self.mover.moves(self.nodes[source])
                    record: list[int] = []
                    for _, kind, name, target in moves:
                        record += source, self.number(target), kind, events.setdefault(name, len(events))
                    self._moves.extend(record)
                    self._values.extend([move[0] for move in moves])
                else:
                    left.append(source)
                done += 1
        finally:
            self.pending = left + pending[done:]

    def grow_below(self, ceiling: int) -> None:
        self.grow(lambda node: self.levels[node] < ceiling)

    def frontier(self, nodes: Iterable[int] | None = None) -> dict[Phase, int]:
        """The phases of these nodes, by default the pending ones, each with a level at which it is found."""
        found = (self.nodes[node] for node in (self.pending if nodes is None else nodes))
        return {(state[1:], running): state[0] for state, running in found}

    def moves(self, sources: Bools) -> Moves:
        """The moves out of these nodes, in the numbers of the search."""
        source, target, kind, event = np.array(self._moves, np.int64).reshape(-1, 4).T
        levels = np.array(self.levels)
        hop, jump = np.full(len(source), -1), levels[target] - levels[source]
        return Moves(source, target, hop, kind, event, jump, np.array(self._values)).taken(sources[source])

    def graph(self, kept: Ints, places: Ints, moves: Moves, explicit: int) -> Graph:
        """The nodes `kept`, in this order. `places` gives the place among them that stands for each node."""
        nodes = [self.nodes[node] for node in kept.tolist()]
        return Graph(
            nodes,
            np.array(self.levels)[kept],
            np.array([clock_law(running) for _, running in nodes]),
            self.mover.reader.laws,
            list(self._events),
            moves._replace(source=places[moves.source], target=places[moves.target]),
            places[self.roots],
            explicit,
            np.arange(len(kept)),
        )

    def truncation(self, ceiling: int) -> Graph:
        """The nodes below a level. A move past it ends at the highest node of the same phase, or else is blocked."""
        self.grow_below(ceiling)
        levels, phases = np.array(self.levels), np.array(self.phases)
        inside = levels < ceiling
        kept = np.flatnonzero(inside)
        kept = kept[np.argsort(levels[kept], kind="stable")]
        places, highest = np.full(len(levels), -1), np.full(len(self.phase_numbers), -1)
        places[kept] = np.arange(len(kept))
        np.maximum.at(highest, phases[kept], places[kept])
        places[~inside] = highest[phases[~inside]]
        moves = self.moves(inside)
        moves = moves._replace(target=np.where(places[moves.target] < 0, moves.source, moves.target))
        return self.graph(kept, places, moves, len(kept))

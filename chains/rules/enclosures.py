"""The enclosures of a transient, cut from the search of the rules."""

import numpy as np

from chains.rules.expansion import CrowdedError, PhaseChoice, PhaseExpansion, up_to
from chains.rules.graph import process_of
from chains.rules.reader import Reader, RuleFunction, State
from chains.rules.search import NodeSearch
from mam.regenerative.process import NO_TIMER, REGENERATING, SUBORDINATED
from mam.regenerative.transient.enclosure import Enclosure


class Enclosures:
    """A cell holds the nodes whose states agree in their first `fields`, or in all."""

    def __init__(self, rules: RuleFunction, start: dict[State, float], choice: PhaseChoice, fields: int | None) -> None:
        self._rules = rules
        self._start = start
        self._fields = fields
        self._choices = [up_to(np.inf), choice]
        self._search: NodeSearch | None = None

    def __call__(self, reach: int) -> Enclosure:
        try:
            if self._search is None:
                self._search = NodeSearch(PhaseExpansion(Reader(self._rules), self._choices[-1]), self._start)
            return self._cut(self._search, reach)
        except CrowdedError:  # With all timers expanded that can be, it is not raised again.
            self._choices.pop()
            self._search = None
            return self(reach)

    def _cut(self, search: NodeSearch, reach: int) -> Enclosure:
        low = min(state[0] for state in self._start) - reach
        high = max(state[0] for state in self._start) + reach
        search.grow(lambda node: low <= search.levels[node] <= high)
        levels = np.array(search.levels)
        inside = (levels >= low) & (levels <= high)
        kept, places = search.by_level(inside)
        places = np.where(inside, places + 1, np.where(levels < low, 0, len(kept) + 1))
        nodes = [search.states[node] for node in kept.tolist()]
        moves = search.transitions(inside)[0]
        leaves = ~inside[moves.target]
        moves = moves._replace(source=places[moves.source], target=places[moves.target])
        nodes = [((max(low - 1, 0),), ()), *nodes, ((high + 1,), ())]
        phases = np.pad(np.array(search.phases)[kept], 1, constant_values=search.phase_numbers.get(((), ()), -1))
        levels = np.array([state[0] for state, _ in nodes])
        process, timers = process_of(nodes, levels, phases, search.expansion.reader.laws, moves, places[search.roots])
        # What has left needs no regeneration, which would cost a timer its exact epochs.
        moves.kind[leaves & (moves.kind == REGENERATING) & (process.timer_of[moves.source] != NO_TIMER)] = SUBORDINATED
        start = np.zeros(process.size)
        for state, share in self._start.items():
            for chance, node in search.expansion.fresh(state):
                start[places[search.number(node)]] = share * chance
        numbers: dict[State, int] = {}
        cells = [numbers.setdefault(state[: self._fields], len(numbers)) for state, _ in nodes[1:-1]]
        return Enclosure(process, timers, start, np.array([len(numbers), *cells, len(numbers)]), list(numbers), reach)

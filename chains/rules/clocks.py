"""The clocks of a graph, uniformized: under each, moves come at one pace, and their number has a known law."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from chains.rules.graph import Graph
from chains.rules.moves import RUN
from chains.rules.sequences import Sequence
from mam.arrays import EPS, Floats
from mam.errors import LimitError
from mam.linalg.sparse import from_entries

MAX_STEPS = 1 << 22
# Some steps that change nothing keep a cycle of moves from being periodic.
_SLACK_IN_CYCLES = 1.125


class Clocks:
    """`paces` is by law. `rounding` grows to the relative error of the windows that have been followed."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.rounding = graph, EPS
        self._counts: dict[int, Sequence] = {}
        self._tables: dict[int, Floats] = {}
        self.paces = np.zeros(len(graph.laws) + 1)
        if (timed := graph.clocks >= 0).any():
            running = graph.changes.taken(graph.changes.kind == RUN)
            links = from_entries(running.source, running.target, running.value, len(graph.nodes))
            labels = connected_components(links, connection="strong")[1]
            needed = graph.leaving * np.where(np.bincount(labels)[labels] > 1, _SLACK_IN_CYCLES, 1.0)
            np.maximum.at(self.paces, graph.clocks[timed], needed[timed])
        for law in np.flatnonzero(self.paces == 0):
            self.paces[law] = 1 / (graph.laws[law].mean or 1.0) if law < len(graph.laws) else 1.0

    def counts(self, law: int, length: int, order: int) -> Sequence:
        """The law of the number of steps before the clock ends, listed at least this far."""
        known = self._counts.get(law)
        if known is None or len(known.head) < length or len(known.rest) <= order:
            if length > MAX_STEPS:
                raise LimitError(
                    f"a timer of {self.graph.laws[law]!r:.80} must be followed over more than {MAX_STEPS:,} moves at "
                    f"rates up to {self.paces[law]:.6g}, which is the limit. A phase-type timer has no such limit: "
                    "see chains.fit_moments."
                )
            length = max(length, 0 if known is None else len(known.head))
            head, rest = self.graph.laws[law]._counts(self.paces[law : law + 1]).expand(length, max(order, 3))
            known = self._counts[law] = Sequence(head[0], rest[0])
            self._tables.pop(law, None)
        return known

    def table(self, law: int, length: int) -> Floats:
        """By step: the chance that the clock ends after it, the mean time until the next, and the sums of both."""
        head, rest = self.counts(law, length, 1)
        if law not in self._tables:
            lasting = _sums_from(head, rest[0])
            times = lasting[1:] / self.paces[law]
            remaining = _sums_from(times, rest[1] / self.paces[law])
            self._tables[law] = np.array([head, times, lasting[:-1], remaining[:-1]])
        return self._tables[law]

    def note(self, law: int, steps: int) -> None:
        distribution = self.graph.laws[law]
        typical = min(self.paces[law] * distribution.mean, steps)
        self.rounding = max(self.rounding, distribution._count_error + distribution._mean_error + EPS * typical)


def _sums_from(values: Floats, beyond: Any) -> Floats:
    return np.append(values, beyond)[::-1].cumsum(dtype=np.longdouble)[::-1].astype(float)

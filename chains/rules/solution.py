"""A solved graph, and the quantities that are read off it."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from chains.rules.clocks import Clocks
from chains.rules.embedded import start_weights
from chains.rules.graph import Graph
from chains.rules.moves import FIRE
from chains.rules.reader import State
from chains.rules.windows import Board
from mam.arrays import Bools, Floats, Ints
from mam.errors import InvalidModelError
from mam.results import Diagnostics
from mam.scalar.series import Series, finite

ROUNDING = 1e-12  # The least error that a result claims.
FIRES, TIMES = 0, 1


class Terms(NamedTuple):
    """A sum of `weights` times the FIRES or TIMES of `nodes`. Each term counts at its node's level plus a shift."""

    nodes: Ints
    kinds: Ints
    weights: Floats
    shifts: Ints


Quantity = Callable[[Graph], Terms]
Labelled = Callable[[Graph], tuple[Terms, list[Any]]]


def time_in(graph: Graph, weights: Any = 1.0, shifts: Any = 0) -> Terms:
    nodes = np.arange(len(graph.nodes))
    return Terms(nodes, np.full_like(nodes, TIMES), weights + 0.0 * nodes, shifts + 0 * nodes)


def flow_of(graph: Graph, which: Bools, weights: Any = 1.0, after: bool = False) -> Terms:
    """How often these moves happen, by the level before or `after` them."""
    moves = graph.moves
    kinds = np.where(moves.kind == FIRE, FIRES, TIMES)
    return Terms(moves.source[which], kinds[which], (moves.value * weights)[which], moves.jump[which] * after)


class Solved(Protocol):
    """Every answer is per unit time. `largest` is the highest level, if the model is known to have one."""

    graph: Graph
    largest: int | None
    diagnostics: Diagnostics

    @property
    def error(self) -> float: ...

    def series(self, quantity: Quantity) -> Series: ...

    def totals(self, quantity: Labelled) -> dict[Hashable, float]:
        """The sum of the terms that have each label."""

    def expect(self, function: Callable[[State], Any]) -> float: ...


class Solution:
    """Of a finite graph. `shares` holds the FIRES and TIMES of each node."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._clocks = graph, Clocks(graph)
        self.largest = None if graph.phases else int(graph.levels.max())
        self.shares = self._solve()
        self._scale = float(self.shares[TIMES].sum())
        if not self._scale > 0:
            state = graph.nodes[self.shares[FIRES].argmax()][0]
            raise InvalidModelError(f"no time passes: from state {state!r:.200} timers of length 0 fire for ever.")
        self.shares /= self._scale

    def _solve(self) -> Floats:
        board = Board(self._clocks)
        weights, self._solver_error, self.diagnostics = start_weights(board)
        return np.array([each.toarray()[0] for each in board.summed(weights)[1:]])

    @cached_property
    def _mean(self) -> float:
        return float(self.series(time_in).cut(0, 1).rest[0, 1])

    @property
    def error(self) -> float:
        return self._boundary_error

    @cached_property
    def _boundary_error(self) -> float:
        """An error in the drift tilts the levels, which moves the mean in proportion to their variance."""
        levels, times = self.graph.levels[: self.graph.explicit], self.shares[TIMES, : self.graph.explicit]
        if not 0 < self._mean < np.inf:
            return ROUNDING
        spread = float((levels - levels @ times / (times.sum() or 1.0)) ** 2 @ times) / self._mean
        return ROUNDING + 8 * self._clocks.rounding * (1 + spread) + self._solver_error * (1 + spread)

    def _values(self, terms: Terms) -> Floats:
        return np.asarray(self.shares[terms.kinds, terms.nodes] * terms.weights)

    def series(self, quantity: Quantity) -> Series:
        terms = quantity(self.graph)
        listed = terms.nodes < self.graph.explicit
        levels = (self.graph.levels[terms.nodes] + terms.shifts)[listed]
        return finite(np.bincount(levels, self._values(terms)[listed], 1).astype(float)[None])

    def totals(self, quantity: Labelled) -> dict[Hashable, float]:
        terms, labels = quantity(self.graph)
        numbers: dict[Hashable, int] = {}
        places = np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=np.int64)
        return dict(zip(numbers, np.bincount(places, self._values(terms)).tolist(), strict=True))

    def addends(self, function: Callable[[State], Any]) -> Floats:
        """What each explicit node that is ever visited adds to the mean of a function."""
        nodes = np.flatnonzero(self.shares[TIMES, : self.graph.explicit])
        values = [float(function(self.graph.nodes[node][0])) for node in nodes.tolist()]
        return np.asarray(self.shares[TIMES, nodes] * values)

    def expect(self, function: Callable[[State], Any]) -> float:
        return float(self.addends(function).sum())

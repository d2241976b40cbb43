"""The solution of a graph whose tail repeats for ever. Nothing is cut off."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from chains.rules.embedded import start_weights
from chains.rules.far import EndlessError, Far, Notes
from chains.rules.graph import Graph
from chains.rules.reader import State
from chains.rules.sequences import Sequence, dot, moved
from chains.rules.solution import TIMES, Quantity, Solution
from chains.rules.tail import Tail, by_storey
from chains.rules.windows import FORGOTTEN, Board
from mam.arrays import Floats
from mam.errors import ConvergenceError
from mam.scalar.series import Expansion, Series
from mam.structured.tail import binomials

_MOST_SUMMED_STATES, _MOST_SUMMED_WITH_LONG_JUMPS = 4_000_000, 1 << 16


class RepeatingSolution(Solution):
    """`drift_error` is the relative error of the drift in the tail."""

    def __init__(self, graph: Graph, drift_error: float, tol: float) -> None:
        self._drift_error, self._tol = drift_error, tol
        self._known: dict[bool, Sequence] = {}
        super().__init__(graph)

    def _solve(self) -> Floats:
        graph = self.graph
        tail = self._tail = Tail(self._clocks)
        board = Board(self._clocks, tail.margin + int(graph.moves.hop.max()) + 2)
        self._weights, self._solver_error, boundary = start_weights(board, tail.returns)
        solved, size = tail.ladder.solved, boundary.size + graph.phases
        self.diagnostics = replace(
            boundary,
            method=f"repeating from level {graph.base:,}: {solved.method}",
            size=size,
            iterations=solved.steps,
            residual=max(boundary.residual, tail.ladder.residual),
            fallbacks=boundary.fallbacks + tail.ladder.fallbacks,
        )
        explicit = [each[:, : graph.explicit].toarray()[0] for each in board.summed(self._weights)[1:]]
        return np.hstack([explicit, self._storeys(0, 1).beyond(0, 0).reshape(2, -1)])

    def _inflow(self, length: int, order: int) -> tuple[Sequence, Sequence]:
        board = Board(self._clocks, length, order)
        return by_storey(board, *board.summed(self._weights)[1:])

    def _storeys(self, length: int, order: int) -> Sequence:
        """The fires and times, not yet scaled, of at least so many storeys."""
        known = self._known.get(length <= 1)
        if known is None or len(known.head) < length or len(known.rest) <= order:
            with np.errstate(over="ignore"):
                head, rest = self._tail.expand(self._inflow, max(length, 1), order)
            known = self._known[length <= 1] = Sequence(head[:, 0], rest[:, 0])
        return known

    @property
    def error(self) -> float:
        ladder = self._tail.ladder
        own = 4 * self._drift_error + 4 * (ladder.error + ladder.residual) + 8 * FORGOTTEN
        return self._boundary_error + own

    def series(self, quantity: Quantity) -> Series:
        graph, terms, width = self.graph, quantity(self.graph), self.graph.width
        far = terms.nodes >= graph.explicit
        if not far.any():
            return super().series(quantity)
        firsts, rows = np.unique((graph.levels[terms.nodes] + terms.shifts)[far], return_inverse=True)
        mixture = np.zeros((2 * graph.phases, len(firsts)))
        columns = (terms.kinds * graph.phases + terms.nodes - graph.explicit)[far]
        np.add.at(mixture, (columns, rows), terms.weights[far] / self._scale)

        def expand(length: int, order: int) -> Expansion:
            count = max(-((int(firsts[0]) - length) // width), 0)
            storeys = self._storeys(count, order)
            above = dot(_stretching(width, order), dot(storeys.beyond(count, order), mixture))
            head, rest = np.zeros(max(length, firsts[-1] + count * width) if count else length), np.zeros(order + 1)
            for first, listed, moments in zip(
                firsts.tolist(), (storeys.head[:count] @ mixture).T, above.T, strict=True
            ):
                head[first : first + count * width : width] += listed
                rest += moved(moments, first + count * width - length)
            return Expansion(
                head[None, :length], (rest + Sequence(head, np.zeros(order + 1)).beyond(length, order))[None]
            )

        return super().series(quantity) + Series(1, expand)

    def expect(self, function: Callable[[State], Any]) -> float:
        near, phases = self.addends(function), self.graph.phases
        shape = self._as_polynomial(function)
        if shape is not None and shape[0] * phases <= _MOST_SUMMED_STATES:
            count, degree = shape
            moments = self._storeys(count, degree).beyond(count, degree)[:, phases:] / self._scale
            values = self._values_by_storey(function, count + degree + 1)
            steps = np.array([np.diff(values[count:], r, axis=0)[0] for r in range(degree + 1)])
            with np.errstate(invalid="ignore"):
                far = _sum_of_polynomials(steps, moments)
            if not math.isnan(far):
                return float(near.sum() + (values[:count] * self._times(count)).sum() + far)
        return self._summed(function, near)

    def _times(self, count: int) -> Floats:
        return self._storeys(count, 0).head[:count, TIMES * self.graph.phases :] / self._scale

    def _values_by_storey(self, function: Callable[[State], Any], count: int, wanted: Any = None) -> Floats:
        graph, values = self.graph, np.zeros((count, self.graph.phases))
        for storey, phase in np.argwhere(values == 0 if wanted is None else wanted).tolist():
            level, *rest = graph.nodes[graph.explicit + phase][0]
            values[storey, phase] = function((level + storey * graph.width, *rest))
        return values

    def _as_polynomial(self, function: Callable[[State], Any]) -> tuple[int, int] | None:
        """From which storey on the function is a polynomial in the level, and of what degree."""
        graph, notes, degree = self.graph, Notes(), 0
        for state, _ in graph.nodes[graph.explicit :]:
            try:
                value = function((Far(notes), *state[1:]))
            except (Exception, EndlessError):  # noqa: BLE001 (whatever fails on a symbol is summed level by level)
                return None
            degree = max(degree, len(value.terms) - 1 if isinstance(value, Far) else 0)
        return (
            None if notes.hashes or notes.sampled else (max(-(-(notes.bound - graph.base) // graph.width), 0), degree)
        )

    def _summed(self, function: Callable[[State], Any], near: Floats) -> float:
        """Level by level, until the upper half of the levels adds nothing, and next to no probability lies above."""
        count, phases = 64 + self.graph.explicit // self.graph.width, self.graph.phases
        while True:
            times = self._times(count)
            addends = self._values_by_storey(function, count, times > 0) * times
            size, upper = np.abs(near).sum() + np.abs(addends).sum(), np.abs(addends[count // 2 :]).sum()
            above = self._storeys(count, 0).beyond(count, 0)[0, phases:].sum() / self._scale
            if upper <= self._tol / 10 * size and above <= (self._tol / 1000 if size else 0.0):
                return float(near.sum() + addends.sum())
            count *= 2
            long_jumps = self._tail.has_long_jumps
            if count * phases > _MOST_SUMMED_STATES or (long_jumps and count > _MOST_SUMMED_WITH_LONG_JUMPS):
                raise ConvergenceError(
                    f"the expectation has not settled in {count // 2 * self.graph.width:,} levels; it may diverge. "
                    "A function made of sums, products and comparisons of the number has no such limit."
                )


def _stretching(width: int, order: int) -> Floats:
    """The matrix that turns the binomial moments of j into those of `width` times j."""
    step = np.array([each[0] for each in binomials(np.array([float(width)]), order)])
    step[0], columns = 0.0, [np.eye(order + 1)[0]]
    for _ in range(order):
        columns.append(np.convolve(columns[-1], step)[: order + 1])
    return np.array(columns).T


def _sum_of_polynomials(differences: Floats, moments: Floats) -> float:
    """By Newton's series, phase by phase. Where a moment is infinite, the highest difference decides."""
    total = 0.0
    for steps, weights in zip(differences.T, moments.T, strict=True):
        used = np.flatnonzero(steps)
        if len(used):
            total += steps[used[-1]] * math.inf if math.isinf(weights[used[-1]]) else steps[used] @ weights[used]
    return total

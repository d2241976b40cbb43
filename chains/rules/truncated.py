"""The solution of a model whose levels do not repeat: truncations grow until an answer stops changing."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from chains.rules.reader import State
from chains.rules.search import Search
from chains.rules.solution import TIMES, Labelled, Quantity, Solution, time_in
from mam import trend
from mam.arrays import Floats
from mam.errors import LimitError, UnstableError
from mam.scalar.series import Expansion, Series

# No model is called unstable by the look of its probabilities before the search has come this far.
VERDICT_STATES = 60_000
_GROWTH = 1.5
_FLOOR = 1e-50  # Smaller values need not settle.
# An answer, and the size that its changes are measured by.
Reading = Callable[[Solution], tuple[Floats, Floats]]


class TruncatedSolution:
    """`may_diverge` is false where the model is known to be stable."""

    def __init__(self, search: Search, ceiling: int, tol: float, may_diverge: bool) -> None:
        self._search, self._ceiling, self._tol, self._may_diverge = search, ceiling, tol, may_diverge
        # A rare, long jump that ended at the cut would change each truncation too little to be noticed.
        search.grow_below(ceiling)
        self._ceiling += int(search.moves(np.array(search.levels) < ceiling).jump.max(initial=0))
        self._rungs: list[Solution] = []
        self._solves, self._whole = 0, False
        self._climb()
        error = self._settled(_mean, "the mean number")[1]
        self._first = self._rungs[-1]
        self.graph, self.error = self._first.graph, error + self._first.error
        self.largest = self._first.largest if self._whole else None
        method = self._first.diagnostics.method + ("" if self._whole else f", cut at level {self._ceiling - 1:,}")
        self.diagnostics = replace(self._first.diagnostics, method=method, iterations=self._solves)

    def _climb(self) -> None:
        self._ceiling = math.ceil(self._ceiling * _GROWTH) if self._rungs else self._ceiling
        graph = self._search.truncation(self._ceiling)
        self._rungs, self._solves = [*self._rungs[-2:], Solution(graph)], self._solves + 1
        self._whole = len(graph.nodes) == len(self._search.nodes)

    def _remaining(self, read: Reading, tame: bool) -> tuple[Floats, float]:
        """The last answer, and its error: the last change, or all further ones if they shrink as slowly as it did."""
        *earlier, (answer, size) = map(read, self._rungs)
        if self._whole or not earlier:
            return answer, 0.0 if self._whole else math.inf
        values = np.array([each for each, _ in earlier] + [answer])
        *before, last = (np.abs(np.diff(values, axis=0)) / (size + _FLOOR)).max(axis=1, initial=0.0).tolist()
        if last <= 2 * self._rungs[-1].error:
            return answer, last
        # The last change is the error of the rung before. Errors fall with the mass at the cut; the root is for safety.
        coarse, fine = map(_edge, self._rungs[-2:])
        if tame and last < 1e-4 and fine < 1e-4 * coarse:
            return answer, last * 100 * math.sqrt(fine / coarse)
        return answer, last * max(1.0, 2 * last / (before[0] - last)) if before and last < before[0] else math.inf

    def _settled(self, read: Reading, subject: str, level: int = 0, tame: bool = True) -> tuple[Floats, float]:
        """An answer that concerns the levels up to `level`. If `tame`, it weighs them by no more than a power."""
        while True:
            answer, error = self._remaining(read, tame)
            rung = self._rungs[-1]
            levels, times = rung.graph.levels, rung.shares[TIMES]
            upper = self._top_share()
            covered = level * _GROWTH < self._ceiling or upper < _FLOOR * self._tol
            if self._whole or (covered and upper < 1e-3 and error <= max(self._tol / 2, 2 * rung.error)):
                return answer, error
            if self._may_diverge and len(levels) > VERDICT_STATES and upper > 1e-3:
                with np.errstate(divide="ignore"):
                    if trend.diverges(levels, np.log(times)):
                        raise UnstableError(
                            f"no steady state: nothing brings the number back down, as far as level {self._ceiling:,}."
                        )
                if upper > 0.3:
                    raise LimitError(
                        f"{upper:.0%} of the time is still spent in the top third of {self._ceiling:,} levels, which "
                        f"hold {len(levels):,} states. The model is unstable, or too near to it for a truncation."
                    )
            try:
                self._climb()
            except LimitError as limit:
                self._ceiling = int(levels.max()) + 1
                reached = f"has an error of {error:.1e}; a larger tol may do" if error < 1e-2 else "has not settled"
                raise LimitError(f"at {self._ceiling:,} levels {subject} {reached}. With more, {limit}") from None

    def series(self, quantity: Quantity) -> Series:
        def expand(length: int, order: int) -> Expansion:
            def read(solution: Solution) -> tuple[Floats, Floats]:
                values = np.hstack(solution.series(quantity).cut(length, order))[0]
                return values, values

            subject = f"the probability of level {length - 1:,}" if length else f"the moment of order {order}"
            values = self._settled(read, subject, length, order <= 4)[0][None]
            return Expansion(values[:, :length].copy(), values[:, length:].copy())

        return Series(1, expand)

    def totals(self, quantity: Labelled) -> dict[Hashable, float]:
        labels = list(self._first.totals(quantity))

        def read(solution: Solution) -> tuple[Floats, Floats]:
            totals = solution.totals(quantity)
            values = np.array([totals.get(label, 0.0) for label in labels])
            return values, values + 1e-20 * values.sum()

        return dict(zip(labels, self._settled(read, "a share or rate")[0].tolist(), strict=True))

    def expect(self, function: Callable[[State], Any]) -> float:
        def read(solution: Solution) -> tuple[Floats, Floats]:
            addends = solution.addends(function)
            return addends.sum(keepdims=True), np.abs(addends).sum(keepdims=True)

        value = float(self._settled(read, "the expectation", tame=False)[0][0])
        # A function that has been 0 so far may still count higher up.
        while not value and not self._whole and not read(self._rungs[-1])[1] and self._top_share() > _FLOOR:
            value = float(self._settled(read, "the expectation", self._ceiling, tame=False)[0][0])
        return value

    def _top_share(self) -> float:
        rung = self._rungs[-1]
        return float(rung.shares[TIMES, rung.graph.levels * _GROWTH >= self._ceiling - 1].sum())


def _edge(solution: Solution) -> float:
    """The share of time in the top eighth of the levels."""
    levels = solution.graph.levels
    return float(solution.shares[TIMES, 8 * levels >= 7 * levels.max()].sum())


def _mean(solution: Solution) -> tuple[Floats, Floats]:
    mean = solution.series(time_in).cut(0, 1).rest[0, 1:]
    return mean, mean

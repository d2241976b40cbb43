"""The weights of all periods in one table, (rows, KINDS, points or orders), and which rows each state reads."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats, Ints
from mam.linalg.exits import apart
from mam.regenerative.absorbing.periods import Entries, Periods
from mam.regenerative.absorbing.residuals import CIRCLE, FAR, Residuals
from mam.regenerative.process import NO_TIMER
from mam.regenerative.weights import FIRES, KINDS, Weights
from mam.transforms.line import Complexes, DivergesError, Line

_BATCH_ENTRIES = 1 << 21


class Resumed(NamedTuple):
    """The `states` that stand for starts within the periods of one timer, each with a mixture of the `residuals`.

    The event that makes such a start is itself a step, so they have nothing but that step, and it weighs nothing.
    """

    states: Ints
    residuals: Residuals


class _Part:
    """The rows of one timer, from `first` on: the single weights of a whole period, its later ones, and then `depth`
    rows for each resumed state. Of those, a state's last holds its later weights, if it is lumped."""

    def __init__(self, periods: Periods, timer: int, resumed: Resumed | None, first: int) -> None:
        self.weights: Weights = periods.weights[timer]
        self.resumed = resumed
        self.first = first
        self._floor = periods.floor
        own = periods.timer_of == timer
        others = resumed.states if resumed else np.zeros(0, np.int64)
        self._lumped = np.flatnonzero(periods.lumped[others])
        self._rest_last = periods.last[others]
        self._later = bool(periods.lumped[own].any())
        own[others] = False
        self.states = np.flatnonzero(own)
        singles = periods.last + ~periods.lumped
        self.length = int(singles[own].max())
        self._rest = int(singles[others].max(initial=1)) - 1
        self.depth = self._rest + 2
        self._whole_rows = 2 * self.length + 1
        self.rows = self._whole_rows + len(others) * self.depth

    @property
    def circles_up_to(self) -> float:
        return FAR * self.weights.rate if self._rest else 0.0

    def _band(self, damping: float, height: float = 0.0) -> tuple[int, bool]:
        """The steps whose weights are needed for a circle or a recursion backward, and whether no others matter."""
        if damping > 0 and height >= self.circles_up_to:
            return max(self.length, self._rest), False
        if not (self._rest or (self.length and damping < 0)):
            return self.length, False
        enough = max(self.length, CIRCLE * self._rest + 32 if self._rest else 0)
        most = enough if damping >= 0 or self._rest else 20 * self.length + 1000
        damped = (1 + max(damping, 0.0) / self.weights.rate) ** -np.arange(float(most))
        band = 1 + int(np.count_nonzero(self.weights.beyond(most) * damped > self._floor))
        return (max(band, self.length, self._rest), True) if band < most else (enough, False)

    def work(self, damping: float) -> float:
        band = self._band(damping)[0]
        work = self.weights.timer.transform_work(band + 1)
        if self.resumed:
            count, ages = self.resumed.residuals.mixtures.shape
            work += (band if self._rest else 2) * (ages * (4 + count / 8) + 10 * min(count, ages))
        return work

    def room(self, damping: float) -> int:
        """The numbers that each point takes on the way."""
        return len(self.resumed.states) * self._band(damping)[0] if self.resumed and self._rest else 0

    def whole(self, line: Line) -> tuple[Complexes, Complexes, bool]:
        """The single and the later weights of a whole period, and whether the former are complete."""
        band, complete = self._band(line.damping, line.step * line.first)
        try:
            single = self.weights.single(line, band, complete)
        except DivergesError:  # The far counts may be too large for a double where the first ones are not.
            if self._rest:
                raise
            single, complete = self.weights.single(line, self.length), False
        if self._later:
            return single, self.weights.later(line, single[: self.length]), complete
        return single, np.zeros((self.length + 1, len(KINDS), line.size), complex), complete

    def fill(
        self, table: Floats, s: Complexes, single: Complexes, later: Complexes, complete: bool, lasting: bool
    ) -> None:
        rests = self._with_whole(table, apart(single[: self.length]), apart(later))
        if self.resumed and self._rest:
            rests[:, 1:-1, : 1 + lasting] = self.resumed.residuals.single(s, single, self._rest, complete, lasting)
        if self.resumed and len(self._lumped):
            earlier = 1.0 * (np.arange(self.depth) < self._rest_last[:, None, None])
            taken = earlier @ rests.reshape(len(rests), self.depth, -1)
            left = apart(self.resumed.residuals.totals(s, later[0])) - taken.reshape(rests[:, 0].shape)
            rests[self._lumped, self._rest_last[self._lumped]] = left[self._lumped]

    def fill_series(self, table: Floats, order: int, unit: float) -> None:
        rests = self._with_whole(table, *self.weights.series(self.length + 1, order, unit))
        if self.resumed:
            rests[:, 1:], later = self.resumed.residuals.series(self._rest + 1, order, unit)
            lasts = self._rest_last[self._lumped]
            rests[self._lumped, lasts] = later[self._lumped, lasts - 1]

    def _with_whole(self, table: Floats, single: Floats, later: Floats) -> Floats:
        """Writes the rows of a whole period, and returns those of the resumed states."""
        own = table[self.first : self.first + self.rows]
        own[: self.length], own[self.length : self._whole_rows] = single[: self.length], later
        return own[self._whole_rows :].reshape(-1, self.depth, *table.shape[1:])


class Table:
    """State i has the weights of step l in row `firsts[i]` + l, but those of its last step in row `lasts[i]`.

    The first rows are for the states without a timer, one for each rate at which these are left.
    """

    def __init__(self, periods: Periods, resumed: dict[int, Resumed]) -> None:
        self._periods = periods
        untimed = periods.timer_of == NO_TIMER
        self.firsts = np.zeros(periods.size, np.int64)
        self._leaving, self.firsts[untimed] = np.unique(periods.leaving[untimed], return_inverse=True)
        self.lasts = periods.last.copy()
        self.rows = len(self._leaving)
        self._parts: dict[int, _Part] = {}
        for timer in periods.weights:
            part = self._parts[timer] = _Part(periods, timer, resumed.get(timer), self.rows)
            self.rows += part.rows
            self.firsts[part.states] = part.first
            self.lasts[part.states] += part.length * periods.lumped[part.states]
            if part.resumed:
                self.firsts[part.resumed.states] = self.rows - part.depth * np.arange(len(part.resumed.states), 0, -1)
        self.lasts += self.firsts

    def slots(self, entries: Entries) -> Ints:
        """Where their weights stand, once the first two axes are one."""
        is_last = entries.step == self._periods.last[entries.source]
        rows = np.where(is_last, self.lasts[entries.source], self.firsts[entries.source] + entries.step)
        return np.asarray(len(KINDS) * rows + entries.kind)

    def work(self, damping: float) -> float:
        return sum(part.work(damping) for part in self._parts.values())

    def room(self, damping: float) -> int:
        return len(KINDS) * self.rows + sum(part.room(damping) for part in self._parts.values())

    def on_line(self, line: Line, width: int, lasting: set[int]) -> Iterator[tuple[Complexes, Floats]]:
        """So many points at a time, with their table, whose parts lie `apart`.

        Only the `lasting` timers need LASTS for the rest of a period.
        """
        longest = sum(CIRCLE * part.depth + 2 * part.length for part in self._parts.values())
        size = max(_BATCH_ENTRIES // (longest + 1) // width, 1) * width
        near = max((part.circles_up_to for part in self._parts.values()), default=0.0)
        for piece in (piece for half in line.parted(near) for piece in half.pieces(size)):
            wholes = {timer: part.whole(piece) for timer, part in self._parts.items()}
            for first in range(0, piece.size, width):
                columns = slice(first, first + width)
                s = piece.points[columns]
                table = np.zeros((self.rows, len(KINDS), 2 * len(s)))
                table[: len(self._leaving)] = apart(1 / (self._leaving[:, None, None] + s))
                if not line.step:
                    table[np.flatnonzero(self._leaving + line.damping <= 0)] = np.nan
                for timer, (single, later, complete) in wholes.items():
                    own = single[..., columns], later[..., columns]
                    self._parts[timer].fill(table, s, *own, complete, timer in lasting)
                yield s, table

    def at_zero(self, order: int, unit: float) -> Floats:
        """In powers of -s unit."""
        table = np.zeros((self.rows, len(KINDS), order + 1))
        leaving = self._leaving[:, None, None]
        table[: len(leaving)] = (leaving * unit) ** -np.arange(order + 1.0) / leaving
        for part in self._parts.values():
            part.fill_series(table, order, unit)
        return table

    def moments(self, series: Floats, unit: float) -> tuple[Floats, Floats, Floats]:
        """For each slot its weight, and the mean and the variance of its time, from the series up to order 2."""
        weights, first, half_second = np.moveaxis(series, 2, 0)
        divisors = np.where(weights > 0, weights, np.inf)
        means = first / divisors
        variances = 2 * half_second / divisors - means**2
        for part in self._parts.values():  # A whole timer has its variance without subtraction.
            timer, slot = part.weights.timer, (part.first + part.length, FIRES)
            means[slot] = float(timer.means[0]) / unit
            variances[slot] = timer.scv * means[slot] ** 2 if means[slot] else 0.0
        return weights.ravel(), means.ravel(), variances.ravel()

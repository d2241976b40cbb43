"""Any work: the chain of the workload's mean density on cells of one width, with the threshold on an edge."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chains.distributions.base import Atoms
from mam.arrays import Floats
from mam.fluid.jumps import TIE, Cells, Descent, Halvings, correlated, renewed
from mam.lattices import STENCIL, interpolated, onto_edges, spread, sums_from
from mam.scalar.mg1_kernels import killed_visits
from mam.scalar.series import check_work

_ORDER_OF_THE_MEAN = 3  # The cells are needed up to this order in any case.


class Setting(NamedTuple):
    """`first` is the law of the phase that follows the trip: those of the setup, then the fast mode.

    The coarsest lattice has so many `cells` below the threshold. `inner` gives those, and `outer` the ones above.
    """

    descent: Descent
    first: Floats
    load: float
    threshold: float
    discrete: Atoms | None
    cells: int
    inner: Halvings
    outer: Halvings


class Lattice:
    """Each level-crossing equation is averaged over each cell (Galerkin's method), which leaves a chain that falls
    one cell at a time. Its error is a series in the square of the width, where the work's law is smooth or lies on
    the edges. Above the threshold the cells are `outer` wide.

    Amounts are distances fallen in a cycle, by phase: the regular mode, the setup's phases, the fast mode.
    """

    def __init__(self, setting: Setting, depth: int) -> None:
        self._setting = setting
        self._depth = depth
        self.cells = cells = setting.cells << depth
        self.outer = setting.outer.width / 2**depth
        self._width = setting.threshold / max(cells, 1)
        self._tables: dict[int, Cells] = {}
        table = self._inner(2)
        self._paired = self._missed_by_pairs(table)
        self._regular = self._regular_masses(table) if cells else np.empty(0)
        self._at_threshold = self._overshoot(table, 0)
        self._inner_tails = self._outer_tails = np.empty((0, 0))

    def _inner(self, order: int) -> Cells:
        order = max(order, _ORDER_OF_THE_MEAN)
        if order not in self._tables:
            self._tables = {order: self._setting.inner.cells(self._depth, 0, self.cells, order)}
        return self._tables[order]

    def _missed_by_pairs(self, table: Cells) -> float:
        """Where two atoms sum to the threshold, averaging misplaces a share of first order. This is that share."""
        law, threshold = self._setting.discrete, self._setting.threshold
        if law is None or not self.cells or law.times[0] > threshold * (1 + TIE):
            return 0.0
        edges = np.unique(np.clip(np.concatenate([[0.0, threshold], law.times, threshold - law.times]), 0, threshold))
        middles = (edges[1:] + edges[:-1]) / 2
        above = np.append(sums_from(law.weights), 0.0)
        passing = above[np.searchsorted(law.times, [middles, threshold - middles])]
        averaged = table.increments(1)[:-1, -1, -1]
        return self._setting.load * float(
            passing.prod(axis=0) @ np.diff(edges) - averaged @ averaged[::-1] / self._width
        )

    def _regular_masses(self, table: Cells) -> Floats:
        load, within = self._setting.load, table.increments(1)[:-1, -1, -1]
        passing = load * table.between()[:, -1, -1]
        step, to_top, past_top, entry = np.zeros((4, 1, self.cells + 1))
        step[0, 0], step[0, 2:-1] = 1 - passing[0], np.maximum(-np.diff(passing[1:]), 0.0)
        past_top[0, 1:] = load * within
        to_top[0, 2:] = np.maximum(passing - load * within, 0.0)[1:]
        # Taken from the law itself: differences of its tail would be all rounding where few jobs are this short.
        sizes, weights = self._setting.descent.law.atoms(self._width * np.arange(self.cells + 1, dtype=np.float64))
        fits = sizes <= self._setting.threshold * (1 + TIE)
        entry[0, 1:] = spread(np.minimum(sizes[fits] / self._width, self.cells), weights[fits], self.cells + 1)[1:]
        entry[0, -1] -= self._paired
        check_work(8 * self.cells, int(np.count_nonzero(passing)))
        visits = np.zeros_like(step)
        killed_visits(step, to_top, past_top, entry, np.array([self.cells + 1]), visits)
        return np.asarray(visits[0, 1:] * self._width)

    def _overshoot(self, table: Cells, order: int) -> Floats:
        """By phase, the falls through the threshold that first follow the trip; for order r + 1, the integral of
        height ** r / r! over the new lows on the way there."""
        setting, total = self._setting, table.tails(order)[-1]
        if self.cells:
            origins = setting.load / self._width * self._regular[::-1]
            total = total + np.einsum("k,kij->ij", origins, table.increments(order + 1)[:-1])
        return np.asarray(setting.first @ total + (0.0 if order else self._paired * setting.first))

    @property
    def switches(self) -> float:
        return float(self._at_threshold.sum())

    def moments(self, order: int) -> Floats:
        """The integrals of level ** r / r!, (order + 1, phases). No cell above the threshold is needed."""
        descent, threshold, table = self._setting.descent, self._setting.threshold, self._inner(order + 2)
        below, middles = descent.stack(threshold, order + 1), self._width * (np.arange(self.cells) + 0.5)
        above = [self._overshoot(table, r + 1) for r in range(order + 1)]
        moments, regular = np.empty((order + 1, len(descent.rates) + 1)), self._regular
        for r in range(order + 1):
            source = self._at_threshold @ below[r + 1]
            source += sum(np.float64(threshold) ** j / math.factorial(j) * above[r - j] for j in range(r + 1))
            source += sum(moments[j, 1:] @ (descent.rates * table.tails(r - j + 1)[0]) for j in range(r))
            moments[r], regular = np.append(regular.sum(), source @ descent.returns), regular * middles / (r + 1)
        return moments

    def later_jumps(self, x: Floats, density: bool) -> Floats:
        """The amounts above each x, or their densities, (len(x), phases); and, as a last row, the whole amounts.

        Left out is the part that the first jump of a cycle gives at once, as it is not smooth enough to interpolate:
        the regular mode's below the threshold, and the other phases' above it.
        """
        threshold = self._setting.threshold
        reach = math.ceil(max(x.max() - threshold, 0.0) / self.outer) + STENCIL
        if len(self._outer_tails) <= reach:
            self._outer_tails, tripped = self._tails_above(max(reach + reach // 8, 2 * len(self._outer_tails)))
            self._inner_tails = sums_from(np.vstack([self._masses_below, tripped]))
        values, inside = np.empty((len(x) + 1, len(self._setting.first) + 1)), x < threshold
        if inside.any():
            values[:-1][inside] = interpolated(self._inner_tails, x[inside], self._width, density)
        if not inside.all():
            values[:-1][~inside] = interpolated(self._outer_tails, x[~inside] - threshold, self.outer, density)
        values[-1] = self._inner_tails[0]
        return values

    @cached_property
    def _masses_below(self) -> Floats:
        """The amounts in the cells below the threshold."""
        descent = self._setting.descent
        masses = np.zeros((self.cells, len(descent.rates) + 1))
        if self.cells:
            table, (fall, fallen) = self._inner(2), descent.stack(self._width, 1)
            lows = renewed(np.eye(self.cells, 1) * self._at_threshold, np.stack([0 * fall, fall]))[::-1] @ fallen
            masses[:, 1:] = renewed(lows, descent.rates * table.between())
            masses[:, 0] = self._regular - table.increments(1)[:-1, -1, -1]
        return masses

    @cached_property
    def _origins(self) -> Floats:
        """The jumps that start k outer edges below the threshold."""
        descent, first, load, *_ = self._setting
        if not self.cells:
            return np.zeros((1, len(first)))
        jumps = load * self._regular[:, None] * first + self._masses_below[:, 1:] * descent.rates.T
        return onto_edges(jumps[::-1], self._width / self.outer)

    def _tails_above(self, reach: int) -> tuple[Floats, Floats]:
        """The amounts above each outer edge; and those above the threshold, with the part of the first jump."""
        descent, first, _, threshold, *_ = self._setting
        from_zero = self._setting.outer.cells(self._depth, 0, len(self._origins) + reach, 2)
        if self.outer == self._width:
            from_threshold = from_zero.part(self.cells, reach, 1)
        else:
            from_threshold = descent.cells(threshold, np.full(reach, self.outer), 1)
        direct = first @ from_threshold.increments(1)
        outer = self._above_threshold(from_zero, self._origins, direct)
        outer = np.column_stack([np.zeros(reach + 1), sums_from(outer - direct)])
        return outer, outer[0] + np.append(0.0, direct.sum(axis=0))

    def _above_threshold(self, table: Cells, origins: Floats, direct: Floats) -> Floats:
        """The amounts in the outer cells and past them, from the jumps that start k edges below the threshold."""
        descent, reach = self._setting.descent, len(direct) - 1
        within, source = table.increments(1)[:-1], direct.copy()
        for i, j in zip(*np.nonzero(within.any(axis=0)), strict=True):
            support = within[: np.flatnonzero(within[:, i, j])[-1] + 1, i, j]
            near, count = origins[: len(support), i], min(reach, len(support))
            source[:count, j] += correlated(support, near, count)
        source[-1] += np.einsum("ki,kij->j", origins, table.tails(1)[reach:-1])
        masses = renewed(source[:-1], descent.rates * table.between()[:reach])
        past = descent.rates * (table.rising()[:reach] + table.tails(1)[1 : reach + 1])
        return np.vstack([masses, (source[-1] + np.einsum("ki,kij->j", masses[::-1], past)) @ descent.returns])

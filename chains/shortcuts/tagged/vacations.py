"""The work that a batch finds under vacations, by a balance with a sector for each size of batch.

Let T_b be the wait of b jobs that came now. It runs down at the rate 1, and a batch of m that does come finds T_(b + m)
and adds its services. Each T_b ends with the rest of one vacation, which is left out here. With F_b its transform, the
equations of `mam.regenerative.absorbing.balance` become

    F_b = Y_0 + (H_b - Y_b) + sum over m of r_m (1 - z^m) / s F_(b + m).

H_b and Y_b count the looks that leave the server idle, from the level b on: H by the transform of the time so far, and
Y by that of the services of the jobs that have come. Both are 0 from the threshold on, where all sectors are alike.
"""

from dataclasses import dataclass

import numpy as np

from mam.arrays import Floats
from mam.regenerative.absorbing.balance import Balance
from mam.regenerative.absorbing.time import AbsorptionTime
from mam.regenerative.staircase import Row, by_orders, by_points, check_work, descended
from mam.transforms.inversion import FIRST_TERMS
from mam.transforms.line import Complexes, Line

_BATCH_ENTRIES = 1 << 22


@dataclass(frozen=True)
class BySize:
    """Sector 0 is the `top` one. Sector b holds F_b less that, for the b that have `rates[b - 1]`, which is r_b.

    `added` has a group for the services of any batch, and then for those of each size. A look counts with the weight
    `idle[level]`, and the next one follows by the rows `timed` and `served`, which are `band` long.
    """

    top: Balance
    rates: Floats
    added: AbsorptionTime
    idle: Floats
    timed: Row
    served: Row
    band: int

    def _sectors(self, added: Complexes, timed: Complexes, served: Complexes) -> Complexes:
        """Y_0, and the sectors below the top."""
        looks = np.zeros((len(self.idle), *added.shape[1:]), dtype=complex)
        looks[:, 0] = self.idle[:, None]
        by_services = descended(served, looks)
        row = np.zeros((2 + len(self.rates), *added.shape[1:]), dtype=complex)
        row[0] = 1.0
        row[2:] = self.rates[:, None, None] * added[1:]
        below = descended(row, descended(timed, looks) - by_services)
        return np.concatenate([by_services[:1], below[1 : 1 + len(self.rates)]])

    def on_line(self, line: Line) -> Complexes:
        check_work(self.work(0.0) * min(line.size, FIRST_TERMS))
        return np.hstack([*map(self._on_piece, line.pieces(max(_BATCH_ENTRIES // self.band, 1)))])

    def _on_piece(self, line: Line) -> Complexes:
        added = self.added.on_line(line, survival=True)
        sectors = by_points(self._sectors, [added, self.timed.on_line(line), self.served.on_line(line)], len(self.idle))
        sectors[:1] = self.top.on_line(line, added[:1], sectors[:1])
        return sectors

    def at_zero(self, order: int, unit: float) -> Floats:
        check_work(self.work(0.0) * (order + 1) ** 2)
        added = unit * self.added.at_zero(order + 1, unit)[:, 1:]
        sectors = by_orders(self._sectors, [added, self.timed.at_zero(order, unit), self.served.at_zero(order, unit)])
        sectors[:1] = self.top.at_zero(added[:1], sectors[:1], unit)
        return sectors

    def work(self, damping: float) -> float:
        rows = self.added.work(damping) + self.timed.work(damping) + self.served.work(damping)
        return rows + len(self.idle) * (len(self.rates) + 2 * self.band + 10)

"""The equations h = K(s) h of a process whose rows are shifts of one another: K_m(s) leads m levels on, from any.

One row stands for all, so none is stored. Arrays are (rows, orders, points): either the values along a line, in one
order, or at one point the power series in -s unit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import comb

from mam.arrays import Floats
from mam.errors import LimitError
from mam.jit import summing_kernel
from mam.regenerative.timer import TransientTimer
from mam.transforms.line import Complexes, Line

MAX_WORK = 1e11
_LEAST = 1e-290  # Subnormal numbers are slow.
_BATCH_ENTRIES = 1 << 17


class Row(Protocol):
    """First 1 - K_0, found without subtraction, and then K_m for m from 0. Of the first, only order 0 is read."""

    def on_line(self, line: Line) -> Complexes: ...
    def at_zero(self, order: int, unit: float) -> Floats: ...
    def work(self, damping: float) -> float: ...


class TimerRow(NamedTuple):
    """K_m is E[exp(-s X); the level rises by m during X]. Jumps come at `rate`, and k of them add up to m with the
    probability `rises[k, m]`."""

    timer: TransientTimer
    rate: float
    rises: Floats

    def _some(self) -> float:
        return float(self.timer.counts(np.array([self.rate])).cut(1, 0).rest.item())

    def on_line(self, line: Line) -> Complexes:
        values, survivals = self.timer.count_transforms(self.rate, len(self.rises), line)
        steps = (self.rises.T @ np.ascontiguousarray(values).view(float)).view(complex)
        return np.vstack([self._some() + line.points * survivals[0], steps])

    def at_zero(self, order: int, unit: float) -> Floats:
        """Weighing count k by time^r / r! turns it into count k + r, times C(k + r, r) / rate^r."""
        orders = np.arange(order + 1)
        counts = np.arange(len(self.rises))[:, None] + orders
        chances = self.timer.counts(np.array([self.rate])).head(len(self.rises) + order)[0]
        timed = np.exp(np.log(chances[counts]) - orders * math.log(self.rate * unit)) * comb(counts, orders)
        return np.vstack([self._some() * (orders == 0), self.rises.T @ timed])

    def work(self, damping: float) -> float:
        return self.timer.transform_work(len(self.rises)) + self.rises.size / 8


def check_work(work: float) -> None:
    if work > MAX_WORK:
        raise LimitError(f"this distribution takes {work:.0e} steps; the limit is {MAX_WORK:.0e}.")


def by_points(solve: Callable[..., Complexes], rows: list[Complexes], levels: int) -> Complexes:
    """Solve along a line, for so many points at a time as fit in memory. The rows and the answer have no orders."""
    width = max(_BATCH_ENTRIES // levels, 1)
    starts = range(0, rows[0].shape[1], width)
    return np.hstack([solve(*(row[:, None, start : start + width] for row in rows))[:, 0] for start in starts])


def by_orders(solve: Callable[..., Complexes], rows: list[Floats]) -> Floats:
    """The same for power series, which have no points."""
    return solve(*(row[:, :, None] for row in rows))[:, :, 0].real


def descended(row: Complexes, source: Complexes) -> Complexes:
    """The x with x_b = source_b + sum of K_m x_(b + m), which is 0 past the last level; NaN where it diverges."""
    values = _parts(source)
    _descend(_parts(row[1:]), row[0, 0].astype(complex), values)
    return np.where(row[0, 0].real > 0, _whole(values), np.nan)


def across_layers(row: Complexes, source: Complexes, edge: Complexes) -> Complexes:
    """Every step also leads one layer on. Layer j has the levels from j, and on that level x is `edge`:

        x_(j, b) = source_b + sum of K_m x_(j + 1, b + m)   for b > j.

    The answer is layer 0.
    """
    values = _parts(edge)
    _cross_layers(_parts(row[1:]), _parts(source), values)
    return _whole(values)


def _parts(values: Complexes) -> Floats:
    """(points, orders, real and imaginary, levels), in which the sums over levels vectorize."""
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis=1).transpose(3, 2, 1, 0))


def _whole(parts: Floats) -> Complexes:
    return np.asarray((parts[:, :, 0] + 1j * parts[:, :, 1]).T)


@summing_kernel
def _onward(row: Floats, values: Floats, p: int, b: int, r: int) -> complex:
    """At point p, order r of the sum of K_m values_(b + m)."""
    real = imaginary = 0.0
    level = np.uint64(b)  # A signed index would be checked for wrapping around.
    for q in range(r + 1):
        for m in range(np.uint64(min(row.shape[3], values.shape[3] - b))):
            x, y = values[p, r - q, 0, level + np.uint64(m)], values[p, r - q, 1, level + np.uint64(m)]
            real += row[p, q, 0, m] * x - row[p, q, 1, m] * y
            imaginary += row[p, q, 0, m] * y + row[p, q, 1, m] * x
    return complex(real, imaginary) if not abs(real) + abs(imaginary) < _LEAST else 0j


@summing_kernel
def _descend(row: Floats, leaving: Complexes, values: Floats) -> None:
    points, orders, _, levels = values.shape
    for p in range(points):
        inverse = 1 / leaving[p]
        for b in range(levels - 1, -1, -1):
            for r in range(orders):
                source = complex(values[p, r, 0, b], values[p, r, 1, b])
                values[p, r, 0, b] = values[p, r, 1, b] = 0.0
                value = (source + _onward(row, values, p, b, r)) * inverse
                values[p, r, 0, b], values[p, r, 1, b] = value.real, value.imag


@summing_kernel
def _cross_layers(row: Floats, source: Floats, values: Floats) -> None:
    """In place: what a level and an order read of the next layer is overwritten after them."""
    points, orders, _, levels = values.shape
    for p in range(points):
        for layer in range(levels - 2, -1, -1):
            for b in range(layer + 1, levels):
                for r in range(orders - 1, -1, -1):
                    value = _onward(row, values, p, b, r)
                    values[p, r, 0, b] = source[p, r, 0, b] + value.real
                    values[p, r, 1, b] = source[p, r, 1, b] + value.imag

"""A level that falls at rate 1 and jumps up by draws from any law, in phases that lead to a last, lasting one."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats
from mam.errors import ConvergenceError
from mam.fluid.jump_kernels import cell_stacks
from mam.renewal import Recursion

TIE = 1e-13  # A jump this close to a level, relative to it, ends on it.
_MAX_ITERATIONS = 200
_LONG_SUMS, _SHORT = 2e9, 2048


class JumpLaw(NamedTuple):
    """`atoms(breaks)` gives ascending sizes and weights that integrate what is smooth between the breaks, and
    `past_atoms(r)` the part of the moment of order r that lies beyond them."""

    atoms: Callable[[Floats], tuple[Floats, Floats]]
    past_atoms: Callable[[int], float]


class Cells:
    """Gamma(u)[i, j] is the chance that a jump in phase i passes u, and that the level first falls back to u in
    phase j. This holds it on cells of given widths, and on the rest of the line as a last cell."""

    def __init__(self, stacks: Floats, widths: Floats) -> None:
        self._stacks, self._widths = stacks, widths[:, None, None]
        self._tails = [stacks[:, 0]]

    def increments(self, order: int) -> Floats:
        """The integral of `tails(order - 1)` over each cell. The last entry is `tails(order)` at the last edge."""
        increments = self._stacks[:, order].copy()
        for lower in range(1, order):
            increments[:-1] += self._widths ** (order - lower) / math.factorial(order - lower) * self.tails(lower)[1:]
        return increments

    def tails(self, order: int) -> Floats:
        """At each edge: Gamma, integrated `order` times from there to infinity."""
        while len(self._tails) <= order:
            self._tails.append(np.cumsum(self.increments(len(self._tails))[::-1], axis=0)[::-1])
        return self._tails[order]

    def rising(self) -> Floats:
        """The integral of Gamma over each cell, against a weight that rises from 0 to 1 across it."""
        return self._stacks[:-1, 2] / self._widths

    def between(self) -> Floats:
        """Entry k is the integral of Gamma(x - y) over x in a cell, averaged over y < x in the cell k below it."""
        rising = self.rising()
        between = np.maximum(self._stacks[:-1, 1] - rising, 0.0)
        between[1:] += rising[:-1]
        return between

    def holds(self, count: int, order: int) -> bool:
        return len(self._widths) >= count and self._stacks.shape[1] > order

    def part(self, first: int, count: int, order: int) -> "Cells":
        """So many cells from the `first` on. All those above them join the last."""
        stacks = self._stacks[first : first + count + 1, : order + 1].copy()
        stacks[-1] = [self.tails(each)[first + count] for each in range(order + 1)]
        return Cells(stacks, self._widths[first : first + count, 0, 0])

    @cached_property
    def paired(self) -> "Cells":
        """Of an even number of cells: each two as one."""
        lower, upper, widths = self._stacks[::2].copy(), self._stacks[1::2], self._widths[::2]
        for order in range(1, lower.shape[1]):
            for gap in range(order):
                lower[:-1, order] += widths**gap / math.factorial(gap) * upper[:, order - gap]
        return Cells(lower, (widths + self._widths[1::2])[:, 0, 0])


class Descent:
    """`moves` is the generator of the passing phases, per unit of level; what its rows lack leads to the last phase.
    Jumps, of mean 1, come at `rate` per unit of level, and in the last phase at `last_rate` = 1 - `slack`.

    `generator` is that of the phase in which the level reaches new lows. The density of falls then solves a renewal
    equation with the kernel rates * Gamma, and `returns` is the sum of the powers of that kernel's total.
    """

    def __init__(self, law: JumpLaw, moves: Floats, rate: float, last_rate: float, slack: float) -> None:
        self.law, size = law, len(moves)
        self.rates = np.append(np.full(size, rate), last_rate)[:, None]
        self.generator = np.zeros((size + 1, size + 1))
        self.iterations = 0
        if size:
            self.generator[:-1, :-1] = self._lows(moves, rate)
            self.generator[:, -1] = np.maximum(-self.generator.sum(axis=1), 0.0)
        leaving = np.eye(size + 1) - self.rates * self.cells(0.0, np.empty(0), 1).tails(1)[0]
        leaving[-1, -1] = slack
        self.returns: Floats = np.maximum(np.linalg.inv(leaving), 0.0)

    def _lows(self, moves: Floats, rate: float) -> Floats:
        """Newton's method for Q = moves + rate (E exp(Q X) - I)."""
        from scipy.linalg import solve_sylvester

        sizes, weights = self.law.atoms(np.empty(0))
        identity = np.eye(len(moves))
        lows = moves - rate * identity
        for self.iterations in range(1, _MAX_ITERATIONS + 1):
            miss = moves - lows @ (identity - rate * _summed(lows, sizes, weights, 1)[1])
            slope = identity - rate * _summed(lows, sizes, weights * sizes, 0)[0]
            # All these matrices commute but for rounding, which a step from both sides keeps from growing.
            step = solve_sylvester(slope, slope, 2 * miss)
            lows = np.where(identity > 0, lows + step, np.maximum(lows + step, 0.0))
            if (np.abs(step) <= -1e-10 * lows.diagonal()[:, None]).all():
                return np.asarray(lows)
        raise ConvergenceError(f"the first-passage generator did not settle in {_MAX_ITERATIONS} Newton steps.")

    def stack(self, length: float, order: int) -> Floats:
        """exp(Q length), and its integrals against (length - u) ** r / r! for r below `order`."""
        return _summed(self.generator, np.array([length]), np.ones(1), order)

    def cells(self, bottom: float, widths: Floats, order: int, edges: Floats | None = None) -> Cells:
        """Cells from `bottom` up. Their `edges` are needed unless all are equally wide."""
        if edges is None:
            edges = bottom + np.append(0.0, widths * np.arange(1, len(widths) + 1))
        # Past the last edge the integrand starts with a steep layer, so the breaks close in on it.
        sizes, weights = self.law.atoms(np.append(edges, edges[-1] + 4.0 ** np.arange(-8, 8)))
        cells = np.searchsorted(edges * (1 + TIE), sizes) - 1
        first = np.searchsorted(cells, 0)
        stacks = np.zeros((len(edges), order + 1, *self.generator.shape))
        cell_stacks(self.generator, widths, cells[first:], (sizes - edges[cells])[first:], weights[first:], stacks)
        for power in range(1, order + 1):
            stacks[-1, power, :, -1] += self.law.past_atoms(power) / math.factorial(power)
        return Cells(stacks, widths)


class Halvings:
    """Cells of equal widths from 0 up, for a lattice that is halved again and again, at least `depth` times.

    One quadrature on the finest cells gives the wider ones too.
    """

    def __init__(self, descent: Descent, width: float, depth: int) -> None:
        self.width = width
        self._descent = descent
        self._least_depth = depth
        self._depth = -1
        self._finest = Cells(np.empty((1, 1, 0, 0)), np.empty(0))

    def cells(self, depth: int, first: int, count: int, order: int) -> Cells:
        """So many cells from the `first` on, after so many halvings."""
        end = first + count
        if depth > self._depth or not self._finest.holds(end << self._depth - depth, order):
            self._depth = max(depth, self._least_depth)
            # A whole number of the widest cells, so that they can be paired all the way.
            widest = math.ceil(end / 2**depth)
            self._finest = self._descent.cells(0.0, np.full(widest << self._depth, self.width / 2**self._depth), order)
        table = self._finest
        for _ in range(self._depth - depth):
            table = table.paired
        return table.part(first, count, order)


def _summed(generator: Floats, lengths: Floats, weights: Floats, order: int) -> Floats:
    stacks = np.zeros((1, order + 1, *generator.shape))
    cell_stacks(generator, np.empty(0), np.zeros(len(lengths), dtype=np.int64), lengths, weights, stacks)
    return np.asarray(stacks[0])


def renewed(source: Floats, feedback: Floats) -> Floats:
    """The rows y[n] = source[n] + sum over k >= 0 of y[n - k] @ feedback[k]."""
    times = np.linalg.inv(np.eye(source.shape[1]) - feedback[0])
    recursion = Recursion(feedback[1:], times)
    if len(source) > _SHORT and len(source) * recursion.spans.sum() > _LONG_SUMS:
        return _renewed_by_halves(source, feedback)
    values = source @ times
    recursion.advance(values.reshape(1, -1))
    return np.asarray(values)


def _renewed_by_halves(source: Floats, feedback: Floats) -> Floats:
    """So long a kernel has a heavy tail, which falls slowly enough for an FFT. That rounds to its largest terms, so
    the early values never meet the early feedback in one."""
    from scipy.signal import fftconvolve

    feedback, half = feedback[: len(source)], len(source) // 2
    if len(source) <= _SHORT:
        return renewed(source, feedback)
    first, inflow = _renewed_by_halves(source[:half], feedback), source[half:].copy()
    for i, j in zip(*np.nonzero(feedback.any(axis=0)), strict=True):
        for start, stop in (0, half // 2), (half // 2, half):
            carried = fftconvolve(first[start:stop, i], feedback[half - stop : len(source) - start, i, j])
            carried = carried[stop - start :][: len(inflow)]
            inflow[: len(carried), j] += carried
    return np.vstack([first, _renewed_by_halves(inflow, feedback)])


def correlated(tail: Floats, other: Floats, count: int) -> Floats:
    """For k below `count`, the sum over j of tail[k + j] other[j].

    Term by term, unless `tail` is so long that it is heavy. Then each stretch of like values gets its own FFT.
    """
    if count * len(other) <= _LONG_SUMS:
        return np.correlate(np.append(tail, np.zeros(count + len(other)))[: count + len(other) - 1], other)
    from scipy.signal import fftconvolve

    result, start = np.zeros(len(tail) + len(other) - 1), 0
    while start < len(tail):
        stop = min(2 * start + _SHORT, len(tail))
        result[start : stop + len(other) - 1] += fftconvolve(tail[start:stop], other[::-1])
        start = stop
    return result[len(other) - 1 :][:count]

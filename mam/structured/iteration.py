"""Fixed-point iteration for G, or for R transposed: the least X >= 0 with the sum of blocks[k] X ** k equal to zero.

A step folds the excursions above a level into that level, given X, and solves for X again (the U-based iteration of
Latouche). Imposing what recurrence implies, that G is stochastic or that flows across a cut balance, takes away the
error that decays slowly in heavy load.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mam.arrays import EPS, TINY, Floats, transposed
from mam.errors import ConvergenceError
from mam.jit import kernel, summing_kernel
from mam.linalg.blas import multiply
from mam.linalg.mmatrix import inverse

_FEW_PHASES = 4  # A call of BLAS takes longer than a product of this size.


class Step(NamedTuple):
    """The next X, and what it was found from: the sojourn matrix (transposed like X) and the `folded` blocks."""

    solution: Floats
    sojourn: Floats
    folded: Floats


class Solved(NamedTuple):
    """A sojourn matrix, oriented like X, with the relative error of its entries."""

    sojourn: Floats
    steps: int
    error: float


@kernel
def _horner(folded: Floats, solution: Floats) -> None:
    length, points, rows, size = folded.shape
    for k in range(length - 2, -1, -1):
        if size > _FEW_PHASES:
            for point in range(points):
                multiply(folded[k, point], folded[k + 1, point], solution[point], 1.0)
            continue
        for i in range(rows):
            for inner in range(size):
                for j in range(size):
                    for point in range(points):
                        folded[k, point, i, j] += folded[k + 1, point, i, inner] * solution[point, inner, j]


def fold(blocks: Floats, solution: Floats) -> Floats:
    """Entry j is the sum over k > j of blocks[k] X ** (k - j - 1): the rates into j levels up, seen from below."""
    folded = blocks[1:].copy()
    by_point = np.ascontiguousarray(solution).reshape(-1, *solution.shape[-2:])
    _horner(folded.reshape(len(folded), len(by_point), *folded.shape[-2:]), by_point)
    return folded


@summing_kernel
def _balance_flows(transposed: Floats, rises: Floats, falls: Floats, exits: Floats) -> None:
    """Scale the rows of R until the flow up across a cut, `rises`, equals the flow down, R `exits`.

    `falls[k]` holds the rates of falling more than k levels, and `exits` is set to the sum of R ** k falls[k].
    """
    size = len(rises)
    slopes, flows, scales = np.empty(size), np.empty((2, size)), np.ones(size)
    for attempt in range(40):
        for i in range(size):
            flows[0, i] = flows[1, i] = 0.0
        if size == 1:  # The loops below, in registers. One phase with thousands of blocks is common.
            flow = slope = value = 0.0
            # The falls decrease, so those that R ** k weighs by under 1e-26 are lost in rounding.
            reach = 60 / -math.log(transposed[0, 0]) if 0 < transposed[0, 0] < 1 else math.inf
            for k in range(int(min(len(falls) - 1.0, reach + 1)), -1, -1):
                value = falls[k, 0] + flow
                flow, slope = transposed[0, 0] * value, transposed[0, 0] * (value + slope)
            exits[0], flows[0, 0], flows[1, 0] = value, flow, slope
        for k in range(len(falls) - 1 if size > 1 else -1, -1, -1):
            for i in range(size):
                exits[i] = falls[k, i] + flows[0, i]
                slopes[i] = exits[i] + flows[1, i]
                flows[0, i] = flows[1, i] = 0.0
            for j in range(size):
                for i in range(size):
                    flows[0, i] += transposed[j, i] * exits[j]
                    flows[1, i] += transposed[j, i] * slopes[j]
        settled, overflowed = True, not flows[1].sum() < 1e300
        for i in range(size):
            if overflowed:  # With thousands of blocks, any radius above 1 does. Half of the last step is taken back.
                scales[i] = math.sqrt(scales[i])
                slopes[i] = 1 / scales[i] if scales[i] > 1 else 1 / (1 + 2.0**attempt * 100 / len(falls))
            else:  # Newton's step for a power of R, taken on logarithms.
                slopes[i] = (rises[i] / flows[0, i]) ** (flows[0, i] / flows[1, i]) if flows[0, i] > 0 else 1.0
                scales[i] = slopes[i]
            settled = settled and abs(slopes[i] - 1) <= 2 * EPS
        if settled or attempt == 39:  # What is left over is for the next step of the iteration.
            return
        for j in range(size):
            for i in range(size):
                transposed[j, i] *= slopes[i]


@kernel
def _balance_each(transposed: Floats, rises: Floats, falls: Floats, exits: Floats) -> None:
    for point in range(len(rises)):
        _balance_flows(transposed[point], rises[point], falls[point], exits[point])


class Equation:
    """Three kinds of step toward X, for blocks whose diagonal is zero. The first two take blocks with points too."""

    def __init__(self, blocks: Floats, mirrored: bool) -> None:
        self.mirrored, self.size = mirrored, blocks.shape[-1]
        self.blocks = np.ascontiguousarray(transposed(blocks)) if mirrored else blocks
        sums = blocks.sum(axis=-1)
        self._single = sums[0]
        self._jumps = sums[:1:-1].cumsum(axis=0)[::-1]

    @cached_property
    def _jumps_by_point(self) -> Floats:
        return np.ascontiguousarray(self._jumps.reshape(len(self._jumps), -1, self.size).swapaxes(0, 1))

    def _finish(self, folded: Floats, exits: Floats) -> Step:
        sojourn = transposed(inverse(transposed(folded[0]), exits)) if self.mirrored else inverse(folded[0], exits)
        return Step(sojourn @ self.blocks[0], sojourn, folded)

    def plain(self, solution: Floats) -> Step:
        """From zero this rises to X in any chain, though slowly in heavy load."""
        folded = fold(self.blocks, solution)
        returning = (folded[1] @ solution).sum(axis=-2 if self.mirrored else -1)
        return self._finish(folded, self._single + self._jumps[0] - returning)

    def recurrent(self, solution: Floats) -> Step:
        """A step without subtraction, for a chain that is sure to come down."""
        return self._balanced(solution) if self.mirrored else self._stochastic(solution)

    def _stochastic(self, solution: Floats) -> Step:
        sums = solution.sum(axis=-1)
        unknown = sums == 0  # No way down from these phases has been found yet.
        folded = fold(self.blocks, solution / (sums + unknown)[..., None])
        lost = (folded[1:].sum(axis=0) @ unknown[..., None])[..., 0] if unknown.any() else 0.0
        return self._finish(folded, self._single + lost)

    def _balanced(self, solution: Floats) -> Step:
        size = self.size
        scaled, exits = np.array(solution, order="C"), np.empty(self._single.shape)
        rises = self._single.reshape(-1, size)
        _balance_each(scaled.reshape(-1, size, size), rises, self._jumps_by_point, exits.reshape(-1, size))
        step = self._finish(fold(self.blocks, scaled), exits)
        return step if math.isfinite(step.sojourn.sum()) else self.plain(solution)

    def shifted(self, solution: Floats) -> Step:
        """A plain step toward R in a recurrent chain, with the root at 1 moved to infinity (He, Meini and Rhee)."""
        blocks = self.blocks.copy()
        blocks[1:] -= np.vstack([-self._single, self._jumps])[:, None, :] / self.size
        folded = fold(blocks, solution)
        return self._finish(folded, self._jumps[0] - (folded[1] @ solution).sum(axis=0))


@kernel
def _largest_change(old: Floats, new: Floats) -> float:
    largest = 0.0
    for i in range(len(new)):
        change = abs(new[i] - old[i]) / (abs(new[i]) + TINY / EPS)
        if change > largest or change != change:
            largest = change
    return largest


def relative_change(old: Floats, new: Floats) -> float:
    """The largest over all entries; NaN if any is not finite."""
    return _largest_change(old.ravel(), new.ravel())


def iterate(advance: Callable[[Floats], Step], solution: Floats, most_steps: int, noise: float = 1e-13) -> Solved:
    """Repeat a step until every entry has settled, or wavers by less than `noise`."""
    change, rate = np.inf, 0.0
    with np.errstate(all="ignore"):
        for steps in range(1, most_steps + 1):
            step = advance(solution)
            previous, change, solution = change, relative_change(solution, step.solution), step.solution
            if noise * 100 < change < previous:
                rate = change / previous
            if change <= 4 * EPS or previous <= change <= noise:
                return Solved(step.sojourn, steps, max(change, 4 * EPS) / (1 - rate))
            if math.isnan(change):
                raise ConvergenceError(f"the iteration broke down in step {steps}.")
    raise ConvergenceError(f"the iteration still changed an entry by {change:.1e} of itself in step {most_steps:,}.")
